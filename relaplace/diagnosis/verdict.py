"""What a diagnosis starts from, and what it comes to."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from relaplace.compiled import Compiled
from relaplace.laplace import Marginal
from relaplace.optimise import Optimum
from relaplace.parameters import Floats
from relaplace.problems import listed


class Ending(NamedTuple):
    """How a search ended. `marginal` stands at the optimum, and must be left there."""

    model: Compiled
    marginal: Marginal
    start: Floats
    optimum: Optimum
    unused: np.ndarray
    other_mode: float | None  # the objective at another mode of the random effects

    @property
    def travel(self) -> Floats:
        """How far each fixed effect went: in its own size, or in e-folds of its gap to a bound."""
        x, parameters = self.optimum.point.x, self.model.parameters
        closing = [np.log((self.start - b) / (x - b)) for b in (parameters.lower, parameters.upper)]
        closing = list(np.nan_to_num(closing, posinf=0.0, neginf=0.0))
        return np.max(
            [np.abs(x - self.start) / np.maximum(np.abs(self.start), 1), *closing], axis=0
        )


@dataclass
class Verdict:
    without_error: np.ndarray  # the fixed effects whose standard errors would mean nothing
    problems: list[str] = field(default_factory=list)
    converged: bool = True
    at_minimum: bool = True

    def add(self, problem: str, *, fatal: bool = False) -> None:
        self.problems.append(problem)
        self.converged &= not fatal

    def fail(self, problem: str) -> None:
        """The search found no minimum, so there are no standard errors at all."""
        self.add(problem, fatal=True)
        self.at_minimum = False


def named(model: Compiled, chosen: np.ndarray, offset: int = 0) -> str:
    """The free values that a mask picks, counted from `offset`."""
    slots = np.flatnonzero(chosen)
    return listed((model.slot_name(offset + slot) for slot in slots[:12]), len(slots))
