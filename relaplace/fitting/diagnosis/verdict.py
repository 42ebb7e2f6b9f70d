"""What a diagnosis starts from, and what it comes to."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.laplace import Marginal
from relaplace.optimise import Optimum
from relaplace.support.problems import Kind, Problem, listed
from relaplace.support.types import Bools, Floats


class Ending(NamedTuple):
    """How a search ended. `marginal` is at the optimum, and must be left there."""

    model: Compiled
    marginal: Marginal
    start: Floats
    optimum: Optimum
    unused: Bools  # the fixed effects that it never reads, or that random effects stand in for
    other_mode: float | None  # the objective at another mode of the random effects

    @property
    def estimates(self) -> Floats:
        """The fixed effects, and then the random ones."""
        return np.append(self.optimum.point.x, self.marginal.inner.u)

    @property
    def travel(self) -> Floats:
        """How far each fixed effect went: in its own size, or in e-folds of its gap to a bound."""
        x, parameters = self.optimum.point.x, self.model.parameters
        closing = [np.log((self.start - b) / (x - b)) for b in (parameters.lower, parameters.upper)]
        closing = list(np.nan_to_num(closing, posinf=0.0, neginf=0.0))
        distance = np.abs(x - self.start) / np.maximum(np.abs(self.start), 1)
        return np.max([distance, *closing], axis=0)

    def beside(self) -> Marginal:
        """A second workspace, for points near the estimates."""
        marginal = Marginal(self.model.joint)
        marginal.anchor = self.marginal.inner.u
        return marginal


def moved(model: Compiled, chosen: Bools, offset: int = 0) -> Bools:
    """Of all the free values, those that some coordinates move. `chosen` begins at `offset`."""
    whole = np.zeros(model.parameters.size, np.bool_)
    whole[offset : offset + len(chosen)] = chosen
    return model.parameters.basis.moved_by(whole)


def rows(model: Compiled, chosen: Bools, offset: int = 0) -> list[str]:
    """The names of those."""
    return [model.slot_name(int(slot)) for slot in np.flatnonzero(moved(model, chosen, offset))]


def named(model: Compiled, chosen: Bools, offset: int = 0) -> str:
    return listed(rows(model, chosen, offset))


def stated(kind: Kind, names: list[str], sentence: str, detail: str = "") -> Problem:
    """In the sentence, {} is the names, {is|are} agrees with them, and {*} is the detail."""

    def filled(field: re.Match[str]) -> str:
        agreeing = field[1].split("|")[-1 if len(names) > 1 else 0]
        return {"": listed(names), "*": detail}.get(field[1], agreeing)

    return Problem(re.sub(r"\{(.*?)\}", filled, sentence), kind, names)


@dataclass
class Verdict:
    without_error: Bools  # the fixed effects whose standard errors would mean nothing
    problems: list[Problem] = field(default_factory=list)
    converged: bool = True
    at_minimum: bool = True
    moot: list[Floats] = field(default_factory=list)  # moves that nothing with an error follows
    saturated: list[int] = field(default_factory=list)  # the flats that are correlations' limits

    def add(self, problem: Problem, *, fatal: bool = False) -> None:
        self.problems.append(problem)
        self.converged &= not fatal

    def fail(self, problem: Problem) -> None:
        """The search found no minimum, so there are no standard errors at all."""
        self.add(problem, fatal=True)
        self.at_minimum = False
