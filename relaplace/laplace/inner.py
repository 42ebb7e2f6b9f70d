"""The inner problem: minimise f over the random effects, by damped Newton steps.

Progress is measured by the Newton decrement λ = √(gᵀ H⁻¹ g), the distance to the mode in standard
deviations, which does not depend on how the random effects are scaled.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from relaplace.laplace import fused
from relaplace.laplace.fused import CONTRACTION, NEAR, SINGULAR, STABLE, VAGUE
from relaplace.laplace.joint import Joint
from relaplace.sparse import Factor
from relaplace.support.jit import call_directly
from relaplace.support.types import Floats
from relaplace.tape.runtime.replay import Replay

_NONE = np.empty(0)

Stop = Callable[[Floats], bool] | None


class InnerError(ArithmeticError):
    """No mode was found. `index` is the random effect most to blame, if there is one."""

    def __init__(self, reason: str, index: int | None = None) -> None:
        super().__init__(reason, index)
        self.reason, self.index = reason, index


class Inner:
    """After `minimise`, the replay and the factor are both at the mode."""

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        self.replay, self.factor = Replay(joint.program), Factor(joint.analysis)
        self.u, self.value = joint.start, math.nan
        self.step = np.zeros(len(self.u))  # the Newton step that is left
        self.decrement = self.log_determinant = math.nan
        self.pivot_shares = np.ones(len(self.u))
        self.diagonal = np.empty(0)  # of the Hessian that was last factorised
        self._is_quadratic = joint.program.has_constant_hessian
        self.factored = False  # whether the factor is that of some Hessian, undamped
        self._damping = 0.0
        self._cuts = 0  # how many steps in a row have been cut very short
        self.fused = fused.fused(joint, self.replay, self.factor) if joint.is_small else None

    def minimise(
        self, start: Floats, tolerance: float, *, warm: bool, until: Stop = None, patience: int = 0
    ) -> None:
        """Find the mode at the replay's fixed effects. A cold run depends on nothing before it.

        `until` sees where each Newton step leads, and may end the search there and then.
        `patience` is the most steps to take, if that is to be fewer than usual.
        """
        if self.fused and not until:
            if self.in_kernel(start, tolerance, fused.SEARCH + fused.WARM * warm):
                return
            start = self.u
        self.resume(start, tolerance, warm=warm, until=until, patience=patience)

    def in_kernel(
        self,
        start: Floats,
        tolerance: float,
        wanted: int,
        theta: Any = _NONE,
        extra: float = 0.0,
        out: Any = _NONE,
    ) -> bool:
        """Says whether it got all the way. `fused.evaluate` has the meaning of the arguments."""
        own: Any = self.fused
        own.vectors[fused.U], own.numbers[fused.FACTORED] = start, self.factored
        is_done = call_directly(
            fused.evaluate, own, wanted, theta, float(tolerance), float(extra), out
        )
        self.adopt(inverted=is_done and wanted & fused.SLOPE > 0)
        return is_done

    def offer(self) -> None:
        """Before a kernel of another's goes on from here."""
        if self.fused:
            self.fused.numbers[fused.FACTORED] = self.factored

    def adopt(self, *, inverted: bool = False) -> None:
        """Where a kernel has left the search."""
        own: Any = self.fused
        self.u, self.step, self.diagonal, self.pivot_shares = own.vectors[: fused.SHARES + 1].copy()
        self.value, self.decrement, self.log_determinant, factored = own.numbers[
            : fused.FACTORED + 1
        ].tolist()
        self.factored = bool(factored)
        self.factor.changed(inverted=inverted)

    def resume(
        self, start: Floats, tolerance: float, *, warm: bool, until: Stop = None, patience: int = 0
    ) -> None:
        """The same search, in Python."""
        self._move(start)
        if not math.isfinite(self.value):
            raise InnerError("the objective is not finite where the search begins")
        if not len(start):
            self.decrement = self.log_determinant = 0.0
            return
        self._damping, self._cuts = 0.0, 0
        if warm and self.factored and not self._is_quadratic:
            self._follow_old_factor(tolerance)
        self._newton(tolerance, warm, until, patience or (100 if warm else 1000))

    @property
    def laplace(self) -> float:
        """The approximation to −log ∫ exp(−f) du, at a mode."""
        return self.value + 0.5 * (self.log_determinant - len(self.u) * math.log(2 * math.pi))

    def copy_factor(self, other: "Inner") -> None:
        self.factor.copy_from(other.factor)
        self.factored = other.factored

    def _move(self, u: Floats) -> float:
        self.replay.set_random(u)
        self.u, self.value = u, float(self.replay.outputs()[0])
        return self.value

    def _solve(self) -> float:
        gradient = self.replay.gradient()
        self.step = self.factor.solve(gradient)
        self.step *= -1.0
        self.decrement = math.sqrt(abs(gradient @ self.step))
        return self.decrement

    def _follow_old_factor(self, tolerance: float, previous: float = math.inf) -> None:
        """The first such step is the prediction û + (dû/dθ) δθ. None needs a Hessian."""
        while self._solve() < CONTRACTION * previous:
            if self.decrement <= tolerance and previous < math.inf:
                return
            u, value, previous = self.u, self.value, self.decrement
            if not -math.inf < self._move(u + self.step) <= value + _noise(value):
                self._move(u)
                return

    def _newton(self, tolerance: float, warm: bool, until: Stop, patience: int) -> None:
        previous, log_determinant, drifting, convex = math.inf, math.nan, 0, False
        for iteration in range(patience):
            convex = (convex and self._is_quadratic) or self._factorise()
            if not math.isfinite(decrement := self._solve()):
                raise self._not_finite("first", self.replay.gradient())
            if not convex:
                self._step_without_curvature(iteration)
                previous = math.inf
                continue
            if decrement <= tolerance or self._is_rounding(previous):
                if self._is_mode(log_determinant, warm and (iteration == 0 or tolerance > NEAR)):
                    return
                if (drifting := drifting + 1) > 4:
                    raise self._blame("the objective flattens out with no minimum")
            if until and until(self.u + self.step):
                return
            previous, log_determinant = decrement, self.log_determinant
            self._step(tolerance)
        raise self._blame("the search did not settle, so the objective may have no minimum")

    def _is_rounding(self, previous: float) -> bool:
        """Whether the step that is left is only noise, given the decrement before this one."""
        if previous / 4 < self.decrement < NEAR:
            return True
        return self.decrement < 1e-2 and bool((abs(self.step) <= 1e-15 * abs(self.u)).all())

    def _is_mode(self, log_determinant: float, is_near_known_mode: bool) -> bool:
        """λ also vanishes where there is no mode, as in exp(u) alone, but then H keeps changing."""
        if abs(self.log_determinant - log_determinant) < STABLE:
            return True
        is_trusted = is_near_known_mode and not self._is_quadratic
        return is_trusted and not np.abs(self.step).max() > VAGUE * self.decrement

    def _step(self, tolerance: float) -> None:
        """Newton's, and then any cheaper or safer ones that are called for."""
        decrement = self.decrement
        if not self._search():
            raise self._blame("the objective is not smooth, or no step lowers it")
        if self._cuts >= 4 and not self._is_quadratic:
            self._take_damped_steps()
        elif self.joint.reuses_factor and not self._is_quadratic:
            self._follow_old_factor(tolerance, decrement)

    def _step_without_curvature(self, iteration: int) -> None:
        if self._is_quadratic and iteration > 30:
            raise self._blame("the objective has no curvature along some direction")
        if self.decrement < NEAR or not self._search():
            self._leave_saddle()

    def _take_damped_steps(self) -> None:
        """Levenberg–Marquardt steps, until they are nearly Newton's.

        Where a density's tail is straight it has no curvature, so Newton's step is far too long in
        a few random effects, and cutting it short holds back all the rest.
        """
        joint, scale, damping = self.joint, np.ones(len(self.u)), 1.0
        scale[joint.used], self.factored = self.diagonal, False
        for _ in range(100):
            entries = self.replay.hessian()
            scale[joint.used] = np.maximum(scale[joint.used], entries[joint.diagonal])
            if not self.factor.factorise(entries, damping * scale):
                damping *= 16
            elif damping < 1e-6 or not NEAR < self._solve() < math.inf or not self._search():
                break
            else:
                damping *= 4 if self._cuts else 0.25
        self._cuts = 0

    def _factorise(self) -> bool:
        """Factorise H, or else H + μ D for a small μ that works. Says whether H itself did."""
        joint, entries = self.joint, self.replay.hessian()
        self.factored = False
        if self.factor.factorise(entries, joint.padding):
            pivots, self.diagonal = self.factor.pivots(), entries[joint.diagonal]
            self.pivot_shares[joint.used] = pivots[joint.used] / self.diagonal
            if self.pivot_shares.min() > SINGULAR:
                self.log_determinant, self.factored = float(np.log(pivots).sum()), True
                return True
        # D holds each row's absolute sum, so any μ over one makes the matrix diagonally dominant.
        sizes = np.abs(entries) * joint.halves
        ends = joint.program.rows, joint.program.columns
        rows, columns = (np.bincount(each, sizes, len(self.u)) for each in ends)
        if not np.isfinite(sums := np.add(rows, columns, dtype=float)).all():
            raise self._not_finite("second", sums)
        sums = np.where(sums > 0, sums, sums.max() or 1.0)
        self._damping = max(self._damping / 16, 4.0**-10 * 1.5)
        while not self.factor.factorise(entries, self._damping * sums):
            if self._damping > 1.0:
                raise self._not_finite("second", np.where(sums < sums.max(), 0.0, np.inf))
            self._damping *= 4
        return False

    def _search(self) -> bool:
        """Move along the step to a lower value. It is halved, or doubled, as the values show."""
        u, step, value, slope = self.u, self.step, self.value, self.decrement**2
        length = 1.0
        for _ in range(60):
            fall = value - self._move(u + length * step)
            if -math.inf < self.value < -1e50 or fall > 1e30 * (1.0 + abs(value)):
                self.step = step
                raise self._blame("the objective falls without limit")
            if fall >= 1e-4 * length * slope - _noise(value):
                break
            if length == 1.0 and self.decrement < 10 * NEAR and -fall < 1e-3:
                return True  # sums that cancel hide so small a fall, and the gradient will judge
            # The minimum of the parabola through what is known, kept within reason.
            shrink = 0.5 * length * slope / (length * slope - fall) if math.isfinite(fall) else 0.0
            length *= min(max(shrink, 0.1 if length > 1e-3 else 1e-3), 0.5)
            length = min(length, 1e6 * (1.0 + np.abs(u).max()) / np.abs(step).max())
        else:
            self._move(u)
            return False
        self._cuts = self._cuts + 1 if length < 0.2 else 0
        # A quadratic would fall by half the slope. More is the mark of an exponential far out.
        if length == 1.0 and fall > 0.6 * slope and slope > 1.0:
            self._extend(u, step)
        return length == 1.0 or fall > 0

    def _extend(self, u: Floats, step: Floats) -> None:
        best, lowest = self.u, self.value
        for doubling in range(1, 12):
            if not -math.inf < self._move(u + 2.0**doubling * step) < lowest:
                self._move(best)
                return
            best, lowest = self.u, self.value

    def _leave_saddle(self) -> None:
        """Inverse iteration on the damped factor finds the direction of least curvature."""
        u, lower = self.u, self.value - 1e3 * _noise(self.value)
        direction = self.factor.colour(np.random.default_rng(0).standard_normal(len(u)))
        for _ in range(20):
            direction = self.factor.solve(direction / np.abs(direction).max())
        direction /= np.abs(direction).max()
        for length in 4.0 ** -np.arange(12):
            for sign in (1.0, -1.0):
                if -math.inf < self._move(u + sign * length * direction) < lower:
                    return
        self._move(u)
        self.step = direction
        raise self._blame("the objective has no curvature along some direction")

    def _blame(self, reason: str) -> InnerError:
        return InnerError(reason, int(np.argmax(np.abs(self.step))))

    @staticmethod
    def _not_finite(order: str, derivatives: Floats) -> InnerError:
        index = int(np.argmax(np.nan_to_num(abs(derivatives), nan=np.inf)))
        return InnerError(f"a {order} derivative is not finite", index)


def _noise(value: float) -> float:
    return 1e-13 * (1.0 + abs(value))
