"""The result of fitting a model."""

import os
import pickle
import textwrap
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.definition import pickling
from relaplace.definition.compiled import Compiled
from relaplace.definition.parameters import FROZEN
from relaplace.fit import display, saving
from relaplace.fit.details import Details
from relaplace.fit.estimates import Estimates, data_frame
from relaplace.fit.named import Named, Rows, chosen_names
from relaplace.fitting import Solution
from relaplace.fitting.accuracy import Integral
from relaplace.fitting.standard_errors import Linearised, joint_precision
from relaplace.support.problems import Problem
from relaplace.support.types import DataFrame, Floats


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """Estimates and standard errors, with a verdict on whether to trust them.

    Attributes:
        nll: The marginal objective at the estimates, with every constant.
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

    @property
    def integral(self) -> Integral:
        """Its `method` and `points`, and its `error`, `shift` and `effective_draws`."""
        return self._details.integral or Integral()

    @property
    def model(self) -> Any:
        """The `Model` that was fitted, or None for a fit that holds results only."""
        return self._details.public_model()

    def _covariance(self, rows: Rows) -> Floats:
        details = self._details
        model, solution = details.opened()
        places = dict(model.parameters.slots)
        places |= model.split_reports(np.arange(model.parameters.size, len(solution.values)))
        slots, theta = rows.of(places).astype(int), solution.values[: len(details.names)]
        linearised = Linearised(details.marginal(), model.reports, model.parameters.basis, theta)
        covariance = linearised.covariance(slots, solution.spread)
        return np.where(np.outer(slots != FROZEN, slots != FROZEN), covariance, 0.0)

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
        known = details.known_subject(), details.known_scales(), self.integral
        rest = quantities, details.names, details.covariance, *known
        saving.write(path, saving.Results(*verdict + rest))

    def _headline(self) -> str:
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        size = f"{len(self._details.names)} free fixed effects"
        line = f"{verdict}: objective {self.nll:.6f}, AIC {self.aic:.2f}, {size}"
        if self.integral.points is None:
            return line
        return f"{line}\n{textwrap.fill(f'By {self.integral}. {self.integral.accuracy}', 100)}"

    def _sections(self) -> list[display.Section]:
        titles = {"fixed": "Fixed effects", "report": "Reported", "random": "Random effects"}
        return [
            self._section(title, names, 100 if kind == "fixed" else 12)
            for kind, title in titles.items()
            if (names := chosen_names(kind, self._details.kinds))
        ]

    def __getstate__(self) -> dict[str, Any]:
        """A model that cannot be pickled, say for an open file in its data, is left behind."""
        state = vars(self) | {f"_{name}": value for name, value in vars(self._details).items()}
        state["_owner"] = None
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


def load(path: str | os.PathLike[str]) -> Fit:
    """The results that `Fit.save` wrote. No code is run."""
    saved = saving.read(path)
    kinds, axes, estimate, se = (
        {name: getattr(each, field) for name, each in saved.quantities.items()}
        for field in saving.Quantity._fields
    )
    numbers = saved.nll, saved.converged, Named(estimate), Named(se), saved.evaluations
    details = Details(
        kinds,
        axes,
        saved.free,
        saved.covariance,
        None,
        None,
        saved.subject,
        saved.scales,
        None,
        saved.integral,
    )
    return Fit(*numbers, tuple(saved.problems), details)


def assemble(model: Compiled, solution: Solution, owner: Any) -> Fit:
    parameters = model.parameters
    model.require_symmetry(solution.values[: parameters.size])
    estimate, se = Named(model.by_name(solution.values)), Named(model.shaped(solution.errors, 0.0))
    known = np.where(np.isnan(solution.errors[: parameters.n_fixed]), np.nan, 1.0)
    covariance = solution.spread @ solution.spread.T * np.outer(known, known)
    numbers = float(solution.nll), bool(solution.converged), estimate, se, solution.evaluations
    names = model.fixed_names()
    known_of_model = model, model.subject, model.scales, owner, solution.integral
    details = Details(model.kinds, model.axes, names, covariance, solution, *known_of_model)
    return Fit(*numbers, (*solution.problems, *model.slips), details)
