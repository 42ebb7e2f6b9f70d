"""The problems that a fit can have though its search has ended."""

import numpy as np

from relaplace.compiled import Compiled
from relaplace.diagnosis.fading import meaning
from relaplace.diagnosis.stalls import explain_stall, fault_at, find_wall
from relaplace.diagnosis.verdict import Ending, Verdict, named
from relaplace.labels import row_name
from relaplace.optimise import Flat
from relaplace.optimise.minimise import CONVERGED
from relaplace.parameters import Floats
from relaplace.problems import listed

_NEARLY_SINGULAR = 1e-11
_NOISY = 1e-3  # rounding error in the objective


def diagnose(ending: Ending) -> Verdict:
    model, marginal, _, optimum, unused, other_mode = ending
    verdict, n = Verdict(unused.copy()), len(unused)
    explain_stall(ending, verdict)
    if unused.any():
        verdict.add(
            f"The objective never uses {named(model, unused)}, so there is no estimate. Remove or "
            "freeze what is not needed, or look for a slip in the indexing.",
            fatal=True,
        )
    if model.joint.unused.any():
        verdict.add(
            f"The random effect {named(model, model.joint.unused, n)} has no density: the "
            "objective never uses it. It is left out of the integral. Give it a distribution, or "
            "freeze it.",
            fatal=True,
        )
    if verdict.at_minimum:
        _bounds(ending, verdict)
        on_bounds = verdict.without_error.copy()
        for flat in optimum.curvature.flats:
            if (flat.members & ~on_bounds).any():
                _flat(ending, flat, verdict)
            verdict.without_error |= flat.members
    if other_mode is not None:
        verdict.add(
            "The random effects have more than one mode: a search from their starting values gives "
            f"an objective of {other_mode:.6g} at these estimates. The Laplace approximation uses "
            "one mode only. Start them nearer the truth, or check the fit by joint sampling."
        )
    shares = marginal.inner.pivot_shares
    weak = shares <= (
        10 * shares.min(initial=1) if optimum.point.noise > _NOISY else _NEARLY_SINGULAR
    )
    if weak.any() and not verdict.without_error.any() and verdict.at_minimum:
        verdict.add(
            "The Hessian of the random effects is singular but for rounding, at "
            f"{named(model, weak, n)}. Some combination of them has no density, so the objective "
            "means little.",
            fatal=True,
        )
    if model.has_flags:
        verdict.problems += _flagged(model, np.append(optimum.point.x, marginal.inner.u))
    if model.advice:
        verdict.add(model.advice)
    return verdict


def _flagged(model: Compiled, flat: Floats) -> list[str]:
    problems = []
    for condition, message, labels in model.definition.plain(flat)[1].flags:
        if len(places := np.flatnonzero(condition)):
            shown = places if labels is None else np.asarray(labels)[places]
            problems.append(message.replace("{}", listed(map(str, shown))))
    return list(dict.fromkeys(problems))


def _bounds(ending: Ending, verdict: Verdict) -> None:
    model, point, curvature = ending.model, ending.optimum.point, ending.optimum.curvature
    x, parameters = point.x, model.parameters
    reach = CONVERGED * np.linalg.norm(curvature.spread, axis=1)
    for side, bound in (("lower", parameters.lower), ("upper", parameters.upper)):
        on = (np.abs(x - bound) <= reach) & ~verdict.without_error
        verdict.without_error |= on
        for value in np.unique(bound[on]):
            chosen = on & (bound == value)
            verdict.add(
                f"{named(model, chosen)} {'is' if chosen.sum() == 1 else 'are'} on the {side} "
                f"bound, {value:g}, where a standard error has no meaning. The others hold it "
                "there. Widen the bound, or freeze the value."
            )
    # The rest of what is held was stopped short, to keep out of rounding noise.
    for k in np.flatnonzero(curvature.held & ~verdict.without_error):
        verdict.without_error[k] = True
        verdict.add(_heading(ending, int(k), point.gradient[k] < 0))


def _heading(ending: Ending, k: int, upward: bool) -> str:
    model, here = ending.model, np.append(ending.optimum.point.x, ending.marginal.inner.u)
    bound = (model.parameters.upper if upward else model.parameters.lower)[k]
    further, value = here.copy(), here[k]
    # A value that is closing in on zero, or on a bound, is far nearer to it than a step of one.
    end = 0.0 if abs(value) < 0.1 and (value < 0) == upward and abs(bound) > 0.1 else bound
    further[k] += np.clip((end - value) / 2, -1 - abs(value) / 4, 1 + abs(value) / 4)
    limit = "+∞" if end == np.inf else "−∞" if end == -np.inf else f"{end:g}"
    if np.isfinite(bound) and end == bound:
        limit = f"its {'upper' if upward else 'lower'} bound, {limit}"
    return (
        f"{model.slot_name(k)} is heading to {limit} (it is at {value:.6g}), "
        f"{meaning(model, here, further)}. It has no standard error, and the others hold it there. "
        "Drop that part of the model, or give it a prior."
    )


def _flat(ending: Ending, flat: Flat, verdict: Verdict) -> None:
    names, alone = named(ending.model, flat.members), flat.members.sum() == 1
    k, x = int(np.argmax(flat.members)), ending.optimum.point.x
    wall = find_wall(ending, [flat.move, -flat.move]) if alone else None
    if wall and (wall.on_bound or abs(x[k]) < 1e-3):
        verdict.add(_heading(ending, k, wall.theta[k] > x[k]))
    elif wall and (fault := fault_at(ending, wall)):
        verdict.add(
            f"{names} is at the edge of where the objective is defined, so a standard error has no "
            f"meaning: {fault}. Give it bounds."
        )
    elif alone and flat.open_ends[0] != flat.open_ends[1]:
        verdict.add(_heading(ending, k, flat.open_ends[1]))
    elif flat.rough:
        verdict.add(
            f"The objective has a kink at the estimate of {names}, so a standard error has no "
            "meaning there. Smooth the abs, maximum or where that causes it, or use rl.profile."
        )
    elif flat.open_ends[0] != flat.open_ends[1] or ending.travel[flat.members].min() > 25:
        verdict.add(
            f"The objective levels off as {names} {'runs' if alone else 'run'} away, so there is "
            "no finite estimate, as when a covariate separates the outcomes. Add a prior, or "
            "bounds.",
            fatal=True,
        )
    elif alone:
        verdict.add(
            f"The data do not determine {names}: the objective is flat along it. Freeze it, or "
            "give it a prior.",
            fatal=True,
        )
    else:
        verdict.add(
            f"{names} are only identified together: the objective is flat along a combination of "
            "them, so they have no standard errors. Freeze one, or give it a prior.",
            fatal=True,
        )


def of_reports(model: Compiled, values: Floats) -> list[str]:
    reports = model.split_reports(values[model.parameters.size :])
    bad = {name: np.argwhere(~np.isfinite(np.atleast_1d(value))) for name, value in reports.items()}
    names = [
        row_name(name, model.axes[name], tuple(at)[: len(model.axes[name])])
        for name in bad
        for at in bad[name][:12]
    ]
    if not names:
        return []
    return [
        f"The reported {listed(names, sum(map(len, bad.values())))} is not finite at the estimates."
    ]
