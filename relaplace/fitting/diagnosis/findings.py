"""The problems that a fit can have though its search has ended."""

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.labels import row_name
from relaplace.fitting.diagnosis.flat_directions import explain_flats
from relaplace.fitting.diagnosis.stalls import explain_stall
from relaplace.fitting.diagnosis.verdict import Ending, Verdict, rows, stated
from relaplace.support.flat import end_to_end
from relaplace.support.problems import Problem
from relaplace.support.types import Floats
from relaplace.tape.ancestry.blame import first_fault

_NEARLY_SINGULAR = 1e-11
_NOISY = 1e-3  # rounding error in the objective


def diagnose(ending: Ending) -> Verdict:
    model, marginal, _, optimum, unused, other_mode = ending
    verdict = Verdict(unused.copy())
    explain_stall(ending, verdict)
    is_read = model.joint.program.uses_fixed()
    _unused(model, np.append(~is_read, model.joint.unused), verdict)
    if names := rows(model, unused & is_read):
        sentence = (
            "{} {is|are} aliased with random effects that have no density in that direction, as a "
            "random walk has none in its level, or at order 2 in its slope. {It has|They have} no "
            "estimate, and {is|are} held at the start. Drop or freeze {it|them}."
        )
        verdict.add(stated("aliased", names, sentence), fatal=True)
    if verdict.at_minimum:
        explain_flats(ending, verdict)
    if other_mode is not None:
        sentence = (
            "The random effects have more than one mode: a search from their starting values gives "
            f"an objective of {other_mode:.6g} at these estimates. The Laplace approximation uses "
            "one mode only. Start them nearer the truth, or check the fit by joint sampling."
        )
        verdict.add(Problem(sentence, "modes", model.parameters.random))
    shares = marginal.inner.pivot_shares
    least = 10 * shares.min(initial=1) if optimum.point.noise > _NOISY else _NEARLY_SINGULAR
    if (weak := shares <= least).any() and not verdict.without_error.any() and verdict.at_minimum:
        sentence = (
            "The Hessian of the random effects is singular but for rounding, at {}. Some "
            "combination of them has no density, so the objective means little."
        )
        verdict.add(stated("singular", rows(model, weak, len(unused)), sentence), fatal=True)
    verdict.problems += model.flagged(ending.estimates)
    if model.advice:
        verdict.add(Problem(model.advice, "dense", model.parameters.random))
    return verdict


def _unused(model: Compiled, unused: np.ndarray, verdict: Verdict) -> None:
    """The coordinates that the objective never reads: parameters, or combinations of them."""
    slots = np.arange(len(unused))
    aliased = unused & np.isin(slots, model.parameters.basis.replaced)
    fixed = slots < model.parameters.n_fixed
    if aliased.any():
        sentence = (
            "{} are only identified together: they are aliased, because their columns of the "
            "design are collinear to within rounding, as an intercept is with a column for every "
            "level. They have no standard errors. Drop or freeze {*} of them. If they are high "
            "powers of a covariate, centre it."
        )
        count = "one" if aliased.sum() == 1 else str(aliased.sum())
        verdict.add(stated("aliased", rows(model, aliased), sentence, count), fatal=True)
    if names := rows(model, unused & ~aliased & fixed):
        sentence = (
            "The objective never uses {}, so there is no estimate. Remove or freeze what is not "
            "needed, or look for a slip in the indexing."
        )
        verdict.add(stated("unused", names, sentence), fatal=True)
    if names := rows(model, unused & ~aliased & ~fixed):
        sentence = (
            "The random effect{|s} {} {has|have} no density: the objective never uses {it|them}. "
            "{It is|They are} left out of the integral. Give {it|them} a distribution, or freeze "
            "{it|them}."
        )
        verdict.add(stated("unused", names, sentence), fatal=True)


def of_reports(model: Compiled, values: Floats) -> list[Problem]:
    names = [
        row_name(name, model.axes[name], tuple(at))
        for name, value in model.split_reports(values[model.parameters.size :]).items()
        for at in np.argwhere(~np.isfinite(value))
    ]
    sentence = "The reported {} {is|are} not finite at the estimates."
    if not names:
        return []
    found = stated("report", names, sentence)
    return [Problem(f"{found}{_cause(model, values[: model.parameters.size])}", "report", names)]


def _cause(model: Compiled, flat: Floats) -> str:
    """Where the first report that is not finite goes wrong, as a line of its own."""
    try:
        recorded = model.record_again(flat)
    except (ArithmeticError, ValueError, RuntimeError):
        return ""
    roots = end_to_end(recorded.reports.values())
    faulty = roots[(roots > 0) & ~np.isfinite(recorded.trace.values(roots))]
    return f"\n  {first_fault(recorded.trace, int(faulty[0])).place}" if len(faulty) else ""
