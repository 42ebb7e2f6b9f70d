"""Why a search could not begin, or could not go on."""

import math
from typing import NamedTuple

import numpy as np

from relaplace.compiled import Compiled
from relaplace.diagnosis.verdict import Ending, Verdict, named
from relaplace.laplace import InnerError, Marginal
from relaplace.optimise.minimise import CONVERGED
from relaplace.optimise.problem import typical
from relaplace.parameters import Floats
from relaplace.recording import outputs_at, require_finite
from relaplace.tape.blame import first_fault

_INNER_REMEDY = "Check that each random effect has a proper, smooth density"
_STEEP = 0.3  # a fall in the objective that cannot be called levelling off


class Wall(NamedTuple):
    """A point just beside the estimates, where the objective cannot be evaluated."""

    theta: Floats
    members: np.ndarray
    on_bound: bool
    inner: InnerError | None  # if the joint objective is finite there


def _inner(model: Compiled, failure: InnerError) -> str:
    index, n = failure.index, model.parameters.n_fixed
    return failure.reason + ("" if index is None else f", chiefly in {model.slot_name(n + index)}")


def of_start(model: Compiled, marginal: Marginal, start: Floats) -> str:
    """Why the marginal likelihood, or its gradient, could not be had where the fit begins."""
    require_finite(model.definition.record(start))
    if marginal.failure is None:
        names = named(model, ~np.isfinite(marginal.gradient()[0]))
        return (
            f"The gradient in {names} is not finite at the starting values, as at the square root "
            "of zero, so the fit could not begin. Start elsewhere."
        )
    return (
        "The inner optimisation, over the random effects, failed at the starting values: "
        f"{_inner(model, marginal.failure)}. {_INNER_REMEDY}, and that the model returns the "
        "negative log-likelihood."
    )


def _beside(ending: Ending) -> Marginal:
    marginal = Marginal(ending.model.joint)
    marginal.anchor = ending.marginal.inner.u
    return marginal


def find_wall(ending: Ending, moves: list[Floats]) -> Wall | None:
    model, x, marginal = ending.model, ending.optimum.point.x, _beside(ending)
    for move in (length * move for length in (1e-6, 1e-3) for move in moves):
        theta = np.clip(x + move, model.parameters.lower, model.parameters.upper)
        if marginal.evaluate(theta, 1e-3)[0] == math.inf:
            joint = outputs_at(model.joint.program, np.append(theta, ending.marginal.inner.u))[0]
            inner = marginal.failure if math.isfinite(joint) else None
            return Wall(theta, move != 0, bool((theta != x + move).any()), inner)
    return None


def fault_at(ending: Ending, wall: Wall) -> str | None:
    """The operation that fails there, if it is outside its domain and has not just overflowed."""
    recorded = ending.model.definition.record(np.append(wall.theta, ending.marginal.inner.u))
    if math.isfinite(recorded.trace.values(recorded.objective)):
        return None
    fault = first_fault(recorded.trace, recorded.objective)
    return None if fault.overflow else fault.place


def _is_rounding_noise(ending: Ending) -> bool:
    """Whether the last digits of the estimates matter, as when residuals are zero."""
    point, parameters = ending.optimum.point, ending.model.parameters
    nudged = np.clip(point.x * (1 + 1e-14), parameters.lower, parameters.upper)
    return 0.1 < abs(_beside(ending).evaluate(nudged)[0] - point.value) < math.inf


def explain_stall(ending: Ending, verdict: Verdict) -> None:
    """Fail the verdict, with the reason, unless the search ended at a minimum."""
    model, optimum = ending.model, ending.optimum
    point, flats = optimum.point, optimum.curvature.flats
    pull = np.abs(point.gradient * optimum.curvature.newton_step(point))
    unfinished = optimum.falling or not optimum.decrement < CONVERGED + 30 * point.noise
    if not (unfinished or flats):
        return
    if optimum.runaway or (ending.travel.max() > 10 and _is_rounding_noise(ending)):
        return verdict.fail(_endless(ending))
    for flat in flats:
        move = flat.move if flat.members.sum() > 1 else _within_bounds(ending, flat.move)
        pull += flat.members * abs(point.gradient @ move)
    pulled = pull >= 0.3 * np.nanmax(pull, initial=0.0)
    if not (unfinished or np.nanmax(pull) > _STEEP):
        return None
    downhill = -np.sign(point.gradient) * typical(point.x) * pulled
    wall = find_wall(ending, [*np.diag(downhill)[pulled][:8], downhill])
    if wall is None:
        if unfinished:
            verdict.fail(
                "The outer optimiser stopped short of a minimum, with the objective still falling "
                f"along {named(model, pulled)}. No standard errors are given. Try other starting "
                "values, or bounds on these."
            )
        return None
    names = named(model, wall.members)
    if wall.inner and ending.travel.max() < 100:
        return verdict.fail(
            f"The inner optimisation, over the random effects, fails just beyond these values of "
            f"{names}, while the objective is still falling: {_inner(model, wall.inner)}. "
            f"{_INNER_REMEDY} there, or bound {names}."
        )
    if wall.on_bound or (fault := fault_at(ending, wall)) is None:
        return verdict.fail(_endless(ending, wall.members))
    return verdict.fail(
        f"The objective is still falling along {names}, but is not defined just beyond: {fault}. "
        f"Put bounds on {names}, or estimate a transform that is defined everywhere."
    )


def _within_bounds(ending: Ending, move: Floats) -> Floats:
    """As much of the move, taken downhill, as the bounds leave room for."""
    point, parameters = ending.optimum.point, ending.model.parameters
    downhill = -np.sign(point.gradient) * np.abs(move)
    return np.clip(downhill, parameters.lower - point.x, parameters.upper - point.x)


def _endless(ending: Ending, members: np.ndarray | bool = False) -> str:
    names = named(ending.model, members | (ending.travel >= 0.5 * ending.travel.max()))
    return (
        f"The objective has no lower bound: it falls without limit along {names}. Check that it is "
        "the negative log-likelihood with every normalising term, that no sd can shrink to zero on "
        "an exact fit, and that the random effects are listed in `random`."
    )
