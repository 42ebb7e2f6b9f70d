"""The marginal negative log-likelihood L(θ) and its exact gradient.

With û(θ) the mode of f over m random effects, H = f_uu there, and S = H⁻¹ held constant:

    L  = f + ½ log det H − (m/2) log 2π
    w  = ∇ (f + ½ Σᵢⱼ Sᵢⱼ Hᵢⱼ)
    ∇L = w_θ − f_θu H⁻¹ w_u

f_u would be zero at the exact mode. Keeping it in w corrects both for what is left of the search.
A better integral adds to L a function C of θ, û and H, and so adds its derivatives to w.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relaplace.laplace import fused
from relaplace.laplace.beyond.nodes import Nodes
from relaplace.laplace.fused import is_believable
from relaplace.laplace.inner import Inner, InnerError
from relaplace.laplace.joint import Joint
from relaplace.support.cores import side_by_side
from relaplace.support.types import Floats

TIGHT = 1e-10
_SAME_MODE = 0.3  # standard deviations
_SHARED = 40_000  # terms over all the points, from which a second thread repays its start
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
        own = joint.integrator
        self.nodes = Nodes(own, joint.program, self.factor) if own else None
        self.anchor: Floats | None = None
        self.accepted = math.nan  # L there
        self.failure: InnerError | None = None  # of the last evaluation
        self.noise = 0.0  # how far rounding moves L, as of the last gradient
        self._gradients, self._theta, self._beyond = 0, np.empty(0), 0.0
        self._twin: Marginal | None = None
        self._tick = tick

    def accept(self) -> None:
        self.anchor, self.accepted = self.inner.u, self.last

    @property
    def last(self) -> float:
        """L, at the last mode that was found."""
        return self.inner.laplace + self._beyond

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
        self._begin(theta)
        with np.errstate(all="ignore"):
            self.replay.set_fixed(theta)
            return self._search(None if cold else self.anchor, tolerance, self.inner.minimise)

    def _begin(self, theta: Floats) -> None:
        if self._tick:
            self._tick(self)
        self.failure, self.noise, self._theta = None, 0.0, theta

    def _search(self, near: Floats | None, tolerance: float, search: Callable[..., None]) -> float:
        """From a point that is near the mode, if there is one, and failing that from the start."""
        attempts = [] if near is None else [(search, near, True)]
        for own, start, warm in [*attempts, (self.inner.minimise, self.joint.start, False)]:
            try:
                own(start, tolerance, warm=warm)
            except InnerError as failure:
                self.failure = self.failure or failure.with_traceback(None)
            else:
                self.failure = None
                return self.integral(self._theta)
        return math.inf

    def integral(self, theta: Floats) -> float:
        """L, once the mode is found."""
        if self.nodes:
            self._beyond = self.nodes.correction(theta, self.inner.u)
            if self._beyond == math.inf:
                self.failure = InnerError("the objective is not finite at the integral's nodes")
        return self.last

    def gradient(self, extra: float = 0.0, shares: Floats | None = None) -> tuple[Floats, float]:
        """∇L after a `value` that succeeded, and the change in L that a further step would make.

        `shares` take the place of the nodes' own.
        """
        self._gradients += 1
        with np.errstate(all="ignore"):
            if not len(self.joint.start):
                self.replay.pull(outputs=_UNIT)
                return self.replay.pull_fixed(), 0.0
            weights, bend = self.factor.inverse_entries(), 0.5 * self.inner.decrement**2
            self.noise = 1e-16 * float(weights[self.joint.diagonal] @ self.inner.diagonal)
            weights *= (1 + extra) * self.joint.halves if extra else self.joint.halves
            if beyond := self.nodes and self.nodes.slopes(shares):
                weights += 2 * self.joint.halves * beyond.hessian
            slope = self.replay.pull(outputs=_UNIT, hessian=weights)
            if beyond:  # Such an integral hardly depends on where it is centred.
                slope, bend = slope + beyond.mode, 0.0
            self.replay.pull(gradient=-self.factor.solve(slope))
            gradient, correction = self.replay.pull_fixed(), float(slope @ self.inner.step) + bend
            return (gradient + beyond.fixed if beyond else gradient), correction

    def evaluate(
        self, theta: Floats, tolerance: float = TIGHT, extra: float = 0.0
    ) -> tuple[float, Floats]:
        """L and ∇L, or infinity and NaN. `extra` adds that share of ½ log det H once more."""
        if self.inner.fused and self.anchor is not None and not self.nodes:
            value, found = self._in_kernel(np.array(theta, float), self.anchor, tolerance, extra)
        elif not (len(self.joint.start) or self.joint.program.calls):
            value, found = self._in_one_sweep(theta)
        else:
            value, found = self.value(theta, tolerance), None
        if value < math.inf:
            gradient, correction = found or self.gradient(extra)
            if is_believable(correction, self.inner.decrement) and np.isfinite(gradient).all():
                # Terms that cancel, as two values of log Γ do at a huge size, are noisy too.
                rounding = 1e-16 * math.sqrt(self.replay.sensitivity)
                self.noise += rounding * (rounding > 1e-12 * abs(value))
                return value + correction + 0.5 * extra * self.inner.log_determinant, gradient
        return math.inf, np.full(len(theta), np.nan)

    def _in_one_sweep(self, theta: Floats) -> tuple[float, Any]:
        """With no random effects the gradient comes first, as it finds the value on its way."""
        self._begin(theta)
        with np.errstate(all="ignore"):
            self.replay.set_fixed(theta)
            found = self.gradient()
            return self._search(None, TIGHT, self.inner.minimise), found

    def _in_kernel(
        self, theta: Floats, start: Floats, tolerance: float, extra: float
    ) -> tuple[float, Any]:
        """What `value` gives, and what `gradient` does too if the kernel got that far."""
        inner: Any = self.inner
        gradient, is_whole = np.empty(len(theta)), not self.joint.program.makes_calls
        wanted = fused.WARM + fused.SLOPE + fused.FIXED * is_whole
        self._begin(theta)
        if not is_whole:
            self.replay.at(np.append(theta, start))
        if not inner.in_kernel(start, tolerance, wanted, theta, extra, gradient):
            with np.errstate(all="ignore"):
                return self._search(inner.u, tolerance, inner.resume), None
        self._gradients += 1
        correction, self.noise = inner.fused.numbers[fused.CORRECTION : fused.NOISE + 1].tolist()
        if not is_whole:
            with np.errstate(all="ignore"):
                gradient = self.replay.pull_fixed()
        return inner.laplace, (gradient, correction)

    def gradients(self, thetas: Floats, tolerance: float) -> Floats:
        """∇L at several points near the anchor, if a kernel can take them all. Else NaN."""
        found, joint = np.full(thetas.shape, np.nan), self.joint
        is_whole = self.inner.fused and not (self.nodes or joint.program.makes_calls)
        if not is_whole or self.anchor is None or not found.size:
            return found
        self._begin(np.empty(0))
        searches, half = [self.inner], len(thetas)
        if len(thetas) > 1 and len(thetas) * joint.cost > _SHARED:
            self._twin, half = self._twin or Marginal(joint), (len(thetas) + 1) // 2
            self._twin.inner.copy_factor(self.inner)
            searches.append(self._twin.inner)

        wanted, start = fused.WARM + fused.SLOPE + fused.FIXED, self.anchor
        tasks = [
            functools.partial(
                inner.in_kernel,
                start,
                tolerance,
                wanted,
                thetas[rows].ravel(),
                0.0,
                found[rows].ravel(),
            )
            for inner, rows in zip(searches, (slice(half), slice(half, None)), strict=False)
        ]
        side_by_side(*tasks) if tasks[1:] else tasks[0]()
        self._gradients += int(np.isfinite(found[:, 0]).sum())
        return found

    def other_mode(self, theta: Floats) -> Mode | None:
        """The mode that a cold search finds, if it is not the one where this one is, at θ."""
        program, here = self.joint.program, self.inner.u
        weights = 2 * self.joint.halves * self.replay.hessian()

        def is_near(u: Floats) -> bool:
            gap = u - here
            return bool(weights @ (gap[program.rows] * gap[program.columns]) < _SAME_MODE**2)

        other = self._twin or Marginal(self.joint)
        search = other.inner
        search.replay.set_fixed(theta)
        try:
            search.minimise(self.joint.start, 1e-6, warm=False, until=is_near)
        except InnerError:
            return None
        if is_near(search.u + search.step):
            return None
        return Mode(search.u, search.value, other.integral(theta))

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
