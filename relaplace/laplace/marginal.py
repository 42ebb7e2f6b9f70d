"""The marginal negative log-likelihood L(θ) and its exact gradient.

With û(θ) the mode of f over m random effects, H = f_uu there, and S = H⁻¹ held constant:

    L  = f + ½ log det H − (m/2) log 2π
    w  = ∇ (f + ½ Σᵢⱼ Sᵢⱼ Hᵢⱼ)
    ∇L = w_θ − f_θu H⁻¹ w_u

f_u would be zero at the exact mode. Keeping it in w corrects both for what is left of the search.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relaplace.laplace.inner import Inner, InnerError
from relaplace.laplace.joint import Joint
from relaplace.support.types import Floats

TIGHT = 1e-10
_SAME_MODE = 0.3  # standard deviations
_SKEW = 1e4  # the most that ½ log det H may change over a standard deviation
_UNIT = np.ones(1)


class Mode(NamedTuple):
    u: Floats
    value: float  # of f
    marginal: float


class Marginal:
    """One thread's evaluations of L. Each begins from the mode that was last accepted, if any."""

    def __init__(self, joint: Joint, tick: "Callable[[Marginal], None] | None" = None) -> None:
        self.joint, self.inner = joint, Inner(joint)
        self.replay, self.factor = self.inner.replay, self.inner.factor
        self.anchor: Floats | None = None
        self.accepted = math.nan  # L there
        self.failure: InnerError | None = None  # of the last evaluation
        self.noise = 0.0  # how far rounding moves L, as of the last gradient
        self._gradients, self._theta = 0, np.empty(0)
        self._twin: Marginal | None = None
        self._tick = tick

    def accept(self) -> None:
        self.anchor, self.accepted = self.inner.u, self.inner.laplace

    def is_at(self, theta: Floats) -> bool:
        """Whether the last evaluation was there, and found a mode."""
        return self.failure is None and np.array_equal(theta, self._theta)

    def twin(self) -> "Marginal | None":
        """A second workspace in the same state, for another thread, if that is worth having."""
        if self.joint.suits_two_threads:
            self._twin = self._twin or Marginal(self.joint)
            self._twin.anchor = self.anchor
            self._twin.inner.copy_factor(self.inner)
        return self._twin

    @property
    def evaluations(self) -> int:
        """How many gradients have been taken."""
        return self._gradients + (self._twin.evaluations if self._twin else 0)

    def value(self, theta: Floats, tolerance: float = TIGHT, *, cold: bool = False) -> float:
        """L, or infinity if no mode is found. A failure leaves the warm start as it was."""
        if self._tick:
            self._tick(self)
        self.failure, self.noise, self._theta = None, 0.0, theta
        with np.errstate(all="ignore"):
            self.replay.set_fixed(theta)
            starts = [] if cold or self.anchor is None else [(self.anchor, True)]
            for start, warm in [*starts, (self.joint.start, False)]:
                try:
                    self.inner.minimise(start, tolerance, warm=warm)
                except InnerError as failure:
                    self.failure = self.failure or failure.with_traceback(None)
                else:
                    self.failure = None
                    return self.inner.laplace
        return math.inf

    def gradient(self, extra: float = 0.0) -> tuple[Floats, float]:
        """∇L after a `value` that succeeded, and the change in L that a further step would make."""
        self._gradients += 1
        with np.errstate(all="ignore"):
            if not len(self.joint.start):
                self.replay.pull(outputs=_UNIT)
                return self.replay.pull_fixed(), 0.0
            weights = self.factor.inverse_entries()
            self.noise = 1e-16 * float(weights[self.joint.diagonal] @ self.inner.diagonal)
            weights *= (1 + extra) * self.joint.halves if extra else self.joint.halves
            slope = self.replay.pull(outputs=_UNIT, hessian=weights)
            self.replay.pull(gradient=-self.factor.solve(slope))
            correction = float(slope @ self.inner.step) + 0.5 * self.inner.decrement**2
            return self.replay.pull_fixed(), correction

    def evaluate(
        self, theta: Floats, tolerance: float = TIGHT, extra: float = 0.0
    ) -> tuple[float, Floats]:
        """L and ∇L, or infinity and NaN. `extra` adds that share of ½ log det H once more."""
        value = self.value(theta, tolerance)
        if value < math.inf:
            gradient, correction = self.gradient(extra)
            # If so short a step would change L so much, H is changing too fast to mean anything.
            allowed = _SKEW * self.inner.decrement + self.inner.decrement**2 + 1e-6
            if abs(correction) <= allowed and np.isfinite(gradient).all():
                # Terms that cancel, as two values of log Γ do at a huge size, are noisy too.
                rounding = 1e-16 * math.sqrt(self.replay.sensitivity[0])
                self.noise += rounding * (rounding > 1e-12 * abs(value))
                return value + correction + 0.5 * extra * self.inner.log_determinant, gradient
        return math.inf, np.full(len(theta), np.nan)

    def other_mode(self, theta: Floats) -> Mode | None:
        """The mode that a cold search finds, if it is not the one where this one is, at θ."""
        program, here = self.joint.program, self.inner.u
        weights = 2 * self.joint.halves * self.replay.hessian()

        def is_near(u: Floats) -> bool:
            gap = u - here
            return bool(weights @ (gap[program.rows] * gap[program.columns]) < _SAME_MODE**2)

        search = (self._twin or Marginal(self.joint)).inner
        search.replay.set_fixed(theta)
        try:
            search.minimise(self.joint.start, 1e-6, warm=False, until=is_near)
        except InnerError:
            return None
        if is_near(search.u + search.step):
            return None
        return Mode(search.u, search.value, search.laplace)

    def mean_shift(self) -> Floats:
        """From the random effects' mode to their mean, to first order: −H⁻¹ ∇(½ log det H)."""
        weights = self.factor.inverse_entries() * self.joint.halves
        slope = self.replay.pull(hessian=weights)
        self.replay.pull_fixed()  # so that the next gradient begins from nothing
        return -self.factor.solve(slope)

    def mode_slope(self, direction: Floats) -> Floats:
        """(dû/dθ) · direction = −H⁻¹ f_uθ · direction, at the last point."""
        if not len(self.joint.start):
            return np.empty(0)
        return -self.factor.solve(self.replay.push(direction, 0.0, gradient=True))
