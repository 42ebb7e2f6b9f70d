"""The result of fitting a model."""

import contextlib
import os
import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from relaplace.definition import pickling
from relaplace.definition.comparability import Subject
from relaplace.definition.compiled import Compiled
from relaplace.definition.function import outputs_at
from relaplace.definition.labels import Axes, find_row, row_names
from relaplace.definition.parameters import FROZEN, suggestion
from relaplace.fit import display, saving
from relaplace.fitting import Solution
from relaplace.fitting.standard_errors import Linearised, joint_precision
from relaplace.laplace import Marginal
from relaplace.support.errors import ModelError
from relaplace.support.problems import Problem
from relaplace.support.types import DataFrame, Floats
from relaplace.tape.tracing.refusals import MissingError

KINDS = ("fixed", "random", "report")


def _unknown(name: Any, known: Mapping[str, Any]) -> MissingError:
    if isinstance(name, str) and (whole := name.partition("[")[0]) in known:
        return MissingError(f"{name} is one element, and this takes whole names, like {whole!r}.")
    return MissingError(f"there is nothing named {name!r}. {suggestion(name, known)}")


class Named(Mapping[str, Any]):
    """Arrays by name, none of which can be changed."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._arrays = {name: np.array(value) for name, value in arrays.items()}
        for value in self._arrays.values():
            value.flags.writeable = False

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise _unknown(name, self)
        return self._arrays[name][()]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __reduce__(self) -> Any:
        return Named, (self._arrays,)

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and standard errors, with a verdict on whether to trust them.

    Attributes:
        nll: The Laplace objective at the estimates, with every constant.
        converged: Whether the estimates are a minimum that the data determine.
        estimate: Name → value in its own shape, for fixed, random and reported names alike.
        se: The same for standard errors. One that would mean nothing is NaN; a frozen value's is 0.
        evaluations: How many gradients of the objective the fit took.
    """

    nll: float
    converged: bool
    estimate: Named
    se: Named
    evaluations: int
    _problems: tuple[Problem, ...]
    _kinds: dict[str, str]
    _axes: dict[str, Axes]
    _names: list[str]  # of the free fixed effects
    _covariance: Floats
    _solution: Solution | None
    _model: Compiled | pickling.Packed | None  # a pickled one is opened when it is first needed
    _subject: Subject | None  # which the first release did not keep

    @property
    def problems(self) -> list[Problem]:
        """Plain sentences on what is wrong, with a `kind` and `names`. A healthy fit has none."""
        return list(self._problems)

    @property
    def labels(self) -> dict[str, tuple[list[Any], ...]]:
        """Name → the labels along each of its axes, which are indices where none were given."""
        return {name: tuple(map(list, axes)) for name, axes in self._axes.items()}

    @property
    def aic(self) -> float:
        return 2 * self.nll + 2 * len(self._names)

    @property
    def covariance(self) -> DataFrame:
        """The covariance matrix of the free fixed effects."""
        return frame(self._covariance, self._names, self._names)

    def summary(
        self, which: str | Iterable[str] | None = None, *, level: float = 0.95
    ) -> DataFrame:
        """A table of `estimate`, `se`, and the Wald interval from `lower` to `upper`.

        Args:
            which: "fixed", "random", "report", or a list of names or rows. The default is all.
            level: The interval's coverage.
        """
        rows, table = self._table(chosen_names(which, self._kinds, elements=True), level)
        return frame(table, rows, ["estimate", "se", "lower", "upper"])

    def covariance_of(self, names: str | Iterable[str]) -> DataFrame:
        """The covariance matrix of chosen parameters, random effects and reported quantities."""
        chosen, (model, solution) = chosen_names(names, self._kinds), self._live()
        places = dict(model.parameters.slots)
        places |= model.split_reports(np.arange(model.parameters.size, len(solution.values)))
        slots = np.concatenate([np.ravel(places[name]) for name in chosen])
        rows, table = self._table(chosen)
        linearised = Linearised(self._marginal(), model, solution.values[: len(self._names)])
        scale = np.where(np.isnan(table[:, 1]), np.nan, slots != FROZEN)
        return frame(
            linearised.covariance(slots, solution.spread) * np.outer(scale, scale), rows, rows
        )

    def joint_precision(self) -> sparse.csc_array:
        """The precision matrix of the free fixed effects and then the free random ones."""
        hessian = np.where(np.isnan(self._covariance), np.nan, self._live()[1].hessian)
        return joint_precision(self._marginal(), hessian, self._live()[0].parameters.basis)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, without the model, as JSON for `rl.load`."""
        saving.write(path, self._results())

    def _results(self) -> saving.Results:
        quantities = {
            name: saving.Quantity(kind, self._axes[name], self.estimate[name], self.se[name])
            for name, kind in self._kinds.items()
        }
        verdict = self.nll, self.converged, self.problems, self.evaluations
        return saving.Results(
            *verdict, quantities, self._names, self._covariance, self._known_subject()
        )

    def _known_subject(self) -> Subject | None:
        """A pickle of the first release has it in its model, if that can still be opened."""
        with contextlib.suppress(ModelError):
            return self._subject or self._live()[0].subject
        return None

    def _table(self, names: list[str], level: float = 0.95) -> tuple[list[str], Floats]:
        rows, parts = [], [np.empty((2, 0))]
        for each in names:
            name, index = (each, None) if each in self._kinds else find_row(each, self._axes)
            chosen = slice(None) if index is None else slice(index, index + 1)
            rows += row_names(name, self._axes[name])[chosen]
            parts.append(
                np.reshape([self.estimate[name], self.se[name]], (2, np.size(self.se[name])))[
                    :, chosen
                ]
            )
        estimate, se = np.hstack(parts)
        reach = normal_quantile(level) * se
        with np.errstate(invalid="ignore"):
            return rows, np.column_stack([estimate, se, estimate - reach, estimate + reach])

    def _live(self) -> tuple[Compiled, Solution]:
        if self._model is None or self._solution is None:
            raise ModelError(
                "this fit holds results only, without its model, as one read from a file does.\n"
                "Build the model again and call model.fit(start=fit), which takes little time."
            )
        if isinstance(self._model, Compiled):
            return self._model, self._solution
        try:
            model = pickling.unpack(self._model)
        except Exception as error:
            raise ModelError(
                f"the model of this pickled fit cannot be opened here: {error!r}\n"
                "Build the model again and call model.fit(start=fit)."
            ) from error
        if not pickling.is_current(self._model):
            _require_same_model(model, self._solution)
        vars(self)["_model"] = model
        return model, self._solution

    def _marginal(self) -> Marginal:
        """A fresh workspace, standing at the estimates."""
        model, solution = self._live()
        marginal, value = _at_estimates(model, solution)
        if not np.isfinite(value):
            raise ModelError(
                "this fit failed, so nothing can be worked out from it.\n"
                + "\n".join(self._problems)
            )
        return marginal

    def __repr__(self) -> str:
        return display.as_text(self._headline(), self._problems, self._sections())

    def _repr_html_(self) -> str:
        return display.as_html(self._headline(), self._problems, self._sections())

    def _headline(self) -> str:
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        size = f"{len(self._names)} free fixed effects"
        return f"{verdict}: objective {self.nll:.6f}, AIC {self.aic:.2f}, {size}"

    def _sections(self) -> list[display.Section]:
        titles = {"fixed": "Fixed effects", "report": "Reported", "random": "Random effects"}
        return [
            display.section(
                title,
                {name: (self._axes[name], self.estimate[name], self.se[name]) for name in names},
                100 if kind == "fixed" else 12,
            )
            for kind, title in titles.items()
            if (names := chosen_names(kind, self._kinds))
        ]

    def __getstate__(self) -> dict[str, Any]:
        """A model that cannot be pickled, say for an open file in its data, is left behind."""
        try:
            model = pickling.pack(self._model) if isinstance(self._model, Compiled) else self._model
        except (TypeError, pickle.PicklingError):
            model = None
        return vars(self) | {"_model": model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        problems = saving.with_kinds(state["_problems"], state["_axes"])
        vars(self).update({"_subject": None} | state, _problems=tuple(problems))


def _at_estimates(model: Compiled, solution: Solution) -> tuple[Marginal, float]:
    theta, u = np.split(solution.values[: model.parameters.size], [model.parameters.n_fixed])
    marginal = Marginal(model.joint)
    marginal.anchor = u
    return marginal, marginal.value(theta)


def _require_same_model(model: Compiled, solution: Solution) -> None:
    """A pickle may only name its function, which may have been edited since."""
    if not solution.at_minimum:
        return
    flat, reported = np.split(solution.values, [model.parameters.size])
    nll, reports = _at_estimates(model, solution)[1], outputs_at(model.reports, flat)
    if not abs(nll - solution.nll) < 0.01:
        found = f"The objective at the estimates was {solution.nll:.10g}, and is now {nll:.10g}"
    elif reports.shape != reported.shape or not np.allclose(reports, reported, equal_nan=True):
        found = "It no longer reports the same values"
    else:
        return
    raise ModelError(
        f"this fit was pickled by another release, so its model was recorded again. {found}, so "
        "the model's data or function, or a density that it uses, has changed.\n"
        "Build the model again and call model.fit(start=fit)."
    )


def chosen_names(which: Any, kinds: dict[str, str], *, elements: bool = False) -> list[str]:
    """From None for all, a kind, a name or a list of names."""
    if which is None:
        return list(kinds)
    if isinstance(which, str) and which in KINDS:
        return [name for name, kind in kinds.items() if kind == which]
    names = list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
    for name in names:
        if not isinstance(name, str) or not (
            name in kinds or (elements and name.partition("[")[0] in kinds)
        ):
            raise _unknown(name, kinds)
    return names


def normal_quantile(level: float) -> float:
    """How many standard errors an interval reaches on each side."""
    if not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, as 0.95 is, and not {level!r}.")
    return float(special.ndtri(0.5 + level / 2))


def frame(values: Floats, rows: list[Any], columns: list[Any]) -> DataFrame:
    import pandas as pd

    return pd.DataFrame(values, index=rows, columns=columns, copy=True)


def load(path: str | os.PathLike[str]) -> Fit:
    """The results that `Fit.save` wrote. No code is run."""
    saved = saving.read(path)
    kinds, axes, estimate, se = (
        {name: getattr(each, field) for name, each in saved.quantities.items()}
        for field in saving.Quantity._fields
    )
    numbers = saved.nll, saved.converged, Named(estimate), Named(se), saved.evaluations
    fixed = saved.free, saved.covariance
    return Fit(*numbers, tuple(saved.problems), kinds, axes, *fixed, None, None, saved.subject)


def assemble(model: Compiled, solution: Solution) -> Fit:
    parameters = model.parameters
    model.require_symmetry(solution.values[: parameters.size])
    estimate, se = Named(model.by_name(solution.values)), Named(model.shaped(solution.errors, 0.0))
    known = np.where(np.isnan(solution.errors[: parameters.n_fixed]), np.nan, 1.0)
    covariance = solution.spread @ solution.spread.T * np.outer(known, known)
    return Fit(
        float(solution.nll),
        bool(solution.converged),
        estimate,
        se,
        solution.evaluations,
        (*solution.problems, *model.slips),
        model.kinds,
        model.axes,
        model.fixed_names(),
        covariance,
        solution,
        model,
        model.subject,
    )
