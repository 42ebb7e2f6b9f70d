"""The commonest operations of the table once more, with no branches, for a tile at a time.

Each is within a few units of the last place of its scalar form, and the same at every edge.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from relaplace.support.kernels.jit import types
from relaplace.tape.scalar.operations import CODES
from relaplace.tape.scalar.vectors import STEP, TILE, Vector

_ROUNDER = 1.5 * 2.0**52  # adding this rounds to a whole number, which is left in the low bits
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10  # multiples of the first part are exact
_TINY = float(np.finfo(float).tiny)
_ONE, _ROOT_HALF = (int(np.float64(x).view(np.int64)) for x in (1.0, math.sqrt(0.5)))


def _polynomial(x: Vector, coefficients: list[float]) -> Vector:
    """From the lowest power up, as two chains that the processor runs side by side."""
    square, halves = x * x, []
    for own in (coefficients[1::2], coefficients[::2]):
        total = x.like(own[-1])
        for coefficient in own[-2::-1]:
            total = total.call("fmuladd", square, coefficient)
        halves.append(total)
    return halves[0].call("fmuladd", x, halves[1])


def _small_gap(x: Vector) -> Vector:
    """eˣ − 1 − x, for |x| up to ½ log 2."""
    return _polynomial(x, [1 / math.factorial(k) for k in range(2, 15)]) * x * x


def _exp(x: Vector) -> Vector:
    """2ᵏ eʳ. The power is applied in two halves, so that it overflows only when eˣ does."""
    x = (x > 710.0).choose(710.0, (x < -746.0).choose(-746.0, x))
    k = x.call("fmuladd", 1 / math.log(2), _ROUNDER) - _ROUNDER
    r = k.call("fmuladd", -_LOG_TWO[1], k.call("fmuladd", -_LOG_TWO[0], x))
    first = k.call("fmuladd", 0.5, _ROUNDER)
    halves = first, (k - (first - _ROUNDER)) + _ROUNDER
    a, b = (half.with_bits(("add", 1023), ("shl", 52)) for half in halves)
    return (1.0 + (r + _small_gap(r))) * a * b


def _log(x: Vector) -> Vector:
    """x = 2ᵏ (1 + f), and log(1 + f) = 2 artanh(s) with s = f / (2 + f)."""
    is_tiny = x < _TINY
    moved = is_tiny.choose(x * 2.0**54, x).with_bits(("add", _ONE - _ROOT_HALF))
    k = moved.with_bits(("lshr", 52), ("or_", 1075 << 52)) - (2.0**52 + 1023)
    k = is_tiny.choose(k - 54, k)
    f = moved.with_bits(("and_", 2**52 - 1), ("add", _ROOT_HALF)) - 1.0
    s = f / (2.0 + f)
    rest = _polynomial(s * s, [2 / j for j in range(3, 23, 2)]) * s * s
    found = k * _LOG_TWO[0] + (f - (s * (f - rest) - k * _LOG_TWO[1]))
    edge = (x == 0.0).choose(-math.inf, (x < 0.0).choose(math.nan, x))
    return ((x > 0.0) & (x < math.inf)).choose(found, edge)


def _log1p(x: Vector) -> Vector:
    """With what the rounding of 1 + x lost put back."""
    whole = 1.0 + x
    lost = ((whole > 0.0) & (whole < 1e17)).choose((x - (whole - 1.0)) / whole, 0.0)
    return _log(whole) + lost


def _expm1(x: Vector) -> Vector:
    return (abs(x) < 0.34).choose(x + _small_gap(x), _exp(x) - 1.0)


def _expm1_gap(x: Vector) -> Vector:
    return (abs(x) < 0.34).choose(_small_gap(x), (x < math.inf).choose(_exp(x) - 1.0 - x, x))


def _expit(x: Vector) -> Vector:
    small = _exp(-abs(x))
    return (x >= 0.0).choose(1.0, small) / (1.0 + small)


def _tanh(x: Vector) -> Vector:
    fall = _expm1(-2.0 * abs(x))
    return (fall / (2.0 + fall)).call("copysign", x)


def _logaddexp(x: Vector, y: Any) -> Vector:
    return (x > y).choose(x, y) + _log1p(_exp((x == y).choose(0.0, -abs(x - y))))


def _log1p_gap(x: Vector) -> Vector:
    ratio = x / (1.0 + x)
    series = _polynomial(ratio, [1 / k for k in range(2, 20)]) * ratio * ratio
    return (abs(ratio) < 0.1).choose(series, _log1p(x) - ratio)


FUNCTIONS: dict[str, Callable[[Vector, Vector], Vector]] = {
    "exp": lambda x, _: _exp(x),
    "log": lambda x, _: _log(x),
    "reciprocal": lambda x, _: 1.0 / x,
    "divide": lambda x, y: x / y,
    "sqrt": lambda x, _: x.call("sqrt"),
    "expm1": lambda x, _: _expm1(x),
    "log1p": lambda x, _: _log1p(x),
    "tanh": lambda x, _: _tanh(x),
    "absolute": lambda x, _: abs(x),
    "maximum": lambda x, y: ((x >= y) | (x != x)).choose(x, y),
    "sign": lambda x, _: (x > 0.0).choose(1.0, (x < 0.0).choose(-1.0, x)),
    "less": lambda x, y: (x < y).choose(1.0, 0.0),
    "less_equal": lambda x, y: (x <= y).choose(1.0, 0.0),
    "equal": lambda x, y: (x == y).choose(1.0, 0.0),
    "nonnegative": lambda x, _: (x >= 0.0).choose(0.0, math.nan),
    "held": lambda x, _: x,
    "offset": lambda x, _: x.like(0.0),
    "expit": lambda x, _: _expit(x),
    "softplus": lambda x, _: _logaddexp(x, 0.0),
    "logaddexp": _logaddexp,
    "log1p_gap": lambda x, _: _log1p_gap(x),
    "expm1_gap": lambda x, _: _expm1_gap(x),
}
HAS_VECTOR_FORM = np.isin(np.arange(256), [CODES[name] for name in FUNCTIONS])


@intrinsic
def _apply(typing_context: Any, code: Any, x: Any, y: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, (code, x, y) = values[0].type, values
        lacking, end = builder.append_basic_block(), builder.append_basic_block()
        found, switch = (
            cgutils.alloca_once_value(builder, cgutils.true_bit),
            builder.switch(code, lacking),
        )
        for name, formula in FUNCTIONS.items():
            builder.position_at_end(case := builder.append_basic_block(name))
            switch.add_case(word(CODES[name]), case)
            with cgutils.for_range(builder, word(TILE // STEP)) as loop:
                own = [builder.gep(each, [builder.mul(loop.index, word(STEP))]) for each in (x, y)]
                formula(*(Vector.load(builder, each, STEP) for each in own)).store(own[0])
            builder.branch(end)
        builder.position_at_end(lacking)
        builder.store(cgutils.false_bit, found)
        builder.branch(end)
        builder.position_at_end(end)
        return builder.load(found)

    return types.boolean(types.int64, x, y), generate


# apply(code, x, y) overwrites the tile at x with a function of it and of that at y, in a kernel. It
# says whether the function has a vector form.
apply: Callable[[int, Any, Any], bool] = cast(Any, _apply)
