"""The two densities that a chain can follow: the Laplace marginal, and the joint."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from relaplace.laplace import Joint, Marginal
from relaplace.nuts.trajectory import CANDIDATE, DRAW, GRADIENT, POSITION, Tree, advance, begin
from relaplace.nuts.whitening import Place, Whitening, locate, new_place, pull_back
from relaplace.support.jit import kernel
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import Program
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.runtime.sweeps import Scalar, value_and_gradient

# How near the mode an inner search ends, in standard deviations. The energy is out by its square.
_INNER_TOLERANCE = 1e-3
_SHORT_TAPE = 200_000  # the terms below which a whole transition is one call to a kernel
_UNIT = np.ones(1)


@dataclass(frozen=True)
class Density:
    """`first_order` is f with no Hessian, if the joint is to be sampled and not the marginal."""

    joint: Joint
    first_order: Program | None
    reports: Program

    @property
    def size(self) -> int:
        program = self.joint.program
        return program.n_fixed + (program.n_random if self.first_order else 0)

    @property
    def is_fused(self) -> bool:
        program = self.first_order
        return (
            program is not None
            and not (program.calls or program.tiles)
            and len(program.code.coef) < _SHORT_TAPE
        )

    @property
    def seconds_per_gradient(self) -> float:
        """A rough guess, which depends on nothing but the model."""
        terms = (self.first_order or self.joint.program).cost
        if self.first_order:
            return (2e-6 if self.is_fused else 1e-4) + 4e-9 * (terms + self.joint.analysis.size)
        return 3e-4 + 1e-8 * (terms + self.joint.analysis.flops / 10)

    def target(self, mode: Floats) -> "Target":
        return JointTarget(self) if self.first_order else LaplaceTarget(self, mode)


class Target(ABC):
    """One thread's evaluations."""

    mode: Floats  # of the random effects at the draw, for a target that integrates them out

    def __init__(self, density: Density) -> None:
        joint = density.joint
        self.place = new_place(joint.program.n_fixed, density.size, joint.analysis)

    def potential(self, whitening: Whitening, point: Floats) -> float:
        """−log density at point[POSITION], with its gradient put into point[GRADIENT]."""
        log_jacobian = locate(whitening, point[POSITION], self.place)
        if not math.isfinite(log_jacobian):
            return math.inf
        value = self._evaluate()
        pull_back(whitening, self.place, point[GRADIENT])
        return value - log_jacobian

    def move_to(self, whitening: Whitening, tree: Tree, z: Floats) -> bool:
        """Make z the draw, and say whether the density there is finite."""
        tree.picks[DRAW, POSITION] = z
        tree.picked["potential"][DRAW] = potential = self.potential(whitening, tree.picks[DRAW])
        return math.isfinite(potential) and bool(np.isfinite(tree.picks[DRAW]).all())

    @abstractmethod
    def _evaluate(self) -> float:
        """At `place`, where the gradient goes too."""

    @abstractmethod
    def transition(self, whitening: Whitening, tree: Tree, step: float) -> None: ...

    @abstractmethod
    def complete(self, rng: np.random.Generator) -> Floats:
        """θ and u for the draw, once `place` is there."""


class LaplaceTarget(Target):
    def __init__(self, density: Density, mode: Floats) -> None:
        super().__init__(density)
        self._marginal, self.mode = Marginal(density.joint), mode

    def _evaluate(self) -> float:
        value, self.place.gradient[:] = self._marginal.evaluate(self.place.point, _INNER_TOLERANCE)
        return value

    def _found(self) -> Floats:
        return self._marginal.inner.u + self._marginal.inner.step

    def move_to(self, whitening: Whitening, tree: Tree, z: Floats) -> bool:
        self._marginal.anchor = self.mode
        if finite := super().move_to(whitening, tree, z):
            self.mode = self._found()
        return finite

    def transition(self, whitening: Whitening, tree: Tree, step: float) -> None:
        """Each end of the trajectory follows its own mode, and expects it to keep moving."""
        state, picked = tree.state[0], tree.picked["index"]
        modes, candidate, going = [self.mode, self.mode], self.mode, True
        moves = np.zeros((2, len(self.mode)))
        begin(tree, step)
        while going:
            side = state["side"]
            self._marginal.anchor = modes[side] + moves[side]
            potential = self.potential(whitening, tree.ends[side])
            found = self._found()
            moves[side], modes[side] = found - modes[side], found
            if not state["steps"]:
                moves[1 - side] = -moves[side]
            going = advance(tree, potential)
            if not state["diverged"] and picked[CANDIDATE] == state["steps"]:
                candidate = found
            if picked[DRAW] and picked[DRAW] == picked[CANDIDATE]:
                self.mode = candidate

    def complete(self, rng: np.random.Generator) -> Floats:
        marginal, noise = self._marginal, rng.standard_normal(len(self.mode))
        marginal.anchor = self.mode
        if marginal.value(self.place.point, _INNER_TOLERANCE) == math.inf:
            return np.append(self.place.point, noise * np.nan)
        return np.append(self.place.point, self._found() + marginal.factor.colour(noise))


class JointTarget(Target):
    def __init__(self, density: Density) -> None:
        super().__init__(density)
        assert density.first_order
        self._replay, self._fused = Replay(density.first_order), density.is_fused
        self._scalar, self.mode = self._replay.scalar(), np.empty(0)

    def _evaluate(self) -> float:
        replay, place, n = self._replay, self.place, self._replay.program.n_fixed
        replay.set_fixed(place.point[:n])
        replay.set_random(place.point[n:])
        place.gradient[n:] = replay.pull(outputs=_UNIT)
        place.gradient[:n] = replay.pull_fixed()
        return float(replay.outputs()[0])

    def transition(self, whitening: Whitening, tree: Tree, step: float) -> None:
        begin(tree, step)
        if self._fused:
            _follow(tree, whitening, self.place, self._scalar)
            return
        while advance(tree, self.potential(whitening, tree.ends[tree.state["side"][0]])):
            pass

    def complete(self, rng: np.random.Generator) -> Floats:
        return self.place.point.copy()


@kernel
def _follow(tree: Tree, whitening: Whitening, place: Place, scalar: Scalar) -> None:
    going = True
    while going:
        end = tree.ends[tree.state[0].side]
        log_jacobian = locate(whitening, end[POSITION], place)
        value = value_and_gradient(scalar, place.point, place.gradient)
        pull_back(whitening, place, end[GRADIENT])
        going = advance(tree, value - log_jacobian)
