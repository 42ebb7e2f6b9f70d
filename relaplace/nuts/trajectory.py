"""One transition of multinomial NUTS (Hoffman and Gelman 2014; Betancourt 2017), in a unit metric.

The caller evaluates the density, so that it may do so in Python or in a kernel:

    begin(tree, step)
    repeat: put the gradient at ends[side, POSITION] into ends[side, GRADIENT]
    while advance(tree, potential)

The trajectory doubles without recursion. Its new half is counted in binary, and spans[k] holds the
last finished span of 2ᵏ steps until the one after it is ready to join it.

A span ends the trajectory if it holds a U-turn and is at least `least_depth` deep. That depends on
the span alone, so the chain stays reversible. Among many states that turn quickly, it gives a slow
fixed effect the time to cross its range.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaplace.support.kernels.jit import helper, kernel
from relaplace.support.types import Floats

POSITION, GRADIENT, MOMENTUM = 0, 1, 2
DRAW, CANDIDATE = 0, 1
_TOTAL, _FIRST, _LAST = 0, 1, 2
_DIVERGENT = 1000.0  # a rise in energy

_COUNTS = ["least_depth", "side", "turned", "depth", "steps", "diverged", "saturated"]
_NUMBERS = ["step", "first_energy", "log_weight", "new_log_weight", "acceptance"]
_STATE = np.dtype([(name, np.int64) for name in _COUNTS] + [(name, float) for name in _NUMBERS])
_POINT = np.dtype([("index", np.int64), ("potential", float), ("energy", float)])


class Tree(NamedTuple):
    ends: Floats  # backward and forward: position, gradient, momentum
    picks: Floats  # the draw so far, and the new half's candidate: position, gradient
    picked: NDArray[np.void]  # the step that gave each, and its energies
    spans: Floats  # the sum, first and last of the momenta; then the newest span, and the whole
    uniforms: Floats
    state: NDArray[np.void]


def new_tree(size: int, max_depth: int) -> Tree:
    return Tree(
        np.zeros((2, 3, size)),
        np.zeros((2, 2, size)),
        np.zeros(2, _POINT),
        np.zeros((max_depth + 2, 3, size)),
        np.zeros(2**max_depth + 2 * max_depth),
        np.zeros(1, _STATE),
    )


def draw_random_numbers(tree: Tree, rng: np.random.Generator) -> None:
    """Draw all the random numbers that a transition may need."""
    rng.standard_normal(out=tree.ends[0, MOMENTUM])
    rng.random(out=tree.uniforms)


def acceptance(tree: Tree) -> float:
    """The mean chance that a step of the last trajectory would have been accepted."""
    state = tree.state[0]
    return float(state["acceptance"] / state["steps"])


@kernel
def begin(tree: Tree, step: float) -> None:
    state, whole, square = tree.state[0], tree.spans[-1], 0.0
    for i in range(whole.shape[1]):
        momentum = tree.ends[0, MOMENTUM, i]
        square += momentum * momentum
        whole[_TOTAL, i] = whole[_FIRST, i] = whole[_LAST, i] = momentum
        for side in range(2):
            tree.ends[side, POSITION, i] = tree.picks[DRAW, POSITION, i]
            tree.ends[side, GRADIENT, i] = tree.picks[DRAW, GRADIENT, i]
            tree.ends[side, MOMENTUM, i] = momentum
    draw = tree.picked[DRAW]
    draw.index, draw.energy = 0, draw.potential + 0.5 * square
    state.side = state.depth = state.steps = state.turned = state.diverged = state.saturated = 0
    state.step, state.first_energy, state.log_weight, state.acceptance = step, draw.energy, 0.0, 0.0
    _choose_side(tree)
    _leap(tree)


@kernel
def advance(tree: Tree, potential: float) -> bool:
    """Finish the step that is under way, and say whether there is another."""
    state = tree.state[0]
    end, newest, square = tree.ends[state.side], tree.spans[-2], 0.0
    half = state.step * (state.side - 0.5)
    for i in range(end.shape[1]):
        momentum = end[MOMENTUM, i] - half * end[GRADIENT, i]
        end[MOMENTUM, i] = newest[_TOTAL, i] = newest[_FIRST, i] = newest[_LAST, i] = momentum
        square += momentum * momentum
    state.steps += 1
    log_weight = state.first_energy - potential - 0.5 * square
    if not -_DIVERGENT < log_weight < math.inf:
        state.diverged = 1
        return False
    state.acceptance += math.exp(min(log_weight, 0.0))
    state.new_log_weight = _log_add(state.new_log_weight, log_weight)
    if tree.uniforms[state.steps] < math.exp(log_weight - state.new_log_weight):
        candidate = tree.picked[CANDIDATE]
        candidate.index, candidate.potential = state.steps, potential
        candidate.energy = potential + 0.5 * square
        _copy(end, tree.picks[CANDIDATE])

    level, before = 0, state.steps - (1 << state.depth)
    while before >> level & 1:
        state.turned |= _join(tree.spans[level], newest)
        level += 1
        if state.turned and level >= state.least_depth:
            return False
    if level < state.depth:
        _copy(newest, tree.spans[level])
    elif not _double(tree):
        return False
    _leap(tree)
    return True


@helper
def _double(tree: Tree) -> bool:
    """Take in the new half, which is favoured for the draw, and say whether to go on."""
    state = tree.state[0]
    chance = math.exp(min(state.new_log_weight - state.log_weight, 0.0))
    if tree.uniforms[-1 - 2 * state.depth] < chance:
        draw, candidate = tree.picked[DRAW], tree.picked[CANDIDATE]
        draw.index, draw.potential = candidate.index, candidate.potential
        draw.energy = candidate.energy
        _copy(tree.picks[CANDIDATE], tree.picks[DRAW])
    state.log_weight = _log_add(state.log_weight, state.new_log_weight)
    state.depth += 1
    state.turned |= _join(tree.spans[-1], tree.spans[-2])
    if state.turned and state.depth >= state.least_depth:
        return False
    if state.depth == len(tree.spans) - 2:
        state.saturated = 1
        return False
    _copy(tree.spans[-2], tree.spans[-1])
    _choose_side(tree)
    return True


@helper
def _choose_side(tree: Tree) -> None:
    """The whole span is kept facing the way that it grows."""
    state, whole = tree.state[0], tree.spans[-1]
    side = 1 if tree.uniforms[-2 - 2 * state.depth] < 0.5 else 0
    for i in range(whole.shape[1] if side != state.side else 0):
        whole[_FIRST, i], whole[_LAST, i] = whole[_LAST, i], whole[_FIRST, i]
    state.side, state.new_log_weight = side, -math.inf


@helper
def _leap(tree: Tree) -> None:
    """The first half of a leapfrog step's change in momentum, and its whole move."""
    state = tree.state[0]
    end, half = tree.ends[state.side], state.step * (state.side - 0.5)
    for i in range(end.shape[1]):
        end[MOMENTUM, i] -= half * end[GRADIENT, i]
        end[POSITION, i] += 2 * half * end[MOMENTUM, i]


@helper
def _join(early: Floats, late: Floats) -> bool:
    """Extend `late` back over `early`. Says whether they turn back, as a whole or at the seam."""
    a = b = c = d = e = f = 0.0
    for i in range(early.shape[1]):
        total = early[_TOTAL, i] + late[_TOTAL, i]
        a, b = a + total * early[_FIRST, i], b + total * late[_LAST, i]
        seam = early[_TOTAL, i] + late[_FIRST, i]
        c, d = c + seam * early[_FIRST, i], d + seam * late[_FIRST, i]
        seam = early[_LAST, i] + late[_TOTAL, i]
        e, f = e + seam * early[_LAST, i], f + seam * late[_LAST, i]
        late[_TOTAL, i], late[_FIRST, i] = total, early[_FIRST, i]
    return min(a, b, c, d, e, f) <= 0.0


@helper
def _copy(source: Any, target: Any) -> None:
    for row in range(target.shape[0]):
        for i in range(target.shape[1]):
            target[row, i] = source[row, i]


@helper
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))
