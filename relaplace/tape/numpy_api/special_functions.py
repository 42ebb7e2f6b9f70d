"""SciPy's special functions that have kernels of their own."""

import functools
from typing import Any

import numpy as np
from scipy import special

from relaplace.tape.numpy_api.autograd_boxes import operation
from relaplace.tape.scalar import deferred
from relaplace.tape.scalar.operations import CODES, FAMILIES, member
from relaplace.tape.tracing.blocks import compact, spread
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import UFUNCS, Traced, lift, tape_of


def family(name: str, *operands: Any) -> Any:
    """A deferred operation. It is compiled here, where an interrupt can stop that."""
    tape = tape_of(*operands) if name in FAMILIES else None
    for order in range(1 if tape is None else 4 if tape.n_random else 2):
        deferred.load(CODES[member(name, (0,) * order)])
    return operation(name, *operands)


def log_f_tail(a: Any, b: Any, t: Any, upper: bool) -> Any:
    """The log tail of Beta(a, b) where its logit is t + log(a / b)."""
    return family("log_f_tail", b, a, -t) if upper else family("log_f_tail", a, b, t)


def f_quantile(a: Any, b: Any, log_tail: Any, upper: bool = False) -> Any:
    """The t at which `log_f_tail` has this value."""
    return -family("f_quantile", b, a, log_tail) if upper else family("f_quantile", a, b, log_tail)


def log_gamma_tail(a: Any, x: Any, upper: bool) -> Any:
    return log_f_tail(a, np.inf, operation("log_ratio", x, a), upper)


def log_beta_tail(a: Any, b: Any, x: Any, upper: bool) -> Any:
    return log_f_tail(a, b, special.logit(lift(x)) - operation("log_ratio", a, b), upper)


def beta_quantile(a: Any, b: Any, log_tail: Any, upper: bool = False) -> Any:
    return special.expit(f_quantile(a, b, log_tail, upper) + operation("log_ratio", a, b))


def log_probability(p: Any) -> Any:
    """log p. If p is `ndtr(z)`, this is taken from z, and so keeps the digits of a p near 1."""
    if isinstance(p := lift(p), Traced) and p.size and np.min(p.ids) > 0:
        found = p.tape.operation(compact(np.ravel(p.ids)))
        if found and found[0] == CODES["ndtr"]:
            return special.log_ndtr(
                Traced(p.tape, spread(found[1][0], p.size)).reshape(p.shape)[()]
            )
    return np.log(p)


def _gamma_quantile(upper: bool, a: Any, p: Any) -> Any:
    return lift(a) * np.exp(f_quantile(a, np.inf, log_probability(p), upper))


def _of_fixed_order(name: str, order: Any, x: Any) -> Any:
    if isinstance(order := lift(order), Traced) and not order.is_constant():
        what = f"the order of {name} depends on a parameter."
        raise mistake(what, "Of the Bessel functions, only kv and kve take such an order.")
    return family(name, order, x)


def _kv(order: Any, x: Any) -> Any:
    return family("kve", order, x) * np.exp(-lift(x))


def lambertw(z: Any, k: int = 0, tol: float = 1e-8) -> Any:
    """It is always exact, whatever `tol` is."""
    if np.ndim(k) or tape_of(k) or k not in (0, -1):
        raise mistake(f"lambertw is given the branch {k}.", "Only 0 and -1 are real.")
    return family("lambertw", z, float(k))


_BESSEL: dict[str, Any] = {
    **{name: functools.partial(_of_fixed_order, name) for name in ("jv", "yv", "iv", "ive")},
    "kv": _kv,
    "kve": functools.partial(family, "kve"),
}
# On real values, the scaled forms of J and Y are those functions themselves.
_BESSEL |= {"jve": _BESSEL["jv"], "yve": _BESSEL["yv"], "yn": _BESSEL["yv"], "kn": _kv}
for _name in ("j0", "j1", "y0", "y1", "i0", "i1", "i0e", "i1e", "k0", "k1", "k0e", "k1e"):
    _BESSEL[_name] = functools.partial(_BESSEL[f"{_name[0]}v{_name[2:]}"], float(_name[1]))

UFUNCS |= {getattr(special, name): function for name, function in _BESSEL.items()} | {
    special.gammainc: lambda a, x: np.exp(log_gamma_tail(a, x, False)),
    special.gammaincc: lambda a, x: np.exp(log_gamma_tail(a, x, True)),
    special.betainc: lambda a, b, x: np.exp(log_beta_tail(a, b, x, False)),
    special.betaincc: lambda a, b, x: np.exp(log_beta_tail(a, b, x, True)),
    special.gammaincinv: functools.partial(_gamma_quantile, False),
    special.gammainccinv: functools.partial(_gamma_quantile, True),
    special.betaincinv: lambda a, b, p: beta_quantile(a, b, log_probability(p)),
    special.betainccinv: lambda a, b, p: beta_quantile(a, b, log_probability(p), True),
}
