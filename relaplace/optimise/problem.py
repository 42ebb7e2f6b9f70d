"""What the optimiser is given.

The objective is a negative log-likelihood, so its own curvature gives a unit that no choice of
scale can change: the standard error. Steps and tolerances throughout are in that unit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

TIGHT = 1e-10


class Objective(Protocol):
    def evaluate(self, theta: Floats, tolerance: float) -> tuple[float, Floats]:
        """The value and gradient, to about `tolerance` standard errors; infinity on failure."""

    def accept(self) -> None:
        """Later points will be near the last one."""


class Point(NamedTuple):
    x: Floats
    value: float
    gradient: Floats

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value)


@dataclass(frozen=True)
class Problem:
    objective: Objective
    lower: Floats
    upper: Floats
    exact: bool = False  # the gradient is cheap and good to rounding, so differences can be central

    def at(self, x: Floats, tolerance: float = TIGHT) -> Point:
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        return Point(x, *self.objective.evaluate(x, tolerance))

    def settle(self, x: Floats) -> Point:
        """Evaluate tightly, and stay."""
        point = self.at(x)
        if point.finite:
            self.objective.accept()
        return point

    def holds(self, x: Floats) -> bool:
        return bool((x >= self.lower).all() and (x <= self.upper).all())

    def change(self, point: Point, move: Floats) -> Floats | None:
        """The gradient's change over a short move: None if out of bounds, and NaN on failure."""
        x = point.x + move
        return (
            self.objective.evaluate(x, 100 * TIGHT)[1] - point.gradient if self.holds(x) else None
        )

    def pressed(self, point: Point) -> Flags:
        """Which parameters the gradient holds against a bound, or have no room to move."""
        low, high = point.x <= self.lower, point.x >= self.upper
        return (low & (point.gradient > 0)) | (high & (point.gradient < 0)) | (low & high)


def typical(x: Floats) -> Floats:
    """A size for each parameter, for when nothing better is known."""
    return np.maximum(np.abs(x), 1.0)
