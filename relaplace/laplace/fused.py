"""A small model's inner search and gradient in one kernel, as Python would take most of the time.

It has the operations that `newton` asks for. At anything that the search leaves to its caller, it
stops where it is, and `Inner` goes on from there.
"""

import math
from typing import NamedTuple

import numpy as np

from relaplace.laplace import newton
from relaplace.laplace.joint import Joint
from relaplace.sparse.factor import Exposed, Factor
from relaplace.support.kernels.jit import helper, int64, kernel, pointer, shared, stands_for
from relaplace.support.kernels.references import address_of, call_at, reference
from relaplace.support.types import Floats, Indices
from relaplace.tape.compiler.graph import FIRST_INPUT
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.compiler.stage import FIXED_ONLY, GRADIENT, HESSIAN, INPUTS, SLOPES
from relaplace.tape.runtime.driven import DONE, KNOWN, RANDOM, Driven, advance, pull
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.runtime.sweeps import SENSITIVITY, TOTAL
from relaplace.tape.scalar.special import times

_SKEW = 1e4  # the most that ½ log det H may change over a standard deviation
_MOST_STEPS = 100

# The rows of `vectors`, and the places in `numbers`.
U, STEP, DIAGONAL, SHARES, _START, _BASE, _SLOPE, _PERMUTED = range(8)
F, DECREMENT, LOG_DETERMINANT, FACTORED, CORRECTION, NOISE, _QUADRATIC, _REUSE = range(8)
# What is asked for, as a sum. STEPS is times the most to take, if that is to be fewer than usual.
WARM, FIXED, SLOPE, STEPS = 1, 2, 4, 8


class Fused(NamedTuple):
    tape: Driven
    factor: Exposed
    output: Outputs
    gradient: Outputs
    hessian: Outputs
    halves: Floats
    ends: tuple[Indices, Indices]  # the row and the column of each entry
    vectors: Floats
    numbers: Floats


def fused(joint: Joint, replay: Replay, factor: Factor) -> Fused:
    program, numbers = joint.program, np.zeros(_REUSE + 1)
    numbers[_QUADRATIC], numbers[_REUSE] = program.has_constant_hessian, joint.reuses_factor
    outputs = program.outputs, program.gradient, program.hessian
    vectors = np.zeros((_PERMUTED + 1, program.n_random))
    return Fused(
        replay.driven(),
        factor.exposed(),
        *outputs,
        joint.halves,
        (program.rows, program.columns),
        vectors,
        numbers,
    )


@shared
def is_believable(correction: float, decrement: float) -> bool:
    """If so short a step would change L by more, H is changing too fast to mean anything."""
    return abs(correction) <= _SKEW * decrement + decrement * decrement + 1e-6


@kernel
def evaluate(
    arrays: Fused, wanted: int, thetas: Floats, tolerance: float, extra: float, out: Floats
) -> bool:
    """Find the mode from row U, and say whether that was done.

    SLOPE leaves ∇L in the adjoints of what is free of random effects. FIXED, for a program that
    makes no calls, sets θ first and puts ∇L in `out`. These may hold several end to end: then each
    search is from the same start, and a ∇L that was not found, or not believed, begins with NaN.
    """
    own = reference(arrays)
    tape, state, numbers, vectors = own.tape, own.tape.state, own.numbers, own.vectors
    n, is_done = state[RANDOM] - FIRST_INPUT, False
    for i in range(vectors.shape[1]):
        vectors[_START, i] = vectors[U, i]
    for first in range(0, max(len(thetas), 1), max(n, 1)):
        for i in range(vectors.shape[1]):
            vectors[_BASE, i] = vectors[_START, i]
        if wanted & FIXED:
            for k in range(n):
                tape.values[FIRST_INPUT + k] = thetas[first + k]
            state[DONE], state[KNOWN], tape.sums[SENSITIVITY] = INPUTS, INPUTS, 0.0
        newton.move(own, 0.0)
        is_done = newton.search(
            own,
            tolerance,
            wanted // STEPS or _MOST_STEPS,
            wanted & WARM != 0,
            numbers[FACTORED] != 0,
            numbers[_QUADRATIC] != 0,
            numbers[_REUSE] != 0,
        )
        if is_done and wanted & SLOPE:
            _gradient(own, extra)
        if is_done and wanted & FIXED:
            pull(tape, int64(FIXED_ONLY), 0.0)
            for k in range(n):
                out[first + k], tape.adjoints[FIRST_INPUT + k] = tape.adjoints[FIRST_INPUT + k], 0.0
        if (
            n
            and wanted & FIXED
            and not (is_done and is_believable(numbers[CORRECTION], numbers[DECREMENT]))
        ):
            out[first] = math.nan
    return is_done


def address(own: Fused) -> int:
    return address_of(evaluate, own, 0, own.numbers, 0.0, 0.0, own.numbers)


@stands_for(newton.anchor)
def _anchor(own: Fused) -> float:
    for i in range(own.vectors.shape[1]):
        own.vectors[_BASE, i] = own.vectors[U, i]
    return own.numbers[F]


@stands_for(newton.move)
def _move(own: Fused, length: float) -> float:
    tape, vectors, state = own.tape, own.vectors, own.tape.state
    u = pointer(tape.values, state[RANDOM])
    for i in range(vectors.shape[1]):
        u[i] = vectors[U, i] = vectors[_BASE, i] + (length * vectors[STEP, i] if length else 0.0)
    state[DONE], state[KNOWN] = min(state[DONE], FIXED_ONLY), min(state[KNOWN], FIXED_ONLY)
    advance(tape, int64(GRADIENT))
    own.numbers[F] = times(own.output.scale[0], tape.values[own.output.node[0]]) + tape.sums[TOTAL]
    return own.numbers[F]


@stands_for(newton.solve)
def _solve(own: Fused) -> float:
    for i in range(own.vectors.shape[1]):
        own.vectors[_SLOPE, i] = times(own.gradient.scale[i], own.tape.values[own.gradient.node[i]])
    own.numbers[DECREMENT] = math.sqrt(abs(_substitute(own.factor, own.vectors, int64(STEP))))
    return own.numbers[DECREMENT]


@helper
def _substitute(factor: Exposed, vectors: Floats, row: int) -> float:
    """A row ← −H⁻¹ times row _SLOPE. Gives the product of the two."""
    x, position, total = vectors[_PERMUTED], pointer(factor.position, 0), 0.0
    permuted = pointer(x, 0)
    for i in range(len(x)):
        permuted[position[i]] = -vectors[_SLOPE, i]
    call_at(factor.addresses[2], None, factor.layout, factor.values, x, factor.work, True, True)
    for i in range(len(x)):
        total += vectors[_SLOPE, i] * permuted[position[i]]
        vectors[row, i] = permuted[position[i]]
    return total


@stands_for(newton.factorise)
def _factorise(own: Fused, damping: float) -> float:
    factor, vectors, values = own.factor, own.vectors, pointer(own.factor.values, 0)
    slots, diagonal, nodes = pointer(factor.slots, 0), pointer(factor.diagonal, 0), own.tape.values
    advance(own.tape, int64(HESSIAN))
    own.numbers[FACTORED] = 0.0
    for k in range(len(factor.values)):
        values[k] = 0.0
    for k in range(len(factor.slots)):
        values[slots[k]] = times(own.hessian.scale[k], nodes[own.hessian.node[k]])
    for i in range(vectors.shape[1]):
        vectors[_SLOPE, i] = values[diagonal[i]]
    for k in range(len(factor.slots) if damping else 0):
        size = damping * own.halves[k] * abs(own.hessian.scale[k] * nodes[own.hessian.node[k]])
        values[diagonal[own.ends[0][k]]] += size
        values[diagonal[own.ends[1][k]]] += size
    count = len(factor.layout.supernodes)
    if not call_at(
        factor.addresses[0],
        True,
        factor.layout,
        factor.values,
        factor.work,
        factor.status,
        0,
        count,
    ):
        return math.nan
    if damping:
        return 0.0
    total, product, least = 0.0, 1.0, 1.0
    for i in range(vectors.shape[1]):
        root, vectors[DIAGONAL, i] = values[diagonal[i]], vectors[_SLOPE, i]
        vectors[SHARES, i] = root * root / vectors[DIAGONAL, i]
        product, least = product * root, min(least, vectors[SHARES, i])
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    if not least > newton.SINGULAR:
        return math.nan
    own.numbers[LOG_DETERMINANT], own.numbers[FACTORED] = 2 * (total + math.log(product)), 1.0
    return own.numbers[LOG_DETERMINANT]


@stands_for(newton.sizes)
def _sizes(own: Fused) -> tuple[float, float, bool]:
    largest, longest, is_lost = 0.0, 0.0, True
    for i in range(own.vectors.shape[1]):
        u, step = abs(own.vectors[_BASE, i]), abs(own.vectors[STEP, i])
        largest, longest, is_lost = (
            max(largest, u),
            max(longest, step),
            is_lost and step <= 1e-15 * u,
        )
    return largest, longest, is_lost


@stands_for(newton.is_enough)
def _is_enough(own: Fused) -> bool:
    return False


@stands_for(newton.meet)
def _meet(own: Fused, event: int) -> bool:
    return False


@helper
def _gradient(own: Fused, extra: float) -> None:
    tape, factor, vectors, adjoints = own.tape, own.factor, own.vectors, own.tape.adjoints
    advance(tape, int64(SLOPES))
    given = factor.layout, factor.values, factor.inverse, factor.work, factor.status
    call_at(
        factor.addresses[1],
        None,
        given[0],
        given[1],
        given[2],
        given[3],
        given[4],
        0,
        len(factor.layout.supernodes),
    )
    for k in range(len(factor.slots)):
        weight = factor.inverse[factor.slots[k]] * ((1 + extra) * own.halves[k])
        adjoints[own.hessian.node[k]] += times(own.hessian.scale[k], weight)
    adjoints[own.output.node[0]] += own.output.scale[0]
    pull(tape, int64(HESSIAN), 1.0)
    decrement = own.numbers[DECREMENT]
    first, noise, correction = tape.state[RANDOM], 0.0, 0.5 * decrement * decrement
    for i in range(vectors.shape[1]):
        vectors[_SLOPE, i], adjoints[first + i] = adjoints[first + i], 0.0
        noise += factor.inverse[factor.diagonal[i]] * vectors[DIAGONAL, i]
        correction += vectors[_SLOPE, i] * vectors[STEP, i]
    own.numbers[NOISE], own.numbers[CORRECTION] = 1e-16 * noise, correction
    _substitute(factor, vectors, int64(_SLOPE))
    for i in range(vectors.shape[1]):
        adjoints[own.gradient.node[i]] += times(own.gradient.scale[i], vectors[_SLOPE, i])
    pull(tape, int64(GRADIENT), 0.0)
    for i in range(vectors.shape[1]):
        adjoints[first + i] = 0.0
