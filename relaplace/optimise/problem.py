"""What the optimiser is given.

The objective is a negative log-likelihood, so its own curvature gives a unit that no choice of
scale can change: the standard error. Steps and tolerances throughout are in that unit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from relaplace.support.cores import in_background
from relaplace.support.types import Bools, Floats, Indices

Result = TypeVar("Result")

TIGHT = 1e-10
NOISIEST = 1e-4  # the most rounding error in the objective that a search will walk into


class Objective(Protocol):
    @property
    def noise(self) -> float:
        """The rounding error of the last value, where that is more than the usual."""

    def evaluate(self, theta: Floats, tolerance: float, /) -> tuple[float, Floats]:
        """The value and gradient, to about `tolerance` standard errors; infinity on failure."""

    def accept(self) -> None:
        """Later points will be near the last one."""

    def twin(self) -> "Objective | None":
        """A copy that another thread can use meanwhile, if there is any gain in that."""


class Block(Protocol):
    """A part of the Hessian that is known nearly, and far more cheaply than by differences."""

    places: Indices  # of its parameters
    is_exact: bool

    def at(self, theta: Floats, *, closely: bool = False) -> Floats | None: ...


class Point(NamedTuple):
    x: Floats
    value: float
    gradient: Floats
    tolerance: float = TIGHT
    noise: float = 0.0

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value)

    @property
    def gain(self) -> float:
        """The least fall in the objective from here that is real, and worth having."""
        return 1e-6 + 10 * self.noise + 1e-12 * abs(self.value)


@dataclass(frozen=True)
class Problem:
    """The search may draw `lower` and `upper` in, to keep out of rounding noise."""

    objective: Objective
    lower: Floats
    upper: Floats
    exact: bool = False  # the gradient is cheap and good to rounding, so differences can be central
    costly: bool = False  # an evaluation takes long enough that a few of them matter
    block: Block | None = None

    def at(self, x: Floats, tolerance: float = TIGHT) -> Point:
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        return Point(x, *self.objective.evaluate(x, tolerance), tolerance, self.objective.noise)

    def known(self, point: Point, *, closely: bool = False) -> Floats:
        """The Hessian, with NaN in the rows and columns that are not known without differences."""
        hessian = np.full((len(point.x),) * 2, np.nan)
        found = self.block.at(point.x, closely=closely) if self.block else None
        if self.block and found is not None and np.abs(found).max() < 1e150:
            hessian[np.ix_(self.block.places, self.block.places)] = found
        return hessian

    def unfenced(self) -> "Problem":
        """A copy with bounds of its own to draw in."""
        return replace(self, lower=self.lower.copy(), upper=self.upper.copy())

    def settle(self, x: Floats) -> Point:
        """Evaluate tightly, and stay."""
        point = self.at(x)
        if point.finite:
            self.objective.accept()
        return point

    def each(self, task: Callable[["Problem", int], Result], count: int) -> list[Result]:
        """Independent tasks near one point. Their split is fixed, so that the results are too."""
        if count < 2 or (twin := self.objective.twin()) is None:
            return [task(self, k) for k in range(count)]
        other, half, waiting = replace(self, objective=twin), (count + 1) // 2, True
        second = in_background(lambda: [task(other, k) for k in range(half, count) if waiting])
        try:
            return [task(self, k) for k in range(half)] + second.result()
        finally:
            waiting = False

    def holds(self, x: Floats) -> bool:
        return bool((x >= self.lower).all() and (x <= self.upper).all())

    def change(self, point: Point, move: Floats) -> Floats | None:
        """The gradient's change over a short move: None if out of bounds, and NaN on failure."""
        x = point.x + move
        return (
            self.objective.evaluate(x, 100 * TIGHT)[1] - point.gradient if self.holds(x) else None
        )

    def changes(self, point: Point, moves: Floats) -> Floats:
        """The same for each row, where the objective can take many at once. Otherwise NaN."""
        found, x = np.full(moves.shape, np.nan), point.x + moves
        if gradients := getattr(self.objective, "gradients", None):
            inside = ((x >= self.lower) & (x <= self.upper)).all(axis=1)
            found[inside] = gradients(x[inside], 100 * TIGHT) - point.gradient
        return found

    def pressed(self, point: Point) -> Bools:
        """Which parameters the gradient holds against a bound, or have no room to move."""
        low, high = point.x <= self.lower, point.x >= self.upper
        return (low & (point.gradient > 0)) | (high & (point.gradient < 0)) | (low & high)


def typical(x: Floats) -> Floats:
    """A size for each parameter, for when nothing better is known."""
    return np.maximum(np.abs(x), 1.0)


def above_noise(step: float, point: Point) -> float:
    """A step for a difference, in standard errors, lengthened as rounding error requires."""
    longest = max(0.03, 20 * math.sqrt(min(point.noise, NOISIEST)))
    return min(max(step, 1e4 * point.noise), longest)
