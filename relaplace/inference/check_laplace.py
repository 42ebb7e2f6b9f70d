"""Whether the Laplace approximation is good enough: by simulation, or beside a better integral."""

import contextlib
import dataclasses
import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaplace.definition.integrals import LinkedError
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.estimates import data_frame
from relaplace.inference.arguments import at_estimates, count
from relaplace.inference.simulation.score_test import LaplaceCheck, score_test
from relaplace.inference.simulation.simulate import simulator
from relaplace.inference.tabled import Tabled, warn_of
from relaplace.model import quiet_fit
from relaplace.support.errors import ModelError
from relaplace.support.problems import listed
from relaplace.support.types import DataFrame

_MATTERS = 0.1  # standard errors
_FEWEST = 20  # effective draws, under which their Monte Carlo error is not to be believed
_IN_USE = "This fit is not affected, since it is by {}."


@dataclass(frozen=True, repr=False, eq=False)
class IntegralCheck(Tabled):
    """How far each estimate moves under a better integral.

    Attributes:
        table: Each fixed effect's `estimate` and `se` by Laplace, its `better` estimate, the `bias`
            that is the first less that, and the `shift` towards it in standard errors.
        better: The fit by the better integral.
    """

    table: DataFrame
    better: Fit
    advice: str
    p_value = math.nan  # It is no test.
    failures = 0

    @property
    def _margin(self) -> float:
        """How far a shift may be out."""
        integral = self.better.integral
        if not self.better.converged or integral.effective_draws < _FEWEST:
            return math.inf
        return 2 * float(np.nan_to_num(integral.shift))

    @property
    def ok(self) -> bool:
        """Whether every shift is known to be under a tenth of a standard error."""
        return self._margin < _MATTERS and not (self.table["shift"].abs() > _MATTERS).any()

    def _headline(self) -> str:
        shifts, integral = self.table["shift"], self.better.integral
        largest = float(np.nan_to_num(shifts.abs().max()))
        if self.ok:
            return (
                f"The Laplace approximation is good: under {integral}, no estimate moves by more "
                f"than {largest:.1g} standard errors."
            )
        if not len(clear := shifts[shifts.abs() > max(_MATTERS, self._margin)]):
            why = " ".join(self.better.problems)
            return f"The Laplace approximation cannot be judged by {integral}. {why}"
        sizes = listed(f"{name} by {shift:+.2f}" for name, shift in clear.items())
        return (
            f"The Laplace approximation is biased: {integral} moves {sizes} standard errors. "
            f"{self.advice}"
        )


def check_laplace(
    fit: Fit,
    simulations: int = 300,
    seed: Any = None,
    *,
    integrate: str | None = None,
    points: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> LaplaceCheck | IntegralCheck:
    """Judge the Laplace approximation at a fit, and warn if it is biased.

    By default this tests whether the score has mean zero, on data simulated from the fit. With
    `simulations=0`, or for a model that cannot be simulated, it refits with a better integral, and
    says how far each estimate moves.

    Args:
        integrate: The better integral, which also means no simulation. The default is the fit's own
            if it has one, or "quadrature" where the model allows that, or else "importance".
        points: As in `Model`.
    """
    model, flat = at_estimates(fit, "check_laplace")
    model.require_unchanged(flat)
    own = None
    if count("simulations", simulations, 0) and integrate is None and points is None:
        with contextlib.suppress(ModelError):
            own = simulator(fit, "check_laplace", "redraw")
    result: LaplaceCheck | IntegralCheck
    if own is None:
        result = _beside_better(fit, integrate, points)
    elif not (result := score_test(fit, own, simulations, seed, executor, progress)).ok:
        result = dataclasses.replace(result, advice=_advice(fit, _suited(fit)))
    if not (result.ok or fit.integral.points):
        warn_of(result)
    return result


def _suited(fit: Fit) -> str:
    """The fit's own integral, or else the best that its model allows."""
    if fit.integral.points:
        return fit.integral.method
    try:
        fit.model.replace(integrate="quadrature", points=1)
    except LinkedError:
        return "importance"
    return "quadrature"


def _advice(fit: Fit, integrate: str) -> str:
    if fit.integral.points:
        return _IN_USE.format(fit.integral)
    return (
        f'If that matters, give rl.Model integrate="{integrate}", or use rl.sample(fit, "joint").'
    )


def _beside_better(fit: Fit, integrate: str | None, points: int | None) -> IntegralCheck:
    if integrate == "laplace":
        what = "rl.check_laplace compares the Laplace approximation with a better integral."
        raise ModelError(f'{what}\nGive integrate="quadrature" or "importance", or leave it out.')
    laplace = better = fit
    if fit.integral.points:
        laplace = quiet_fit(fit.model.replace(integrate="laplace"), fit)
    if not fit.integral.points or integrate or points:
        better = quiet_fit(
            fit.model.replace(integrate=integrate or _suited(fit), points=points), fit
        )
    names = details_of(fit).names
    (estimate, se), (moved, other) = (
        np.array([x.values[: len(names)], x.errors[: len(names)]])
        for x in (details_of(each).opened()[1] for each in (laplace, better))
    )
    # An estimate at a limit has no standard error, and may leave the limit.
    shift = (moved - estimate) / np.where(np.isnan(se), other, se)
    columns = np.column_stack([estimate, se, moved, estimate - moved, shift])
    table = data_frame(columns, names, ["estimate", "se", "better", "bias", "shift"])
    return IntegralCheck(table, better, _advice(fit, better.integral.method))
