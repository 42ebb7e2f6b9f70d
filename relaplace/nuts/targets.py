"""The two densities that a chain can follow: the Laplace marginal, and the joint."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from relaplace.laplace import Joint, Marginal, fused
from relaplace.laplace.fused import Fused
from relaplace.nuts.trajectory import CANDIDATE, DRAW, GRADIENT, POSITION, Tree, advance, begin
from relaplace.nuts.whitening import Place, Whitening, locate, new_place, pull_back
from relaplace.support.kernels.jit import int64, kernel
from relaplace.support.kernels.references import call_at, call_directly, reference
from relaplace.support.types import Floats
from relaplace.tape.compiler.graph import FIRST_INPUT
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.compiler.stage import INPUTS, SLOPES, VALUE
from relaplace.tape.runtime import driven
from relaplace.tape.runtime.driven import DONE, KNOWN, Driven
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.runtime.sweeps import TOTAL

# How near the mode an inner search ends, in standard deviations. The energy is out by its square.
_INNER_TOLERANCE = 1e-3
_SHORT_TAPE = 200_000  # the terms below which a whole transition is one call to a kernel
_UNIT, _LOG_TWO_PI = np.ones(1), math.log(2 * math.pi)
# Rows of modes: at each end of a trajectory, their last moves, and at the candidate and the draw.
_MOVE, _CANDIDATE, _DRAW, _ROWS = 2, 4, 5, 6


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
        """Whether a whole transition is one call to a kernel."""
        if (program := self.first_order) is None:
            joint = self.joint
            return joint.is_small and not (joint.program.makes_calls or joint.integrator)
        return not program.makes_calls and program.cost < _SHORT_TAPE

    @property
    def seconds_per_gradient(self) -> float:
        """A rough guess, which depends on nothing but the model."""
        terms = (self.first_order or self.joint.program).cost
        if self.first_order:
            return (2e-6 if self.is_fused else 1e-4) + 4e-9 * (terms + self.joint.analysis.size)
        terms += self.joint.integrator.cost if self.joint.integrator else 0.0
        return (1e-5 if self.is_fused else 3e-4) + 1e-8 * (terms + self.joint.analysis.flops / 10)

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
        own = self._marginal.inner.fused
        self._address = fused.address(own) if own and density.is_fused else 0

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
        inner, modes, going = self._marginal.inner, np.zeros((_ROWS, len(self.mode))), True
        modes[:2] = modes[_CANDIDATE] = modes[_DRAW] = self.mode
        call_directly(begin, tree, float(step))
        while going:
            if self._address and inner.fused:
                inner.offer()
                given = tree, whitening, self.place, modes, inner.fused, self._address
                going = call_directly(_follow_marginal, *given)
                inner.adopt()
            if going:  # with a step that the kernel could not take
                side = tree.state[0]["side"]
                self._marginal.anchor = modes[side] + modes[_MOVE + side]
                potential = self.potential(whitening, tree.ends[side])
                going = _advance_modes(tree, potential, modes, inner.u, inner.step)
        self.mode = modes[_DRAW]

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
        self._tape, self.mode = self._replay.driven(), np.empty(0)

    def _evaluate(self) -> float:
        replay, place, n = self._replay, self.place, self._replay.program.n_fixed
        replay.set_fixed(place.point[:n])
        replay.set_random(place.point[n:])
        place.gradient[n:] = replay.pull(outputs=_UNIT)
        place.gradient[:n] = replay.pull_fixed()
        return float(replay.outputs()[0])

    def transition(self, whitening: Whitening, tree: Tree, step: float) -> None:
        call_directly(begin, tree, float(step))
        if self._fused:
            output = self._replay.program.outputs
            call_directly(_follow, tree, whitening, self.place, self._tape, output)
            return
        while advance(tree, self.potential(whitening, tree.ends[tree.state["side"][0]])):
            pass

    def complete(self, rng: np.random.Generator) -> Floats:
        return self.place.point.copy()


@kernel
def _follow(
    tree: Tree, whitening: Whitening, place: Place, arrays: Driven, output: Outputs
) -> None:
    tape = reference(arrays)
    going, values, adjoints = True, tape.values, tape.adjoints
    while going:
        end = tree.ends[tree.state[0].side]
        log_jacobian = locate(whitening, end[POSITION], place)
        for k in range(len(place.point)):
            values[FIRST_INPUT + k] = place.point[k]
        tape.state[DONE] = tape.state[KNOWN] = INPUTS
        driven.advance(tape, int64(SLOPES))
        value = output.scale[0] * values[output.node[0]] + tape.sums[TOTAL]
        adjoints[output.node[0]] += output.scale[0]
        for stage in range(VALUE, INPUTS, -1):
            driven.pull(tape, stage, 1.0)
        for k in range(len(place.point)):
            place.gradient[k], adjoints[FIRST_INPUT + k] = adjoints[FIRST_INPUT + k], 0.0
        pull_back(whitening, place, end[GRADIENT])
        going = advance(tree, value - log_jacobian)


@kernel
def _follow_marginal(
    tree: Tree, whitening: Whitening, place: Place, modes: Floats, arrays: Fused, address: int
) -> bool:
    """Says whether it stopped at a step that is for Python to take."""
    own = reference(arrays)
    numbers, u = own.numbers, own.vectors[fused.U]
    wanted = int64(fused.WARM + fused.FIXED + fused.SLOPE)
    while True:
        side = tree.state[0].side
        log_jacobian = locate(whitening, tree.ends[side, POSITION], place)
        for i in range(len(u)):
            u[i] = modes[side, i] + modes[_MOVE + side, i]
        if not call_at(
            address, True, own, wanted, place.point, _INNER_TOLERANCE, 0.0, place.gradient
        ):
            return True
        if not fused.is_believable(numbers[fused.CORRECTION], numbers[fused.DECREMENT]):
            return True
        value = numbers[fused.F] + 0.5 * (numbers[fused.LOG_DETERMINANT] - len(u) * _LOG_TWO_PI)
        pull_back(whitening, place, tree.ends[side, GRADIENT])
        potential = value + numbers[fused.CORRECTION] - log_jacobian
        if not _advance_modes(tree, potential, modes, u, own.vectors[fused.STEP]):
            return False


@kernel
def _advance_modes(tree: Tree, potential: float, modes: Floats, u: Floats, step: Floats) -> bool:
    """Finish a step whose mode is u + step, and say whether there is another."""
    state, picked = tree.state[0], tree.picked
    side, is_first = state.side, state.steps == 0
    going = advance(tree, potential)
    for i in range(len(u)):
        found = u[i] + step[i]
        modes[_MOVE + side, i], modes[side, i] = found - modes[side, i], found
        if is_first:
            modes[_MOVE + 1 - side, i] = -modes[_MOVE + side, i]
        if not state.diverged and picked[CANDIDATE].index == state.steps:
            modes[_CANDIDATE, i] = found
        if picked[DRAW].index and picked[DRAW].index == picked[CANDIDATE].index:
            modes[_DRAW, i] = modes[_CANDIDATE, i]
    return going
