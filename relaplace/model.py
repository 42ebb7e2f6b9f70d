"""A model: a joint negative log-likelihood, its parameters, and which of them to integrate out."""

import contextlib
import inspect
import math
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from relaplace.definition import pickling
from relaplace.definition.compiled import Compiled
from relaplace.definition.conditioning import build
from relaplace.definition.function import Definition
from relaplace.definition.integrals import checked
from relaplace.definition.labels import (
    aligned,
    indexes_of_starts,
    labels_of_starts,
    relabelled,
    rereadable,
)
from relaplace.definition.observed import mask_of, require_observed
from relaplace.definition.parameters import Parameters, suggestion
from relaplace.fit import Fit
from relaplace.fit.details import Details
from relaplace.fit.result import assemble
from relaplace.fit.starts import curvature_from, values_from
from relaplace.fitting import solve
from relaplace.fitting.solver import Tick
from relaplace.laplace import Marginal
from relaplace.sparse import cholmod
from relaplace.support.cores import single_threaded_blas
from relaplace.support.errors import ModelError, warn
from relaplace.support.progress import progress_bar
from relaplace.support.types import Bools, Floats
from relaplace.tape.tracing.data import as_floats
from relaplace.tape.tracing.sites import mistake


class Model:
    """Records `nll(p, data)` once, ready to fit.

    Args:
        nll: Returns the joint negative log-likelihood, in plain NumPy. `p.name` is a parameter.
        parameters: Name → starting value, of any shape. A pandas index gives the labels.
        data: Passed to `nll` as it is.
        random: The names to integrate out.
        bounds: Name → (lower, upper), each a number, an array or None.
        frozen: Names held at their start, or name → boolean mask.
        tied: Name → integer array. Elements with one number share one value.
        labels: Parameter, reported or observed name → one list of labels for each axis.
        backend: The sparse factorisation: "builtin", "cholmod", or "auto" for the faster.
        integrate: "laplace"; "quadrature", for independent blocks of up to four random effects; or
            "importance" sampling, for any.
        points: The nodes a dimension, or the draws. A fit says if they are too few.
    """

    def __init__(
        self,
        nll: Callable[[Any, Any], Any],
        parameters: Mapping[str, Any],
        data: Any = None,
        *,
        random: Iterable[str] = (),
        bounds: Mapping[str, Any] | None = None,
        frozen: Iterable[str] | Mapping[str, Any] | None = None,
        tied: Mapping[str, Any] | None = None,
        labels: Mapping[str, Any] | None = None,
        backend: str = "auto",
        integrate: str = "laplace",
        points: int | None = None,
    ) -> None:
        self._build(
            nll,
            parameters,
            data,
            random,
            bounds,
            frozen,
            tied,
            labels,
            backend,
            integrate,
            points,
            {},
        )

    def _build(
        self,
        nll: Any,
        parameters: Any,
        data: Any,
        random: Any,
        bounds: Any,
        frozen: Any,
        tied: Any,
        labels: Any,
        backend: str,
        integrate: Any,
        points: Any,
        hidden: dict[str, Bools],
    ) -> "Model":
        check_signature(nll)
        names = {name for x in (bounds, frozen, tied) if isinstance(x, Mapping) for name in x}
        if isinstance(labels, Mapping):
            labels = {name: rereadable(x) if name in names else x for name, x in labels.items()}
        own, indexes = labels_of_starts(parameters), indexes_of_starts(parameters, labels, names)
        bounds, frozen = (
            aligned(bounds, indexes, (-np.inf, np.inf)),
            aligned(frozen, indexes, False),
        )
        tied = aligned(tied, indexes)
        labels = own | dict(labels or {}) if isinstance(labels, Mapping | None) else labels
        layout = Parameters(parameters, random, bounds, frozen, tied)
        definition = Definition(nll, data, layout, {}, hidden, *checked(integrate, points))
        with cholmod.using(backend), single_threaded_blas():
            return self._adopt(build(definition, labels), backend)

    def _adopt(self, compiled: Compiled, backend: str = "auto") -> "Model":
        self._compiled, self._backend, self._lock = compiled, backend, threading.Lock()
        self._last: tuple[bytes, Marginal, float] | None = None
        return self

    def replace(self, **changes: Any) -> "Model":
        """A new model, with any of `Model`'s arguments changed.

        Each argument is replaced whole. What the others say of a parameter that is gone is dropped,
        and so are the `points` of another integral.
        """
        given = self._arguments()
        for name in sorted(changes.keys() - given.keys()):
            what = f"Model has no argument {name!r}. {suggestion(name, given)}"
            raise mistake(what, "To change one value, give all of `parameters` or `data` again.")
        if changes.get("integrate", given["integrate"]) != given["integrate"]:
            given["points"] = None
        if isinstance(kept := changes.get("parameters"), Mapping):
            gone = given["parameters"].keys() - kept.keys()
            given["random"] = [name for name in given["random"] if name not in gone]
            for each in ("bounds", "frozen", "tied", "labels"):
                given[each] = {name: x for name, x in given[each].items() if name not in gone}
            for name, new in labels_of_starts(kept).items():
                _follow_labels(given, name, new)
        return self._like(given | changes, self._compiled.definition.hidden)

    def without(self, name: str, mask: Any) -> "Model":
        """A new model, in which the observations under `name` are missing where `mask` is true.

        The mask has their shape, or is a vector along one of their axes. Only `rl.observe` leaves
        them out: any other use that the function makes of the data is as it was.
        """
        observed, hidden = self._compiled.observed, self._compiled.definition.hidden
        require_observed(name, observed, "model.without needs")
        mask = mask_of("the mask", mask, name, tuple(map(len, observed[name])))
        return self._like(
            self._arguments(), hidden | {name: np.asarray(mask | hidden.get(name, False))}
        )

    def _arguments(self) -> dict[str, Any]:
        return pickling.arguments_of(self._compiled) | {"backend": self._backend}

    def _like(self, given: dict[str, Any], hidden: dict[str, Bools]) -> "Model":
        return _blank()._build(**given, hidden=hidden)  # noqa: SLF001

    @property
    def start(self) -> Floats:
        """The free fixed effects' starting values: in the order given, and C order within each."""
        parameters = self._compiled.parameters
        return parameters.start[: parameters.n_fixed].copy()

    @property
    def names(self) -> list[str]:
        """The name of each element of `start`."""
        return self._compiled.fixed_names()

    def objective(self, theta: Any) -> float:
        """The marginal negative log-likelihood, or infinity where it cannot be evaluated."""
        with self._lock, single_threaded_blas(not self._compiled.joint.has_large_blocks):
            return self._evaluate(theta)[2]

    def gradient(self, theta: Any) -> Floats:
        """The exact gradient of `objective`, or NaN where that is infinite."""
        with self._lock, single_threaded_blas(not self._compiled.joint.has_large_blocks):
            last = self._evaluate(theta)
            self._last = None
            gradient = last[1].gradient()[0] if last[2] < math.inf else self.start * np.nan
            self._last = last
            return gradient

    def _evaluate(self, theta: Any) -> tuple[bytes, Marginal, float]:
        """Always from the random effects' own start, so that no earlier call has any effect."""
        theta, count = as_floats(theta), self._compiled.parameters.n_fixed
        if theta.shape != (count,) and (theta.shape, count) != ((), 1):
            what = f"theta has shape {theta.shape}, but the model has {count} free fixed effects."
            raise mistake(what, "Give a flat vector like model.start; model.names has its order.")
        if self._compiled.is_improper:
            return b"", Marginal(self._compiled.joint), math.inf
        if self._last is None or self._last[0] != theta.tobytes():
            # A workspace that was interrupted is dropped along with `_last`.
            marginal = self._last[1] if self._last else Marginal(self._compiled.joint)
            self._last = None
            self._last = theta.tobytes(), marginal, marginal.value(theta.reshape(count), cold=True)
        return self._last

    def fit(
        self, start: Mapping[str, Any] | Fit | None = None, *, progress: bool | None = None
    ) -> Fit:
        """Maximise the marginal likelihood, and work out every standard error.

        Args:
            start: Starting values by name, or an earlier fit. Its values are matched by name and
                by label, and the search begins from its curvature.
            progress: Whether to show it. By default a long fit does, on a terminal.

        A fit with problems is still returned, with a `ConvergenceWarning` that states them.
        """
        with progress_bar(progress, "Fitting", None, "evaluations") as bar:

            def tick(marginal: Marginal) -> None:
                bar.set_postfix_str(f"objective {marginal.accepted:.4f}", refresh=False)
                bar.update()

            fit = quiet_fit(self, start, tick)
        if fit.problems:
            warn("\n".join(fit.problems))
        return fit

    def __repr__(self) -> str:
        parameters = self._compiled.parameters
        fixed, random = parameters.n_fixed, parameters.size - parameters.n_fixed
        return f"<Model with {fixed:,} fixed and {random:,} random effects>"

    def __getstate__(self) -> pickling.Packed:
        return pickling.pack(self._compiled)

    def __setstate__(self, state: pickling.Packed) -> None:
        self._adopt(pickling.unpack(state))


def compiled_of(model: Model) -> Compiled:
    return model._compiled  # noqa: SLF001


def quiet_fit(model: Model, start: Any = None, tick: Tick = None) -> Fit:
    """`model.fit`, with no warning of its problems."""
    compiled = compiled_of(model)
    parameters = compiled.parameters
    if isinstance(start, Fit):
        flat = parameters.restart(values_from(start, compiled))
        with contextlib.suppress(ModelError):  # The new model may be undefined there.
            solution = solve(compiled, flat, tick, curvature_from(start, compiled))
            if not math.isnan(solution.nll):
                return assemble(compiled, solution, model)
        start = None
    if start is not None and not isinstance(start, Mapping):
        raise mistake("`start` must be a dict by parameter name, or a Fit.", 'Write {"mu": 1.0}.')
    parameters.require_movable(start := aligned(start or {}, compiled.axes))
    flat = parameters.restart(start) if start else parameters.start
    return assemble(compiled, solve(compiled, flat, tick), model)


def _follow_labels(given: dict[str, Any], name: str, new: list[Any]) -> None:
    """Move a parameter's bounds, mask and ties to where a new start has their labels."""
    old, given["labels"][name] = given["labels"].get(name, ()), new
    if len(old) == len(new):

        def moved(value: Any, fill: Any) -> Any:
            return relabelled(value, old, new, fill) if np.ndim(value) == len(new) else value

        if name in given["bounds"]:
            given["bounds"][name] = tuple(map(moved, given["bounds"][name], (-np.inf, np.inf)))
        for kind, fill in (("frozen", False), ("tied", None)):
            if name in given[kind]:
                given[kind][name] = moved(given[kind][name], fill)


def _blank() -> Model:
    return Model.__new__(Model)


Details.make_owner = lambda compiled: _blank()._adopt(compiled)  # noqa: SLF001


def check_signature(function: Any, role: str = "the model") -> None:
    try:
        own = inspect.signature(function, follow_wrapped=False)
        # A decorator that names its own arguments may supply the function's others.
        is_open = any(x.kind is x.VAR_POSITIONAL for x in own.parameters.values())
        (inspect.signature(function) if is_open else own).bind(None, None)
    except TypeError:
        what, name = (
            f"{role} must be a function of two arguments.",
            getattr(function, "__name__", ""),
        )
        raise mistake(
            what, f"Write def {name if name.isidentifier() else 'nll'}(p, data)."
        ) from None
