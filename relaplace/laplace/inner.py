"""The inner problem: the mode of f over the random effects, with the factor of H there."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from relaplace.laplace import fused, newton
from relaplace.laplace.joint import Joint
from relaplace.laplace.newton import NEAR, SINGULAR, noise
from relaplace.sparse import Factor
from relaplace.support.kernels.references import call_directly
from relaplace.support.types import Floats
from relaplace.tape.runtime.replay import Replay

_NONE = np.empty(0)
_REASONS = {
    newton.NO_CURVATURE: "the objective has no curvature along some direction",
    newton.FLAT: "the objective flattens out with no minimum",
    newton.ROUGH: "the objective is not smooth, or no step lowers it",
    newton.FALLS: "the objective falls without limit",
    newton.UNSETTLED: "the search did not settle, so the objective may have no minimum",
}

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
        self.factored = False  # whether the factor is that of some Hessian, undamped
        self._base, self._sums = self.u, _NONE  # the anchor, and the row sums that damp H
        self._until: Stop = None
        self.fused = fused.fused(joint, self.replay, self.factor) if joint.is_small else None

    def minimise(
        self, start: Floats, tolerance: float, *, warm: bool, until: Stop = None, patience: int = 0
    ) -> None:
        """Find the mode at the replay's fixed effects. A cold run depends on nothing before it.

        `until` sees where each Newton step leads, and may end the search there and then.
        `patience` is the most steps to take, if that is to be fewer than usual.
        """
        if self.fused and not until:
            if self.in_kernel(start, tolerance, fused.WARM * warm + fused.STEPS * patience):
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
        if not math.isfinite(self._go(start)) or len(start):
            self._until, kind = (
                until,
                (self.joint.program.has_constant_hessian, self.joint.reuses_factor),
            )
            newton.search(
                self, tolerance, patience or (100 if warm else 1000), warm, self.factored, *kind
            )
        else:
            self.decrement = self.log_determinant = 0.0

    @property
    def laplace(self) -> float:
        """The approximation to −log ∫ exp(−f) du, at a mode."""
        return self.value + 0.5 * (self.log_determinant - len(self.u) * math.log(2 * math.pi))

    def copy_factor(self, other: "Inner") -> None:
        self.factor.copy_from(other.factor)
        self.factored = other.factored

    def _go(self, u: Floats) -> float:
        self.replay.set_random(u)
        self.u, self.value = u, float(self.replay.outputs()[0])
        return self.value

    # The operations of `newton`.

    def anchor(self) -> float:
        self._base = self.u
        return self.value

    def move(self, length: float) -> float:
        return self._go(self._base + length * self.step if length else self._base)

    def solve(self) -> float:
        gradient = self.replay.gradient()
        self.step = self.factor.solve(gradient)
        self.step *= -1.0
        self.decrement = math.sqrt(abs(gradient @ self.step))
        return self.decrement

    def factorise(self, damping: float) -> float:
        joint, entries, self.factored = self.joint, self.replay.hessian(), False
        if damping:
            sizes, ends = (
                np.abs(entries) * joint.halves,
                (joint.program.rows, joint.program.columns),
            )
            sums = np.add(*(np.bincount(each, sizes, len(self.u)) for each in ends), dtype=float)
            if not np.isfinite(sums).all():
                raise self._not_finite("second", sums)
            self._sums = np.where(sums > 0, sums, sums.max() or 1.0)
            return 0.0 if self.factor.factorise(entries, damping * self._sums) else math.nan
        if self.factor.factorise(entries, joint.padding):
            pivots, self.diagonal = self.factor.pivots(), entries[joint.diagonal]
            self.pivot_shares[joint.used] = pivots[joint.used] / self.diagonal
            if self.pivot_shares.min() > SINGULAR:
                self.log_determinant, self.factored = float(np.log(pivots).sum()), True
        return self.log_determinant if self.factored else math.nan

    def sizes(self) -> tuple[float, float, bool]:
        u, step = np.abs(self._base), np.abs(self.step)
        return u.max(), step.max(), bool((step <= 1e-15 * u).all())

    def is_enough(self) -> bool:
        return self._until is not None and self._until(self.u + self.step)

    def meet(self, event: int) -> bool:
        if event == newton.SADDLE:
            self._leave_saddle()
        elif event == newton.SHORT_STEPS:
            self._take_damped_steps()
        elif event == newton.BAD_START:
            raise InnerError("the objective is not finite where the search begins")
        elif event == newton.FIRST:
            raise self._not_finite("first", self.replay.gradient())
        elif event == newton.SECOND:
            raise self._not_finite("second", np.where(self._sums < self._sums.max(), 0.0, np.inf))
        else:
            raise self._blame(event)
        return True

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
                continue
            if damping < 1e-6 or not NEAR < self.solve() < math.inf:
                return
            if (length := newton.line_search(self, self.decrement)) < 0:
                self.meet(newton.FALLS)
            if not length:
                return
            damping *= 4 if length < 0.2 else 0.25

    def _leave_saddle(self) -> None:
        """Inverse iteration on the damped factor finds the direction of least curvature."""
        u, lower = self.u, self.value - 1e3 * noise(self.value)
        direction = self.factor.colour(np.random.default_rng(0).standard_normal(len(u)))
        for _ in range(20):
            direction = self.factor.solve(direction / np.abs(direction).max())
        direction /= np.abs(direction).max()
        for length in 4.0 ** -np.arange(12):
            for sign in (1.0, -1.0):
                if -math.inf < self._go(u + sign * length * direction) < lower:
                    return
        self._go(u)
        self.step = direction
        raise self._blame(newton.NO_CURVATURE)

    def _blame(self, event: int) -> InnerError:
        return InnerError(_REASONS[event], int(np.argmax(np.abs(self.step))))

    @staticmethod
    def _not_finite(order: str, derivatives: Floats) -> InnerError:
        index = int(np.argmax(np.nan_to_num(abs(derivatives), nan=np.inf)))
        return InnerError(f"a {order} derivative is not finite", index)
