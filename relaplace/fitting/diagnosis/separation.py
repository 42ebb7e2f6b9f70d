"""Separation: coefficients run away while the costs of their observations go to zero."""

import math
from typing import NamedTuple

import numpy as np

from relaplace import dist
from relaplace.definition.compiled import Compiled
from relaplace.definition.statements import Term
from relaplace.fitting.diagnosis.limits import line_of, statements_at
from relaplace.fitting.diagnosis.verdict import stated
from relaplace.support.problems import Problem
from relaplace.support.types import Floats
from relaplace.tape.runtime.probe import summands

_CERTAIN = 1e-4  # a cost below which an outcome is as good as certain
_FALLEN = 1e-2  # of what it was where the coefficients still mattered


class Separation(NamedTuple):
    """Of the observations under one name, or of terms in bare arithmetic if that is empty."""

    name: str = ""
    line: str = ""
    certain: int = 0
    total: int = 0

    def problem(self, names: list[str]) -> Problem:
        share = "all" if self.certain == self.total else f"{self.certain:,} of the"
        outcomes = f"{share} {self.total:,} values of {self.name}"
        outcomes += self.line and f", at {self.line},"
        return stated(
            "separation",
            names,
            "{|Each of }{} runs away, so there is no finite estimate. This is separation: the "
            "model can make {*} certain, as for a level with only successes or a year with no "
            "catch. Pool or drop that level, or give {it|them} a prior.",
            outcomes if self.name else "some of the outcomes",
        )


def separation(model: Compiled, near: Floats, far: Floats) -> Separation | None:
    """Whether outcomes become certain on the way from `near` to `far`."""
    runs = [statements_at(model, flat) for flat in (near, far)]
    before, after = (each.observed for each in runs)
    for name in before.keys() & after.keys():
        old, new = ([_costs(term) for term in terms[name]] for terms in (before, after))
        for term, was, now in zip(after[name], old, new, strict=False):
            if ((now < _CERTAIN) & (now < _FALLEN * was) & (was > _CERTAIN)).any():
                costs = np.concatenate(new)
                certain, count = np.sum(costs < _CERTAIN), np.sum(~np.isnan(costs))
                return Separation(name, line_of(term), int(certain), int(count))
    old_cost, new_cost = (math.fsum(term.cost for term in each.terms) for each in runs)
    return Separation() if _terms_vanish(model, near, far, old_cost - new_cost) else None


def _costs(term: Term) -> Floats:
    """Minus the log probability of each outcome. A density has no ceiling, so it counts as far."""
    values, distribution = np.asarray(term.values), term.distribution
    if isinstance(distribution, dist.Multinomial | dist.DirichletMultinomial):
        # The outcome is that a category is empty.
        weights = distribution.parameter_arrays()[0]
        expected = weights / weights.sum(-1, keepdims=True) * values.sum(-1, keepdims=True)
        costs = np.where((values == 0) & (expected > 0), expected, np.inf)
    elif distribution.discrete or (atoms := getattr(distribution, "atoms", list[Floats])()):
        is_atom = distribution.discrete or np.any([values == x for x in atoms], axis=0)
        costs = np.where(is_atom, -distribution.logpdf(values), np.inf)
        if isinstance(distribution, dist.Hurdle):  # To clear it is an outcome too.
            costs = np.where(values != 0, np.minimum(costs, -np.log1p(-distribution.p)), costs)
    else:
        costs = np.full(values.shape, np.inf)
    return np.where(np.isnan(values), np.nan, costs).ravel()


def _terms_vanish(model: Compiled, near: Floats, far: Floats, explained: float) -> bool:
    """The same, read from the record: each term that moves either vanishes, or is a straight line.

    Those lines cancel, as the two parts of log(1 + eˣ) − x do. `explained` is how much of the fall
    in their sum is that of statements, which have been read already.
    """
    shares = 0.0, 0.05, 0.1, 1.0
    points = (far + share * (near - far) for share in shares)
    program = model.joint.program.spelled_out()
    end, close, closer, start = (summands(program, point) for point in points)
    change, slope = np.abs(start - end), np.abs(close - end)
    if not (start.sum() - end.sum() - explained > 0.01 and slope.any()):
        return False
    if abs(closer.sum() - end.sum()) > 1e-3:
        return False
    straight = np.abs(end - 2 * close + closer) < 1e-3 * slope
    vanishing = np.abs(end) < _FALLEN * np.abs(start)
    return bool((straight | vanishing)[change > 1e-3].all())
