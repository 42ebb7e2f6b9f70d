"""Explain each estimate on a bound, and each direction that has no curvature."""

import math

import numpy as np

from relaplace import optimise
from relaplace.fitting.diagnosis.limits import CORRELATION, SINGULAR, Meaning, meaning
from relaplace.fitting.diagnosis.separation import Separation, separation
from relaplace.fitting.diagnosis.stalls import fault_at, find_wall, range_end
from relaplace.fitting.diagnosis.verdict import Ending, Verdict, named, rows, stated
from relaplace.optimise import Flat
from relaplace.optimise.minimise import CONVERGED
from relaplace.optimise.problem import typical
from relaplace.support.problems import Problem
from relaplace.support.types import Bools, Floats
from relaplace.tape.runtime.probe import may_jump

_MOST_READ = 20  # estimates on one side's bounds, each of which costs a run of the model
_HUGE = 5.0  # a standard error that a correlation's parameter has only if it is silenced


def explain_flats(ending: Ending, verdict: Verdict) -> None:
    flats, x = ending.optimum.curvature.flats, ending.optimum.point.x
    causes, undone = _bounds(ending, verdict)
    separated: dict[Separation, Bools] = {}
    rest = []
    for flat in flats:
        if not (flat.members & ~causes).any():
            continue
        if found := _separation(ending, flat):
            separated[found] = separated.get(found, False) | flat.members
        else:
            rest.append(flat)
    for found, members in separated.items():
        verdict.add(found.problem(rows(ending.model, members)), fatal=True)
        causes |= members
    if any(0 < found.certain == found.total for found in separated):
        # With every outcome certain, nothing is left for any other parameter to explain.
        _silence(ending, verdict, ~causes & ~verdict.without_error, causes)
        verdict.without_error[:] = True
        return

    unexplained = []
    for flat in rest:
        if problem := _limit(ending, flat):
            verdict.add(problem)
            if CORRELATION in problem or SINGULAR in problem:
                verdict.saturated += [k for k, each in enumerate(flats) if each is flat]
            causes, undone = causes | flat.members, undone + flat.way_back
        else:
            unexplained.append(flat)
    silenced = np.zeros(len(x), np.bool_)
    for flat in unexplained:
        if undone.any() and _is_silenced(ending, undone, flat):
            silenced |= flat.members
        else:
            _unexplained(ending, flat, verdict)
    _breakdown(ending, verdict)
    # What is left of a vanishing variance may still give a correlation a little curvature.
    spread = ending.optimum.curvature.spread
    for k in np.flatnonzero(np.linalg.norm(spread, axis=1) > _HUGE) if undone.any() else ():
        move = spread @ spread[k] / np.linalg.norm(spread[k])
        if any((abs(_changes(ending, undone, move / x)) > 0.3).any() for x in (30, 300)):
            silenced[k] = True
            verdict.moot.append(2 * move)
    _silence(ending, verdict, silenced & ~causes, causes)
    for flat in flats:
        verdict.without_error |= flat.members


def _breakdown(ending: Ending, verdict: Verdict) -> None:
    """A Laplace objective that is smooth in no direction has a spike here, and no minimum."""
    rough = [each for each in verdict.problems if each.kind == "curvature"]
    names = list(dict.fromkeys(name for each in rough for name in each.names))
    if len(ending.model.joint.start) and len(names) == len(ending.optimum.point.x) > 1:
        sentence = (
            "The search ended where the objective is not smooth in any of {}, so these are no "
            "estimates. The Laplace approximation breaks down so where the mode of the random "
            "effects reaches the edge of a density's range, or splits in two. Keep each mean "
            "within its range, or try other starts with rl.jitter."
        )
        verdict.problems[:] = [each for each in verdict.problems if each not in rough]
        verdict.fail(stated("stalled", names, sentence))


def _bounds(ending: Ending, verdict: Verdict) -> tuple[Bools, Floats]:
    """Which estimates are on a bound that matters, and a move that takes them off it."""
    x, curvature = ending.optimum.point.x, ending.optimum.curvature
    parameters = ending.model.parameters
    se, inward = np.linalg.norm(curvature.spread, axis=1), np.zeros(len(x))
    room = np.minimum(np.where(se > 0, se, typical(x)), (parameters.upper - parameters.lower) / 2)
    open_ended = verdict.without_error.copy()
    for flat in curvature.flats:
        open_ended |= flat.members & all(flat.open_ends)
        room = np.where(flat.way_back * (flat.members.sum() == 1), np.abs(flat.way_back), room)
    for side, bound, sign in (("lower", parameters.lower, 1), ("upper", parameters.upper, -1)):
        on = (np.abs(x - bound) <= CONVERGED * se) & ~open_ended
        verdict.without_error |= on
        inward[on] = sign * room[on]
        # A bound may be the true end of a range, as zero is of an sd's, and cannot be widened.
        for k in np.flatnonzero(on & np.isin(bound, (-1, 0, 1)))[:_MOST_READ]:
            found = meaning(ending, x + inward * (np.arange(len(x)) == k))
            if found and found.share < 2 * CONVERGED:
                place = f"on the {side} bound, {bound[k]:g}"
                verdict.add(_at_limit(ending, int(k), place, found))
                on[k] = False
        for value in np.unique(bound[on]):
            sentence = (
                "{} {is|are} on the {*}, where a standard error has no meaning. The others hold it "
                "there. Widen the bound, or freeze the value."
            )
            names = rows(ending.model, on & (bound == value))
            verdict.add(stated("bound", names, sentence, f"{side} bound, {value:g}"))
    return inward != 0, inward


def _shoulders(flat: Flat) -> list[Floats]:
    """The moves to where the direction begins to matter."""
    pairs = zip((-1, 1), flat.shoulders, strict=True)
    return [sign * length * flat.move for sign, length in pairs if length < math.inf]


def _stepped(ending: Ending, move: Floats) -> Floats:
    """The estimates, with the fixed effects moved as far as their bounds allow."""
    parameters, flat = ending.model.parameters, ending.estimates
    flat[: len(move)] = np.clip(flat[: len(move)] + move, parameters.lower, parameters.upper)
    return flat


def _separation(ending: Ending, flat: Flat) -> Separation | None:
    shoulders = (_stepped(ending, move) for move in _shoulders(flat))
    found = (separation(ending.model, each, ending.estimates) for each in shoulders)
    return next((each for each in found if each is not None), None)


def _limit(ending: Ending, flat: Flat) -> Problem | None:
    """The problem of a direction along which the model tends to a simpler one."""
    names, one_sided = rows(ending.model, flat.members), flat.way_back.any()
    found: Meaning | None = None
    for back in _shoulders(flat):
        # The way to a correlation of ±1 may curve, so that a straight line rises on both sides.
        # Its shoulder may lie beyond a correlation of zero, as near to ±1 as the estimate is.
        towards = ending.model.parameters.start[: len(back)] - ending.optimum.point.x
        shares = 1.0, 0.5, np.clip(towards @ back / (back @ back), 0.0, 1.0)
        nearer = (_stepped(ending, share * back)[: len(back)] for share in shares)
        each = next(filter(None, (meaning(ending, theta) for theta in nearer)), None)
        if each and (one_sided or (each.what in (CORRELATION, SINGULAR) and each.margin < 1e-3)):
            found, flat = each, flat._replace(move=back, shoulders=(math.inf, 1.0))
    if found is None and not (one_sided and len(names) == 1):
        return None
    if len(names) > 1:
        sentence = (
            "{} are heading to a limit together, so {*}. They have no standard errors, and the "
            "others hold them there. Drop that part of the model, or give it a prior."
        )
        return stated("limit", names, sentence, str(found))

    k, parameters = int(np.argmax(flat.members)), ending.model.parameters
    value, upward = ending.optimum.point.x[k], bool(flat.way_back[k] < 0)
    if math.isfinite(end := range_end(ending, k, upward)):
        is_bound = end == (parameters.upper if upward else parameters.lower)[k]
        title = f"its {'upper' if upward else 'lower'} bound, " if is_bound else ""
        return _heading(ending, k, f"{title}{end:g}", found)
    wall = find_wall(ending, [-np.sign(flat.way_back) * max(abs(value), 1.0)])
    if not (fault := wall and fault_at(ending, wall)):
        return _heading(ending, k, "+∞" if upward else "−∞", found)
    if found:
        return _heading(ending, k, f"{value:.3g}", found)
    sentence = (
        "{} is at the edge of where the objective is defined, so a standard error has no meaning: "
        "{*}. Give it bounds."
    )
    return stated("edge", names, sentence, fault)


def _heading(ending: Ending, k: int, end: str, found: Meaning | None) -> Problem:
    place = f"heading to {end} (it is at {ending.optimum.point.x[k]:.6g})"
    return _at_limit(ending, k, place, found)


def _at_limit(ending: Ending, k: int, place: str, found: Meaning | None) -> Problem:
    effect = f"so {found}" if found else "where it no longer affects the objective"
    sentence = (
        "{} is {*}. It has no standard error, and the others hold it there. Drop that part "
        "of the model, or give it a prior."
    )
    return stated("limit", [ending.model.slot_name(k)], sentence, f"{place}, {effect}")


def _changes(ending: Ending, origin: Floats, move: Floats) -> Floats:
    """Of the objective, over a move each way from the estimates plus `origin`. NaN if it fails."""
    marginal = ending.beside()
    points = (_stepped(ending, origin + sign * move)[: len(move)] for sign in (0, -1, 1))
    centre, *sides = (marginal.value(theta, 1e-6) for theta in points)
    return np.nan_to_num(np.subtract(sides, centre), nan=np.nan, posinf=np.nan, neginf=np.nan)


def _is_silenced(ending: Ending, undone: Floats, flat: Flat) -> bool:
    """Whether a direction that is flat at the estimates matters once the limits are undone."""
    if flat.members.sum() == 1:
        moves = 0.1 * flat.move, flat.move
        pairs = ([_changes(ending, at, move) for at in (0 * undone, undone)] for move in moves)
        return any((abs(there) > 30 * abs(here) + 1e-5).any() for here, there in pairs)
    # A true ridge has no slope along it anywhere, though it may curve away from a straight line.
    here, there = (_changes(ending, at, flat.move / 50) for at in (0 * undone, undone))
    return bool(np.ptp(there) > 30 * np.ptp(here) + abs(there.sum()) + 1e-6)


def _silence(ending: Ending, verdict: Verdict, silenced: Bools, causes: Bools) -> None:
    if silenced.any():
        verdict.without_error |= silenced
        sentence = (
            "{} {is|are} silenced by {*}: with that where it is, the objective does not depend on "
            "{it|them}, as a correlation means nothing beside a variance of zero. {Its estimate "
            "is|Their estimates are} arbitrary, with no standard error."
        )
        names, cause = rows(ending.model, silenced), named(ending.model, causes)
        verdict.add(stated("silenced", names, sentence, cause))


def _unexplained(ending: Ending, flat: Flat, verdict: Verdict) -> None:
    """A direction that is no limit, and that no limit has silenced."""
    names, closed = rows(ending.model, flat.members), not any(flat.open_ends)
    if flat.rough and closed:
        near = (_stepped(ending, 0.01 * move) for move in _shoulders(flat))
        if may_jump(ending.model.joint.program.spelled_out(), *near):
            sentence = (
                "The objective has a kink at the estimate of {}, so a standard error has no "
                "meaning there. Smooth the abs, maximum or where that causes it, or use rl.profile."
            )
            return verdict.add(stated("kink", names, sentence))
    if flat.way_back.any() or (len(names) > 1 and _has_run_away(ending, flat)):
        sentence = (
            "The objective levels off as {} run away together, so there is no finite estimate. The "
            "data favour a simpler model, which is this one's limit. Fit that, or add a prior."
        )
        return verdict.add(stated("runaway", names, sentence), fatal=True)
    if len(names) > 1 and (not closed or any(_is_ridge(ending, x / 4) for x in _shoulders(flat))):
        sentence = (
            "{} are only identified together: the objective is flat along a combination of them, "
            "so they have no standard errors. Freeze one, or give it a prior."
        )
        return verdict.add(stated("aliased", names, sentence), fatal=True)
    if closed and not _is_level(ending, min(flat.shoulders) / 10 * flat.move):
        sentence = (
            "The curvature in {} changes too quickly near the estimates to be measured, so "
            "{it has|they have} no standard error. Use rl.profile."
        )
        return verdict.add(stated("curvature", names, sentence))
    sentence = (
        "The data do not determine {}: the objective is flat along {it|them}. Freeze {it|them}, "
        "or add a prior."
    )
    return verdict.add(stated("undetermined", names, sentence), fatal=True)


def _is_ridge(ending: Ending, move: Floats) -> bool:
    """Whether the rest can make up for a move, as they can along a ridge that curves."""
    optimum, parameters, n = ending.optimum, ending.model.parameters, len(move)
    x = _stepped(ending, move)[:n]
    held = optimum.curvature.held | (np.arange(n) == np.argmax(np.abs(move) / typical(x)))
    lower, upper = (np.where(held, x, side) for side in (parameters.lower, parameters.upper))
    problem = optimise.Problem(ending.beside(), lower, upper)
    if not (point := problem.settle(x)).finite:
        return True
    found = optimise.minimise(problem, point).point
    return found.value < optimum.point.value + 1e-4 + 10 * found.noise


def _is_level(ending: Ending, move: Floats) -> bool:
    sides = (ending.beside().value(_stepped(ending, x)[: len(move)]) for x in (move, -move))
    return max(sides) < ending.optimum.point.value + 1e-7


def _has_run_away(ending: Ending, flat: Flat) -> bool:
    """Whether a curved valley falls towards the estimates, where a ridge would be level."""
    return bool(not all(flat.open_ends) and ending.travel[flat.members].min() > 25)
