"""Why a search could not begin, or could not go on."""

import math
from typing import NamedTuple

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.function import outputs_at, require_finite
from relaplace.fitting.diagnosis.separation import separation
from relaplace.fitting.diagnosis.verdict import Ending, Verdict, rows, stated
from relaplace.laplace import InnerError, Marginal
from relaplace.optimise import Flat
from relaplace.optimise.problem import typical
from relaplace.support.problems import Problem
from relaplace.support.types import Floats
from relaplace.tape.ancestry.blame import Fault, first_fault

_INNER_REMEDY = "Check that each random effect has a proper, smooth density"
_STEEP = 0.3  # a fall in the objective that cannot be called levelling off


class Wall(NamedTuple):
    """A point just beside the estimates, where the objective cannot be evaluated."""

    theta: Floats
    members: np.ndarray
    on_bound: bool
    inner: InnerError | None  # if the joint objective is finite there


def _inner(model: Compiled, failure: InnerError) -> tuple[list[str], str]:
    """The random effect that is most to blame, if there is one, and the reason."""
    index, n = failure.index, model.parameters.n_fixed
    names = [] if index is None else [model.slot_name(n + index)]
    return names, failure.reason + "".join(f", chiefly in {name}" for name in names)


def of_start(model: Compiled, marginal: Marginal, start: Floats) -> Problem:
    """Why the marginal likelihood, or its gradient, could not be had where the fit begins."""
    require_finite(model.definition.record(start))
    if marginal.failure is None:
        sentence = (
            "The gradient in {} is not finite at the starting values, as at the square root of "
            "zero, so the fit could not begin. Start elsewhere."
        )
        return stated("start", rows(model, ~np.isfinite(marginal.gradient()[0])), sentence)
    names, reason = _inner(model, marginal.failure)
    failed = (
        f"The inner optimisation, over the random effects, failed at the starting values: {reason}."
    )
    # Coefficients that are integrated out, as under REML, can be separated too.
    far = np.append(start[: model.parameters.n_fixed], marginal.inner.u)
    if (gone := np.abs(far - start)).max() > 3:
        runs = gone > 0.3 * gone.max()
        if found := separation(model, np.where(runs, start + (far - start) / gone.max(), far), far):
            cause = found.problem(rows(model, runs))
            return Problem(f"{failed} {cause}", cause.kind, cause.names)
    remedy = f"{_INNER_REMEDY}, and that the model returns the negative log-likelihood."
    return Problem(f"{failed} {remedy}", "inner", names)


def range_end(ending: Ending, k: int, upward: bool) -> float:
    """Where a fixed effect's range ends: at its bound, or at zero if it may not change sign."""
    x, parameters = ending.optimum.point.x, ending.model.parameters
    bound = float((parameters.upper if upward else parameters.lower)[k])
    if (x[k] < 0) == upward and bound * x[k] < 0:
        crossed, halved = (np.where(np.arange(len(x)) == k, share * x, x) for share in (-1e-3, 0.5))
        marginal, value = ending.beside(), ending.optimum.point.value
        if marginal.value(crossed, 1e-3) == math.inf and marginal.value(halved) < value + 1e-3:
            return 0.0
    return bound


def find_wall(ending: Ending, moves: list[Floats]) -> Wall | None:
    model, x, marginal = ending.model, ending.optimum.point.x, ending.beside()
    for move in (length * move for length in (1e-6, 1e-3) for move in moves):
        theta = np.clip(x + move, model.parameters.lower, model.parameters.upper)
        if marginal.evaluate(theta, 1e-3)[0] == math.inf:
            joint = outputs_at(model.joint.program, np.append(theta, ending.marginal.inner.u))[0]
            inner = marginal.failure if math.isfinite(joint) else None
            return Wall(theta, move != 0, bool((theta != x + move).any()), inner)
    return None


def fault_at(ending: Ending, wall: Wall) -> str | None:
    """The operation that fails there, if it is outside its domain and has not just overflowed."""
    fault = _any_fault_at(ending, wall)
    return fault.place if fault and not fault.overflow else None


def _any_fault_at(ending: Ending, wall: Wall) -> Fault | None:
    recorded = ending.model.definition.record(np.append(wall.theta, ending.marginal.inner.u))
    if math.isfinite(recorded.trace.values(recorded.objective)):
        return None
    return first_fault(recorded.trace, recorded.objective)


def _overflow_past(ending: Ending, wall: Wall) -> Fault | None:
    """A slope overflows a little before its value does."""
    x, parameters = ending.optimum.point.x, ending.model.parameters
    further = x + 0.01 * np.sign(wall.theta - x) * typical(x)
    fault = _any_fault_at(
        ending, wall._replace(theta=further.clip(parameters.lower, parameters.upper))
    )
    return fault if fault and fault.overflow else None


def _is_rounding_noise(ending: Ending) -> bool:
    """Whether the last digits of the estimates matter, as when residuals are zero."""
    point, parameters = ending.optimum.point, ending.model.parameters
    perturbed = np.clip(point.x * (1 + 1e-14), parameters.lower, parameters.upper)
    return 0.1 < abs(ending.beside().evaluate(perturbed)[0] - point.value) < math.inf


def explain_stall(ending: Ending, verdict: Verdict) -> None:
    """Fail the verdict, with the reason, unless the search ended at a minimum."""
    model, optimum = ending.model, ending.optimum
    point, flats = optimum.point, optimum.curvature.flats
    if optimum.settled and not flats:
        return None
    if optimum.runaway or (ending.travel.max() > 10 and _is_rounding_noise(ending)):
        return verdict.fail(_endless(ending))
    pull = np.abs(point.gradient * optimum.curvature.newton_step(point))
    for flat in flats:
        pull += flat.members * abs(point.gradient @ _reach(ending, flat))
    if optimum.settled and not np.nanmax(pull) > _STEEP:
        return None
    pulled = pull >= 0.3 * np.nanmax(pull, initial=0.0)
    downhill = -np.sign(point.gradient) * typical(point.x) * pulled
    wall = find_wall(ending, [*np.diag(downhill)[pulled][:8], downhill])
    if wall is None:
        sentence = (
            "The outer optimiser stopped short of a minimum, with the objective still falling "
            "along {}. No standard errors are given. Try other starting values, or bounds on these."
        )
        problem = stated("stalled", rows(model, pulled), sentence)
        return None if optimum.settled else verdict.fail(problem)
    names = rows(model, wall.members)
    if wall.inner and ending.travel.max() < 100:
        sentence = (
            "The inner optimisation, over the random effects, fails just beyond these values of "
            "{}, while the objective is still falling: {*}. "
            f"{_INNER_REMEDY} there, or bound {{}}."
        )
        return verdict.fail(stated("inner", names, sentence, _inner(model, wall.inner)[1]))
    if wall.on_bound or not (fault := _any_fault_at(ending, wall) or _overflow_past(ending, wall)):
        return verdict.fail(_endless(ending, wall.members))
    if fault.overflow:
        sentence = (
            "The objective is still falling along {}, but a value overflows just beyond: {*}. If "
            "the objective should be finite there, work that value out by its log, or in a scaled "
            "form such as i0e. If not, the objective has no lower bound: check its sign and its "
            "normalising terms, and that no sd can shrink to zero on an exact fit."
        )
        return verdict.fail(stated("unbounded", names, sentence, fault.place))
    sentence = (
        "The objective is still falling along {}, but is not defined just beyond: {*}. Put bounds "
        "on {}, or estimate a transform that is defined everywhere."
    )
    return verdict.fail(stated("undefined", names, sentence, fault.place))


def _reach(ending: Ending, flat: Flat) -> Floats:
    """A move over which the direction would matter, or as much of it as its range has room for."""
    point, move = ending.optimum.point, flat.move * min(1.0, max(flat.shoulders))
    if flat.members.sum() > 1:
        return move
    k = int(np.argmax(flat.members))
    room = abs(range_end(ending, k, bool(point.gradient[k] < 0)) - point.x[k])
    return move.clip(-room, room)


def _endless(ending: Ending, members: np.ndarray | bool = False) -> Problem:
    sentence = (
        "The objective has no lower bound: it falls without limit along {}. Check that it is the "
        "negative log-likelihood with every normalising term, that no sd can shrink to zero on an "
        "exact fit, and that the random effects are listed in `random`."
    )
    far = members | (ending.travel >= 0.5 * ending.travel.max())
    return stated("unbounded", rows(ending.model, far), sentence)
