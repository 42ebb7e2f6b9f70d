"""Look for other optima, by refitting from scattered starts."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.function import outputs_at
from relaplace.fit import Fit
from relaplace.fit.result import assemble
from relaplace.fitting import Solution, solve
from relaplace.inference.arguments import count, opened, seeds
from relaplace.inference.tabled import Tabled, failure_of, warn_of
from relaplace.support.errors import ModelError
from relaplace.support.types import DataFrame, Floats
from relaplace.support.workers import Workers

_SAME = 1e-3  # objectives this close are of one optimum


@dataclass(frozen=True, repr=False, eq=False)
class Jitter(Tabled):
    """Refits from scattered starts.

    Attributes:
        table: For each start, the `nll` reached, its `difference` from the fit's, the largest
            `shift` of a fixed effect in standard errors, whether it `converged`, and any `problem`.
        best: The fit with the lowest objective, which is the original unless one was better.
        ok: Whether none was.
    """

    table: DataFrame
    best: Fit
    ok: bool

    def _headline(self) -> str:
        same = (self.table["difference"].abs() <= _SAME).sum()
        head = f"{same} of {len(self.table)} scattered starts reached the fit's optimum"
        if self.ok:
            return f"{head}, and none a better one."
        return f"{head}. A better optimum was found, {self.best.nll:.4f}: use `best`."


def jitter(
    fit: Fit,
    starts: int = 20,
    seed: Any = None,
    *,
    scale: float = 1.0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Jitter:
    """Refit from starts scattered about the estimates, and warn if one ends lower.

    The scatter's sd is `scale` times the largest of four standard errors, half the estimate, and
    its distance from the model's own start.
    """
    import pandas as pd

    model, solution = opened(fit, "jitter")
    streams, n = seeds(seed, count("starts", starts)), model.parameters.n_fixed
    if not isinstance(scale, int | float) or not 0 < scale < math.inf:
        raise ModelError(f"scale must be a positive number, and not {scale!r}.")
    own, se = model.parameters.start[:n], solution.errors[:n]
    # An estimate with no standard error may have run far off.
    centre = np.where(np.isnan(se), own, solution.values[:n])
    sd = scale * np.max([4 * np.nan_to_num(se, nan=0.25), abs(centre) / 2, abs(centre - own)], 0)
    with Workers((model, centre, sd), executor, progress, ("Refitting", starts, "fits")) as workers:
        outcomes = workers.map(_refit, streams)

    rows, best = [], solution
    for outcome in outcomes:
        if problem := failure_of(outcome):
            rows.append((math.nan, math.nan, math.nan, False, problem))
            continue
        found = outcome.result()
        with np.errstate(all="ignore"):
            shifts = np.abs(found.values[:n] - solution.values[:n]) / se
        problem = " ".join(found.problems)
        shift = np.fmax.reduce(shifts, initial=np.nan)
        rows.append((found.nll, found.nll - fit.nll, shift, found.converged, problem))
        if found.at_minimum and (found.nll < best.nll - _SAME or not best.at_minimum):
            best = found
    table = pd.DataFrame(rows, columns=["nll", "difference", "shift", "converged", "problem"])
    result = Jitter(
        table, fit if best is solution else assemble(model, best, fit.model), best is solution
    )
    if not result.ok:
        warn_of(result)
    return result


def _refit(shared: tuple[Compiled, Floats, Floats], seed: np.random.SeedSequence) -> Solution:
    """A start is drawn in until it is within the bounds, and the objective there is finite."""
    (model, centre, sd), rng = shared, np.random.default_rng(seed)
    lower, upper, move = model.parameters.lower, model.parameters.upper, rng.normal(0.0, sd)
    room = np.where(move < 0, centre - lower, upper - centre) * rng.uniform(0.3, 0.95, len(sd))
    move = np.clip(move, -room, room)
    for _ in range(8):
        start = np.append(centre + move, model.joint.start)
        if math.isfinite(outputs_at(model.joint.program, start)[0]):
            break
        move /= 2
    return solve(model, start)
