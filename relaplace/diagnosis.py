"""Say, in plain sentences that name the parameters, what is wrong with a fit."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from relaplace.compiled import Compiled
from relaplace.labels import row_name
from relaplace.laplace import InnerError, Marginal
from relaplace.optimise import Flat, Optimum
from relaplace.optimise.minimise import CONVERGED
from relaplace.parameters import Floats
from relaplace.recording import require_finite

_NEARLY_SINGULAR = 1e-11


@dataclass
class Verdict:
    without_error: np.ndarray  # the fixed effects whose standard errors would mean nothing
    problems: list[str] = field(default_factory=list)
    converged: bool = True
    at_minimum: bool = True

    def add(self, problem: str, *, fatal: bool = False) -> None:
        self.problems.append(problem)
        self.converged &= not fatal


def listed(names: Iterable[str], total: int | None = None) -> str:
    """Like "a, b and c", cut short if it is long."""
    names = list(names)
    total = len(names) if total is None else total
    names = names if total <= 8 else [*names[:6], f"{total - 6:,} more"]
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else "".join(names)


def named(model: Compiled, chosen: np.ndarray, offset: int = 0) -> str:
    slots = np.flatnonzero(chosen)
    return listed((model.slot_name(offset + slot) for slot in slots[:8]), len(slots))


def diagnose(
    model: Compiled,
    marginal: Marginal,
    optimum: Optimum,
    unused: np.ndarray,
    other_mode: float | None,
) -> Verdict:
    verdict, n = Verdict(unused.copy()), len(unused)
    if optimum.falling or not optimum.decrement < CONVERGED:
        verdict.at_minimum = False
        verdict.add(_unfinished(model, marginal, optimum), fatal=True)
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
    _bounds(model, optimum, verdict)
    for flat in optimum.curvature.flats if verdict.at_minimum else ():
        verdict.without_error |= flat.members
        _flat(model, optimum, flat, verdict)
    if other_mode is not None:
        verdict.add(
            "The random effects have more than one mode: a search from their starting values gives "
            f"an objective of {other_mode:.6g} at these estimates. The Laplace approximation uses "
            "one mode only. Start them nearer the truth, or check the fit by joint sampling."
        )
    if (
        weak := marginal.inner.pivot_shares < _NEARLY_SINGULAR
    ).any() and not optimum.curvature.flats:
        verdict.add(
            "The Hessian of the random effects is singular but for rounding, at "
            f"{named(model, weak, n)}. Some combination of them has no density, so the objective "
            "means little.",
            fatal=True,
        )
    return verdict


def _unfinished(model: Compiled, marginal: Marginal, optimum: Optimum) -> str:
    point, curvature = optimum.point, optimum.curvature
    pull = np.abs(point.gradient * curvature.newton_step(point))
    for flat in curvature.flats:
        pull += flat.members * abs(point.gradient @ flat.move)
    names = named(model, pull >= 0.3 * np.nanmax(pull, initial=0.0))
    return (
        "The outer optimiser stopped short of a minimum, with the objective still falling along "
        f"{names}. No standard errors are given. Try other starting values, or bounds on these."
    )


def _bounds(model: Compiled, optimum: Optimum, verdict: Verdict) -> None:
    x, parameters = optimum.point.x, model.parameters
    reach = CONVERGED * np.linalg.norm(optimum.curvature.spread, axis=1)
    used = ~verdict.without_error
    for side, bound in (("lower", parameters.lower), ("upper", parameters.upper)):
        on = (np.abs(x - bound) <= reach) & used
        verdict.without_error |= on
        for value in np.unique(bound[on]):
            chosen = on & (bound == value)
            verdict.add(
                f"{named(model, chosen)} {'is' if chosen.sum() == 1 else 'are'} on the {side} "
                f"bound, {value:g}, where a standard error has no meaning. The others hold it "
                "there. Widen the bound, or freeze the value."
            )


def _flat(model: Compiled, optimum: Optimum, flat: Flat, verdict: Verdict) -> None:
    names, alone = named(model, flat.members), flat.members.sum() == 1
    if flat.rough:
        verdict.add(
            f"The objective has a kink at the estimate of {names}, so a standard error has no "
            "meaning there. Smooth the abs, maximum or where that causes it, or use rl.profile."
        )
    elif alone and flat.open_ends[0] != flat.open_ends[1]:
        value, end = optimum.point.x[flat.members][0], "+∞" if flat.open_ends[1] else "−∞"
        verdict.add(
            f"{names} is heading to {end} (it is at {value:.3g}), as when a variance goes to zero "
            "or a correlation to ±1. It has no standard error, and the others hold it there. "
            "Drop that part of the model, or give it a prior."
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


def inner_failure(model: Compiled, failure: InnerError) -> str:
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
        f"{inner_failure(model, marginal.failure)}. Check that each random effect has a proper, "
        "smooth density."
    )


def of_reports(model: Compiled, values: Floats) -> list[str]:
    reports = model.split_reports(values[model.parameters.size :])
    bad = {name: np.argwhere(~np.isfinite(np.atleast_1d(value))) for name, value in reports.items()}
    names = [
        row_name(name, model.axes[name], tuple(at)[: len(model.axes[name])])
        for name in bad
        for at in bad[name][:8]
    ]
    if not names:
        return []
    return [
        f"The reported {listed(names, sum(map(len, bad.values())))} is not finite at the estimates."
    ]
