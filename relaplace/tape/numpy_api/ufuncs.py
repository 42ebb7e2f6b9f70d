"""The ufuncs of NumPy and `scipy.special`, in terms of the tape's operations."""

import functools
import math
from typing import Any

import numpy as np
from scipy import special

from relaplace.tape.scalar.operations import CODES, DOT, GUARDED_DOT, SUBTRACT, SUM
from relaplace.tape.tracing import refusals, traced
from relaplace.tape.tracing.data import as_floats, has_masked
from relaplace.tape.tracing.listing import evaluate_each
from relaplace.tape.tracing.sparse_matrix import as_traced, is_sparse
from relaplace.tape.tracing.trace import LONG
from relaplace.tape.tracing.traced import (
    Mask,
    Traced,
    elementwise,
    ids_of,
    is_boolean,
    lift,
    plain_index,
    tape_of,
)


def operation(name: str, *operands: Any) -> Any:
    """An operation of the tape's table, on traced values or on plain ones."""
    if tape_of(*operands):
        return elementwise(CODES[name], *operands)
    arrays = np.broadcast_arrays(*map(as_floats, operands))
    return evaluate_each(CODES[name], *arrays).reshape(arrays[0].shape)[()]


def _as_mask(value: Traced) -> Mask:
    return Mask(value.tape, value.ids)


def _compare(name: str, a: Any, b: Any) -> Mask:
    return _as_mask(elementwise(CODES[name], a, b))


def _truth(value: Any) -> Any:
    return value if isinstance(value, Mask) else lift(_unmasked(value)) != 0


def _not(value: Any) -> Mask:
    return _compare("equal", value, 0.0)


def _or(a: Any, b: Any) -> Mask:
    return _compare("maximum", _truth(a), _truth(b))


def _and(a: Any, b: Any) -> Mask:
    return _as_mask(elementwise(DOT, _truth(a), _truth(b)))


def _xor(a: Any, b: Any) -> Mask:
    return _not(_compare("equal", _truth(a), _truth(b)))


def _bitwise(logical: Any, *operands: Any) -> Any:
    if not all(map(is_boolean, operands)):
        raise refusals.unsupported("&, |, ^ or ~ on numbers (put comparisons in brackets)")
    return logical(*operands)


def _add(a: Any, b: Any) -> Any:
    if (type(a) is Mask and is_boolean(b)) or (type(b) is Mask and is_boolean(a)):
        return _or(a, b)
    return elementwise(SUM, _dense(a), _dense(b))


def _dense(value: Any) -> Any:
    return value.toarray() if is_sparse(value) else value


def _multiply(a: Any, b: Any) -> Any:
    if is_sparse(a) or is_sparse(b):
        return as_traced(a) * b if is_sparse(a) else as_traced(b).__rmul__(a)
    if (type(a) is Mask and is_boolean(b)) or (type(b) is Mask and is_boolean(a)):
        return _and(a, b)
    return elementwise(DOT, a, b)


def _divide(a: Any, b: Any) -> Any:
    if type(a) is Traced and type(b) is Traced:
        return a * elementwise(CODES["reciprocal"], b)
    if is_sparse(a):
        return as_traced(a) / b
    tape = tape_of(a, b)
    assert tape is not None
    return elementwise(DOT, a, elementwise(CODES["reciprocal"], Traced(tape, ids_of(tape, b))))


def _unmasked(value: Any) -> Any:
    if has_masked(value):
        raise refusals.masked()
    return value


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, (int, float, np.number)) and exponent == 2:
        return base * base if type(base) is Traced else elementwise(DOT, base, base)
    return elementwise(CODES["power"], base, exponent)


def where(condition: Any, a: Any, b: Any) -> Any:
    """A choice made by the data is only a choice of ids, and costs nothing."""
    tape = tape_of(condition, a, b)
    assert tape is not None
    if tape_of(condition):
        chosen = _truth(condition)
        result = elementwise(GUARDED_DOT, chosen, a, _not(chosen), b)
    else:
        condition = plain_index(condition)
        result = Traced(tape, np.where(condition, ids_of(tape, a), ids_of(tape, b))[()])
    return _as_mask(result) if is_boolean(a) and is_boolean(b) else result


def guarded_product(weight: Any, value: Any) -> Any:
    """weight · value, and zero where the weight is."""
    if tape_of(weight):
        return elementwise(GUARDED_DOT, weight, value)
    weight = as_floats(_unmasked(weight))
    if weight.all():
        return weight * value
    if isinstance(value, Traced) and value.size >= LONG:  # so that all its lanes are alike
        return elementwise(GUARDED_DOT, weight, value)
    return np.where(weight == 0, 0.0, weight * value)


def _maximum(a: Any, b: Any) -> Any:
    return _or(a, b) if is_boolean(a) and is_boolean(b) else elementwise(CODES["maximum"], a, b)


def _minimum(a: Any, b: Any) -> Any:
    if is_boolean(a) and is_boolean(b):
        return _and(a, b)
    return -elementwise(CODES["maximum"], -lift(_unmasked(a)), -lift(_unmasked(b)))


def _ignoring_nan(choose: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(a), b, np.where(np.isnan(b), a, choose(a, b)))


def _betaln(a: Any, b: Any) -> Any:
    """By Stirling's formula and its error, since three values of log Γ would cancel."""
    a, b = lift(a), lift(b)
    errors = [operation("stirling_error", 0.0, x) for x in (a, b, a + b)]
    main = operation("scaled_log1p", a, b) + operation("scaled_log1p", b, a)
    return 0.5 * np.log(2 * np.pi * (1 / a + 1 / b)) - main + errors[0] + errors[1] - errors[2]


def _exprel(x: Any) -> Any:
    """(eˣ − 1) / x, by its series near zero."""
    series = 0.0
    for k in range(14, 0, -1):
        series = (series * x + 1.0) / k
    small = abs(x) < 0.25
    safe = np.where(small, 1.0, x)
    return np.where(small, series, np.expm1(safe) / safe)


_SAME_NAME = {
    np: "exp log log2 log10 sqrt cbrt expm1 log1p sin cos tan arcsin arccos arctan arctan2 sinh "
    "cosh tanh arcsinh arccosh arctanh hypot sign floor rint logaddexp remainder floor_divide",
    special: "expit logit gamma gammaln erf erfc erfinv ndtr ndtri ndtri_exp log_ndtr "
    "expm1 log1p cbrt",
}
ONE_STEP = {
    getattr(module, name): CODES[name]
    for module, names in _SAME_NAME.items()
    for name in names.split()
}
traced.UFUNCS |= {ufunc: functools.partial(elementwise, op) for ufunc, op in ONE_STEP.items()}

traced.UFUNCS |= {
    np.add: _add,
    np.subtract: lambda a, b: elementwise(SUBTRACT, _dense(a), _dense(b)),
    np.multiply: _multiply,
    np.divide: _divide,
    np.reciprocal: functools.partial(_divide, 1.0),
    np.negative: lambda x: -x,
    np.positive: lambda x: x.copy(),
    np.conjugate: lambda x: x.copy(),
    np.power: _power,
    np.float_power: _power,
    np.square: lambda x: _power(x, 2),
    np.exp2: lambda x: 2.0**x,
    np.deg2rad: lambda x: x * (math.pi / 180),
    np.radians: lambda x: x * (math.pi / 180),
    np.rad2deg: lambda x: x * (180 / math.pi),
    np.degrees: lambda x: x * (180 / math.pi),
    np.absolute: lambda x: x.copy() if type(x) is Mask else elementwise(CODES["absolute"], x),
    np.fabs: functools.partial(elementwise, CODES["absolute"]),
    np.maximum: _maximum,
    np.minimum: _minimum,
    np.fmax: lambda a, b: _ignoring_nan(np.maximum, a, b),
    np.fmin: lambda a, b: _ignoring_nan(np.minimum, a, b),
    np.ceil: lambda x: -np.floor(-x),
    np.trunc: lambda x: np.sign(x) * np.floor(abs(x)),
    np.heaviside: lambda x, middle: np.where(lift(x) == 0, middle, np.maximum(np.sign(x), 0)),
    np.less: lambda a, b: _compare("less", a, b),
    np.less_equal: lambda a, b: _compare("less_equal", a, b),
    np.greater: lambda a, b: _compare("less", b, a),
    np.greater_equal: lambda a, b: _compare("less_equal", b, a),
    np.equal: lambda a, b: _compare("equal", a, b),
    np.not_equal: lambda a, b: _not(_compare("equal", a, b)),
    np.isnan: lambda x: x != x,
    np.isinf: lambda x: abs(x) == math.inf,
    np.isfinite: lambda x: abs(x) < math.inf,
    np.logical_not: _not,
    np.logical_and: _and,
    np.logical_or: _or,
    np.logical_xor: _xor,
    np.invert: functools.partial(_bitwise, _not),
    np.bitwise_and: functools.partial(_bitwise, _and),
    np.bitwise_or: functools.partial(_bitwise, _or),
    np.bitwise_xor: functools.partial(_bitwise, _xor),
    special.loggamma: lambda x: np.where(x > 0, special.gammaln(x), np.nan),
    special.digamma: lambda x: operation("polygamma", 0.0, x),
    special.betaln: _betaln,
    special.beta: lambda a, b: np.exp(_betaln(a, b)),
    special.log_expit: lambda x: -operation("softplus", -x),
    special.exprel: _exprel,
    special.xlogy: lambda x, y: guarded_product(x, np.log(lift(y))),
    special.xlog1py: lambda x, y: guarded_product(x, np.log1p(lift(y))),
}
traced.FUNCTIONS[np.where] = where
