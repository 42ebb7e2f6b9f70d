"""A small model's inner search and gradient in one kernel, since Python would take most of the time.

It takes the ordinary steps of `Inner`, by the same tests. At anything else, such as a Hessian that
is not positive definite, it stops where it is, and `Inner` goes on from there.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from relaplace.laplace.joint import Joint
from relaplace.sparse.factor import Exposed, Factor
from relaplace.support.jit import address_of, call_at, helper, inlined, int64, kernel, spliced
from relaplace.support.types import Floats
from relaplace.tape.compiler.graph import FIRST_INPUT
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.compiler.stage import FIXED_ONLY, GRADIENT, HESSIAN, INPUTS, SLOPES
from relaplace.tape.runtime.driven import (
    DONE,
    KNOWN,
    RANDOM,
    SENSITIVITY,
    TOTAL,
    Driven,
    advance,
    pull,
)
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.scalar.special import times

NEAR = 1e-4  # within this decrement, a step that does not shrink it fourfold is rounding noise
SINGULAR = 1e-13  # a pivot below this share of its diagonal entry is rounding noise too
STABLE = 1e-3  # the change in log det H that the last step may make
VAGUE = 1e3  # a standard deviation so large that it may be that of a flat tail
CONTRACTION = 0.2  # steps on an old factor go on while each shrinks the decrement by this
_SKEW = 1e4  # the most that ½ log det H may change over a standard deviation
_PATIENCE = 20
_YES, _NO = np.True_, np.False_  # a helper is compiled again for each literal that it is given

# The rows of `vectors`, and the places in `numbers`.
U, STEP, DIAGONAL, SHARES, _BASE, _SLOPE, _PERMUTED = range(7)
F, DECREMENT, LOG_DETERMINANT, FACTORED, CORRECTION, NOISE, _QUADRATIC, _REUSE = range(8)
# What is asked for, as a sum.
SEARCH, WARM, FIXED, SLOPE = 1, 2, 4, 8


class Fused(NamedTuple):
    tape: Driven
    factor: Exposed
    output: Outputs
    gradient: Outputs
    hessian: Outputs
    halves: Floats
    vectors: Floats
    numbers: Floats


def fused(joint: Joint, replay: Replay, factor: Factor) -> Fused:
    program, numbers = joint.program, np.zeros(_REUSE + 1)
    numbers[_QUADRATIC], numbers[_REUSE] = program.has_constant_hessian, joint.reuses_factor
    outputs = program.outputs, program.gradient, program.hessian
    vectors = np.zeros((_PERMUTED + 1, program.n_random))
    return Fused(replay.driven(), factor.exposed(), *outputs, joint.halves, vectors, numbers)


@register_jitable
def is_believable(correction: float, decrement: float) -> bool:
    """If so short a step would change L by more, H is changing too fast to mean anything."""
    return abs(correction) <= _SKEW * decrement + decrement**2 + 1e-6


@kernel
def evaluate(
    own: Fused, wanted: int, theta: Floats, tolerance: float, extra: float, out: Floats
) -> bool:
    """Says whether it did all that was wanted.

    SEARCH finds the mode from row U. SLOPE leaves ∇L in the adjoints of what is free of random
    effects. With FIXED, θ is set first and ∇L put in `out`, for a program that makes no calls.
    """
    tape, state = own.tape, own.tape.state
    if wanted & FIXED and wanted & SEARCH:
        for k in range(len(theta)):
            tape.values[FIRST_INPUT + k] = theta[k]
        state[DONE], state[KNOWN], tape.sums[SENSITIVITY] = INPUTS, INPUTS, 0.0
    if wanted & SEARCH and not _search(own, tolerance, wanted & WARM != 0):
        return False
    if wanted & SLOPE:
        _gradient(own, extra)
        if wanted & FIXED:
            pull(tape, int64(FIXED_ONLY), 0.0)
            for k in range(len(out)):
                out[k], tape.adjoints[FIRST_INPUT + k] = tape.adjoints[FIRST_INPUT + k], 0.0
    return True


@kernel
def gradients(
    own: Fused, address: int, start: Floats, thetas: Floats, tolerance: float, out: Floats
) -> None:
    """∇L at each row, from one start, by `evaluate` at its address. NaN where that stops short."""
    wanted = int64(SEARCH + WARM + FIXED + SLOPE)
    for k in range(len(thetas)):
        for i in range(len(start)):
            own.vectors[U, i] = start[i]
        is_done = call_at(address, True, own, wanted, thetas[k], tolerance, 0.0, out[k])
        if not (is_done and is_believable(own.numbers[CORRECTION], own.numbers[DECREMENT])):
            out[k, 0] = math.nan


def address(own: Fused) -> int:
    return address_of(evaluate, own, 0, own.numbers, 0.0, 0.0, own.numbers)


@spliced
def _search(own: Fused, tolerance: float, warm: bool) -> bool:
    numbers, vectors, is_quadratic = own.numbers, own.vectors, own.numbers[_QUADRATIC] != 0.0
    if not abs(_move(own, 0.0, _YES)) < math.inf:
        return False
    # On an old factor, or on that of this point.
    is_old, previous, before = (
        warm and numbers[FACTORED] != 0.0 and not is_quadratic,
        math.inf,
        math.inf,
    )
    log_determinant, fresh = math.nan, 0
    for _ in range(5 * _PATIENCE):
        if not is_old and not (is_quadratic and fresh) and not _factorise(own):
            return False
        decrement, value = _solve(own, _YES), numbers[F]
        noise = 1e-13 * (1.0 + abs(value))
        if is_old:
            is_old = decrement < CONTRACTION * before and (
                decrement > tolerance or before == math.inf
            )
            if is_old and not -math.inf < _move(own, 1.0, _YES) <= value + noise:
                _move(own, 0.0, _NO)
                is_old = False
            before = decrement
            continue
        if not decrement < math.inf or fresh == _PATIENCE:
            return False
        if decrement <= tolerance or previous / 4 < decrement < NEAR:
            if abs(numbers[LOG_DETERMINANT] - log_determinant) < STABLE:
                return True
            longest = 0.0
            for i in range(vectors.shape[1]):
                longest = max(longest, abs(vectors[STEP, i]))
            if warm and not is_quadratic and (fresh == 0 or tolerance > NEAR):
                return longest <= VAGUE * decrement
            if previous <= tolerance:
                return False
        previous = before = decrement
        log_determinant, fresh, slope = numbers[LOG_DETERMINANT], fresh + 1, decrement**2
        fall = value - _move(own, 1.0, _YES)
        # A fall of far more than half the slope is the mark of an exponential far out.
        if not 1e-4 * slope - noise <= fall <= max(0.6 * slope, 1.0):
            _move(own, 0.0, _NO)
            return False
        is_old = numbers[_REUSE] != 0.0 and not is_quadratic
    return False


@helper
def _move(own: Fused, length: float, onwards: bool) -> float:
    """Along the step: from where it is, or else from where the last move began. Gives f."""
    tape, vectors, state = own.tape, own.vectors, own.tape.state
    for i in range(vectors.shape[1]):
        u = vectors[U if onwards else _BASE, i]
        moved = u + length * vectors[STEP, i] if length else u
        vectors[_BASE, i], vectors[U, i], tape.values[state[RANDOM] + i] = u, moved, moved
    state[DONE], state[KNOWN] = min(state[DONE], FIXED_ONLY), min(state[KNOWN], FIXED_ONLY)
    advance(tape, int64(GRADIENT))
    own.numbers[F] = _entry(own.output, tape.values, 0) + tape.sums[TOTAL]
    return float(own.numbers[F])


@inlined
def _entry(outputs: Outputs, values: Floats, k: int) -> float:
    return times(outputs.scale[k], values[outputs.node[k]])


@helper
def _solve(own: Fused, for_step: bool) -> float:
    """Row STEP ← −H⁻¹ f_u, giving the decrement. Or else row _SLOPE ← −H⁻¹ times itself."""
    vectors, factor, row, square = own.vectors, own.factor, STEP if for_step else _SLOPE, 0.0
    x = vectors[_PERMUTED]
    for i in range(len(x)):
        if for_step:
            vectors[_SLOPE, i] = _entry(own.gradient, own.tape.values, i)
        x[factor.position[i]] = -vectors[_SLOPE, i]
    call_at(factor.addresses[2], None, factor.layout, factor.values, x, factor.work, True, True)
    for i in range(len(x)):
        square += vectors[_SLOPE, i] * x[factor.position[i]]
        vectors[row, i] = x[factor.position[i]]
    if for_step:
        own.numbers[DECREMENT] = math.sqrt(abs(square))
    return float(own.numbers[DECREMENT])


@spliced
def _factorise(own: Fused) -> bool:
    factor, vectors, values = own.factor, own.vectors, own.factor.values
    advance(own.tape, int64(HESSIAN))
    own.numbers[FACTORED] = 0.0
    for k in range(len(values)):
        values[k] = 0.0
    for k in range(len(factor.slots)):
        values[factor.slots[k]] = _entry(own.hessian, own.tape.values, k)
    for i in range(vectors.shape[1]):
        vectors[DIAGONAL, i] = values[factor.diagonal[i]]
    given = factor.layout, values, factor.work, factor.status
    if not call_at(
        factor.addresses[0],
        True,
        given[0],
        given[1],
        given[2],
        given[3],
        0,
        len(factor.layout.supernodes),
    ):
        return False
    total, product = 0.0, 1.0
    for i in range(vectors.shape[1]):
        root = values[factor.diagonal[i]]
        vectors[SHARES, i] = share = root * root / vectors[DIAGONAL, i]
        if not share > SINGULAR:
            return False
        product *= root
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    own.numbers[LOG_DETERMINANT], own.numbers[FACTORED] = 2 * (total + math.log(product)), 1.0
    return True


@spliced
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
    first, noise, correction = tape.state[RANDOM], 0.0, 0.5 * own.numbers[DECREMENT] ** 2
    for i in range(vectors.shape[1]):
        vectors[_SLOPE, i], adjoints[first + i] = adjoints[first + i], 0.0
        noise += factor.inverse[factor.diagonal[i]] * vectors[DIAGONAL, i]
        correction += vectors[_SLOPE, i] * vectors[STEP, i]
    own.numbers[NOISE], own.numbers[CORRECTION] = 1e-16 * noise, correction
    _solve(own, _NO)
    for i in range(vectors.shape[1]):
        adjoints[own.gradient.node[i]] += times(own.gradient.scale[i], vectors[_SLOPE, i])
    pull(tape, int64(GRADIENT), 0.0)
    for i in range(vectors.shape[1]):
        adjoints[first + i] = 0.0
