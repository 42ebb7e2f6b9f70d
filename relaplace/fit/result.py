"""The result of fitting a model."""

import os
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse, special

from relaplace.definition import pickling
from relaplace.definition.compiled import Compiled
from relaplace.definition.labels import find_row, row_names
from relaplace.definition.parameters import FROZEN
from relaplace.fit import display, saving
from relaplace.fit.details import Details, Result
from relaplace.fit.named import Named, chosen_names
from relaplace.fitting import Solution
from relaplace.fitting.standard_errors import Linearised, joint_precision
from relaplace.support.errors import ModelError
from relaplace.support.problems import Problem
from relaplace.support.types import DataFrame, Floats


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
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
    _details: Details

    @property
    def aic(self) -> float:
        return 2 * self.nll + 2 * len(self._details.names)

    @property
    def covariance(self) -> DataFrame:
        """The covariance matrix of the free fixed effects."""
        return data_frame(self._details.covariance, self._details.names, self._details.names)

    def summary(
        self, which: str | Iterable[str] | None = None, *, level: float = 0.95
    ) -> DataFrame:
        """A table of `estimate`, `se`, and the Wald interval from `lower` to `upper`.

        Args:
            which: "fixed", "random", "report", or a list of names or rows. The default is all.
            level: The interval's coverage.
        """
        rows, parts, axes = [], [np.empty((2, 0))], self._details.axes
        for each in chosen_names(which, self._details.kinds, elements=True):
            name, index = (each, None) if each in axes else find_row(each, axes)
            chosen = slice(None) if index is None else slice(index, index + 1)
            rows += row_names(name, axes[name])[chosen]
            parts.append(np.array([np.ravel(of[name])[chosen] for of in (self.estimate, self.se)]))
        estimate, se = np.hstack(parts)
        reach = normal_quantile(level) * se
        with np.errstate(invalid="ignore"):
            table = np.column_stack([estimate, se, estimate - reach, estimate + reach])
        return data_frame(table, rows, ["estimate", "se", "lower", "upper"])

    def covariance_of(self, names: str | Iterable[str]) -> DataFrame:
        """The covariance matrix of chosen parameters, random effects and reported quantities."""
        details = self._details
        chosen, (model, solution) = chosen_names(names, details.kinds), details.opened()
        places = dict(model.parameters.slots)
        places |= model.split_reports(np.arange(model.parameters.size, len(solution.values)))
        slots = np.concatenate([np.ravel(places[name]) for name in chosen])
        se = self.summary(chosen)["se"]
        linearised = Linearised(details.marginal(), model, solution.values[: len(details.names)])
        scale = np.where(se.isna(), np.nan, slots != FROZEN)
        covariance = linearised.covariance(slots, solution.spread) * np.outer(scale, scale)
        return data_frame(covariance, list(se.index), list(se.index))

    def joint_precision(self) -> sparse.csc_array:
        """The precision matrix of the free fixed effects and then the free random ones."""
        model, solution = self._details.opened()
        hessian = np.where(np.isnan(self._details.covariance), np.nan, solution.hessian)
        return joint_precision(self._details.marginal(), hessian, model.parameters.basis)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, without the model, as JSON for `rl.load`."""
        details = self._details
        quantities = {
            name: saving.Quantity(kind, details.axes[name], self.estimate[name], self.se[name])
            for name, kind in details.kinds.items()
        }
        verdict = self.nll, self.converged, self.problems, self.evaluations
        fixed = details.names, details.covariance
        saving.write(path, saving.Results(*verdict, quantities, *fixed, details.known_subject()))

    def _headline(self) -> str:
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        size = f"{len(self._details.names)} free fixed effects"
        return f"{verdict}: objective {self.nll:.6f}, AIC {self.aic:.2f}, {size}"

    def _sections(self) -> list[display.Section]:
        titles = {"fixed": "Fixed effects", "report": "Reported", "random": "Random effects"}
        shown = {x: (axes, self.estimate[x], self.se[x]) for x, axes in self._details.axes.items()}
        return [
            display.section(title, {x: shown[x] for x in names}, 100 if kind == "fixed" else 12)
            for kind, title in titles.items()
            if (names := chosen_names(kind, self._details.kinds))
        ]

    def __getstate__(self) -> dict[str, Any]:
        """A model that cannot be pickled, say for an open file in its data, is left behind."""
        state = vars(self) | {f"_{name}": value for name, value in vars(self._details).items()}
        if isinstance(model := state.pop("_details").model, Compiled):
            try:
                state["_model"] = pickling.pack(model)
            except (TypeError, pickle.PicklingError):
                state["_model"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        details = Details(**{x.name: state.pop(f"_{x.name}", None) for x in fields(Details)})
        problems = saving.with_kinds(state["_problems"], details.axes)
        vars(self).update(state, _problems=tuple(problems), _details=details)


def normal_quantile(level: float) -> float:
    """How many standard errors an interval reaches on each side."""
    if not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, as 0.95 is, and not {level!r}.")
    return float(special.ndtri(0.5 + level / 2))


def data_frame(values: Floats, rows: list[Any], columns: list[Any]) -> DataFrame:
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
    details = Details(kinds, axes, saved.free, saved.covariance, None, None, saved.subject)
    return Fit(*numbers, tuple(saved.problems), details)


def assemble(model: Compiled, solution: Solution) -> Fit:
    parameters = model.parameters
    model.require_symmetry(solution.values[: parameters.size])
    estimate, se = Named(model.by_name(solution.values)), Named(model.shaped(solution.errors, 0.0))
    known = np.where(np.isnan(solution.errors[: parameters.n_fixed]), np.nan, 1.0)
    covariance = solution.spread @ solution.spread.T * np.outer(known, known)
    numbers = float(solution.nll), bool(solution.converged), estimate, se, solution.evaluations
    names = model.fixed_names()
    details = Details(model.kinds, model.axes, names, covariance, solution, model, model.subject)
    return Fit(*numbers, (*solution.problems, *model.slips), details)
