"""The profile likelihood of one quantity."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.labels import find_row
from relaplace.definition.parameters import FROZEN
from relaplace.fit import Fit, saving
from relaplace.fit.details import details_of
from relaplace.fit.estimates import data_frame
from relaplace.fit.intervals import normal_quantile
from relaplace.inference.arguments import at_estimates
from relaplace.inference.refits.profile_steps import End, Path, Side, follow_side
from relaplace.inference.tabled import Tabled
from relaplace.support.errors import ModelError, warn
from relaplace.support.problems import Problem
from relaplace.support.types import DataFrame, Floats
from relaplace.support.workers import Workers
from relaplace.tape.compiler.stage import VALUE

_BETTER = 1e-3  # a fall in the objective that counts as another optimum


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Tabled):
    """The least objective at each value of one quantity.

    Attributes:
        table: `value`, `nll`, and `deviance`, which is twice the rise from the lowest.
        problems: Plain sentences on an interval that is open, or on a better optimum, each with a
            `kind` and `names`.
        better: The fixed effects at a better optimum, for `model.fit(start=...)`; or None.
    """

    name: str
    estimate: float
    table: DataFrame
    problems: list[Problem]
    better: dict[str, Any] | None
    _slopes: Floats
    _ends: list[tuple[End, float]]
    _integral: str = ""  # if it is not Laplace's

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The likelihood-ratio interval.

        An open side is the end of the quantity's range, which may be infinite. It is NaN if the
        objective fails while the profile is still rising.
        """
        return self._limit(0, level), self._limit(1, level)

    def _limit(self, side: int, level: float) -> float:
        from scipy import interpolate, optimize

        outward = slice(None, None, 2 * side - 1)
        values, rises = (self.table[column].to_numpy()[outward] for column in ("value", "deviance"))
        rises, slopes = rises - normal_quantile(level) ** 2, 2 * self._slopes[outward]
        if rises[-1] <= 0:
            if self._ends[side][0] is End.FAR_ENOUGH:
                raise ModelError(
                    f"the profile does not reach level {level}.\nPass that level to rl.profile."
                )
            return float(self._ends[side][1])
        pair = np.flatnonzero(rises <= 0)[-1] + np.array([0, 1])[outward]
        secant = np.diff(rises[pair]) / np.diff(values[pair])
        smooth = ((slopes[pair] / secant >= 0) & (slopes[pair] / secant <= 3)).all()
        slopes = slopes[pair] if smooth else np.repeat(secant, 2)
        curve = interpolate.CubicHermiteSpline(values[pair], rises[pair], slopes)
        return float(optimize.brentq(curve, *values[pair], xtol=1e-12 * np.ptp(values[pair])))

    def _headline(self) -> str:
        lower, upper = self.interval()
        head = f"Profile of {self.name}: {self.estimate:.6g}, 95% from {lower:.6g} to {upper:.6g}"
        return "\n".join([head + (self._integral and f", by {self._integral}"), *self.problems])

    def __setstate__(self, state: dict[str, Any]) -> None:
        problems = saving.with_kinds(state["problems"], {state["name"]: ()})
        vars(self).update(state, problems=problems)


def profile(
    fit: Fit,
    name: str,
    *,
    level: float = 0.999,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Profile:
    """Refit with a fixed effect, or a reported function of fixed effects, held at a run of values.

    Args:
        name: One element, as a table names it: "r", "z[0,1]" or "z[adult,1990]".
        level: The profile goes far enough for intervals up to this level.
    """
    model, flat = at_estimates(fit, "profile")
    solution, place = details_of(fit).opened()[1], _place(model, name)
    reach = max(normal_quantile(level), normal_quantile(0.95))
    path = Path(model.joint, model.reports, model.parameters, solution, place, reach)
    with Workers(path, executor, progress, ("Profiling", 2, "sides")) as workers:
        sides: list[Side] = [outcome.result() for outcome in workers.map(follow_side, [-1.0, 1.0])]
    stops = [*sides[0].stops[:0:-1], *sides[1].stops]
    values, nll, slopes = np.array([stop[:3] for stop in stops]).T
    columns = np.column_stack([values, nll, 2 * (nll - nll.min())])
    table = data_frame(columns, list(range(len(nll))), ["value", "nll", "deviance"])

    problems, better, best = [], None, stops[int(np.argmin(nll))]
    if best.nll < fit.nll - _BETTER:
        named = model.parameters.unflatten(np.append(best.theta, flat[len(best.theta) :]))
        better = {each: named[each] for each in model.parameters.fixed}
        sentence = (
            f"The profile found a better optimum than the fit: {best.nll:.4f} against "
            f"{fit.nll:.4f}, with {name} at {best.value:.6g}. Call model.fit(start=profile.better)."
        )
        problems.append(Problem(sentence, "better_optimum", [name]))
    for word, side in zip(("below", "above"), sides, strict=True):
        last = side.stops[-1]
        if 2 * (last.nll - best.nll) <= normal_quantile(0.95) ** 2:
            sentence = (
                f"The 95% interval of {name} is open {word}: the profile {side.end.value} "
                f"{last.value:.6g}, having risen by only {last.nll - best.nll:.3g}."
            )
            problems.append(Problem(sentence, "open_interval", [name]))
    if problems:
        warn("\n".join(problems))
    ends = [(side.end, side.limit) for side in sides]
    own = slopes, ends, str(fit.integral) if fit.integral.points else ""
    return Profile(name, float(solution.values[place]), table, problems, better, *own)


def _place(model: Compiled, row: str) -> int:
    """Where the quantity stands among a solution's values."""
    (name, index), parameters, reports = find_row(row, model.axes), model.parameters, model.reports
    if name in parameters.slots:
        place = int(parameters.slots[name].flat[index])
        constant, random = place == FROZEN, name in parameters.random
    else:
        places = model.split_reports(np.arange(len(reports.outputs.node)))
        place = int(np.ravel(places[name])[index])
        node, place = reports.outputs.node[place], place + parameters.size
        constant = node < reports.fixed.start
        random = reports.random.start <= node < reports.random.stop or node >= reports.stages[VALUE]
    if constant:
        raise ModelError(f"{row} is frozen, or depends on no free parameter, so it has no profile.")
    if random:
        raise ModelError(
            f"{row} depends on random effects, which are integrated out, so it has no profile.\n"
            "Use its standard error, or rl.sample."
        )
    return place
