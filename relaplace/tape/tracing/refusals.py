"""What a model may not do with a traced value, each with its way out."""

from types import FrameType
from typing import Any

from relaplace.support.errors import ModelError
from relaplace.tape.tracing.sites import current_site, mistake, package_of

OTHERWISE = (
    "docs/numpy.md lists what can be recorded. A function of fixed effects alone can be written "
    "with autograd.numpy and wrapped in rl.external."
)


class MissingError(ModelError, AttributeError, KeyError):
    """A name that is not there. `hasattr` and the like still recognise it."""

    __str__ = ModelError.__str__


def branch() -> ModelError:
    return mistake(
        "the model branches on a value that depends on a parameter. It is recorded once, so the "
        "branch would be frozen.",
        "Use np.where(condition, a, b) in place of `if`, np.maximum and np.minimum in place of "
        "max and min, and & and | in place of `and` and `or`.",
    )


def conversion() -> ModelError:
    if current_site().opname in ("STORE_SUBSCR", "STORE_SLICE"):
        return plain_target()
    return mistake(
        "a value that depends on a parameter is turned into a plain number, which would lose its "
        "derivatives.",
        "Leave out float(), int() and .item(), and use NumPy's functions in place of those of "
        "`math`. To fill an array, make it with np.zeros_like(p.name, shape=...).",
    )


def plain_target() -> ModelError:
    return mistake(
        "a value that depends on a parameter is stored in a plain array, which cannot hold it.",
        "Make the array with np.zeros_like(p.name, shape=...) in place of np.zeros, or collect "
        "the pieces in a list for np.stack. Write `a = a + b` for `a += b` where `a` is data.",
    )


def index() -> ModelError:
    return mistake(
        "a value that depends on a parameter is used as an index or a count.",
        "Indices must come from the data. np.where and np.interp choose between values.",
    )


def selection() -> ModelError:
    return mistake(
        "a mask that depends on a parameter selects elements, so their number would change.",
        "Use np.where(mask, values, 0.0), which keeps the shape.",
    )


def unsupported(name: str) -> ModelError:
    return mistake(f"{name} is not supported on values that depend on parameters.", OTHERWISE)


def arguments(name: str, mismatch: TypeError) -> ModelError:
    return mistake(
        f"{name} is not supported with these arguments on values that depend on parameters: "
        f"{mismatch}.",
        "Leave that argument out, and get its effect from indexing or np.where.",
    )


def attribute(name: str) -> MissingError:
    if name.startswith("_"):
        return MissingError(name)
    what = f"a value that depends on a parameter has no attribute {name!r} that can be recorded."
    return MissingError(str(mistake(what, f"It acts as a NumPy array. {OTHERWISE}")))


def _entry(frame: FrameType) -> FrameType:
    """The frame by which the running code entered SciPy."""
    while frame.f_back is not None and package_of(frame.f_back) == "scipy":
        frame = frame.f_back
    return frame


def in_sparse_operator(frame: FrameType) -> bool:
    if not str(frame.f_globals.get("__name__")).startswith("scipy.sparse"):
        return False
    name = _entry(frame).f_code.co_name
    return name.endswith(("mul__", "div__", "add__", "sub__")) or name == "dot"


def library_call(frame: FrameType) -> ModelError:
    entry = _entry(frame)
    package = ".".join(str(entry.f_globals["__name__"]).split(".")[:2])
    remedy = {
        "scipy.stats": "Use relaplace.dist, as in dist.Normal(mean, sd).logpdf(y).",
        "scipy.sparse": "docs/numpy.md lists how a sparse matrix may be built and used.",
    }.get(package, OTHERWISE)
    name = entry.f_code.co_name
    what = package if name.startswith("_") or name == "wrapper" else f"{name}, from {package},"
    return mistake(f"{what} is not supported on values that depend on parameters.", remedy)


def not_numbers(value: Any) -> ModelError:
    kind = getattr(value, "dtype", type(value).__name__)
    return mistake(
        f"real numbers are needed here, but the value is of type {kind}.",
        "Convert text, dates and categories to numbers first; pd.factorize gives group codes.",
    )


def masked() -> ModelError:
    return mistake(
        "a masked array meets a value that depends on a parameter.",
        "Pass it to rl.observe, which skips masked values, or select the others first.",
    )


def stale() -> ModelError:
    return mistake(
        "this value was left over from an earlier run of a model.",
        "A model's function must not keep values between calls, in a global, a cache or its "
        "data. Use rl.report to get a value out.",
    )
