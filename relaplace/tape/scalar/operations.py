"""Every scalar operation, each defined once: its value and its partial derivatives.

An operation has arguments x, y and w, and result z. Its value is scalar Python, which Numba
compiles. Its partials are written in arithmetic and this table's own names, so derivatives of any
order follow from them. A partial of "0" marks a step function, or an argument that is an index.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relaplace.support.kernels.jit import inlined, kernel
from relaplace.tape.scalar import deferred, special
from relaplace.tape.scalar.families import bessel, com_poisson, incomplete, inverses, tweedie

# Sums of operands, or of products of pairs of them.
SUM, SUBTRACT, DOT = 0, 1, 2
GUARDED_DOT = 3  # a pair whose first factor is zero adds nothing, even beside NaN or infinity
INPUT = 4
CALL, RESULT = 5, 6  # an external function, and then each of its results in turn
# Dense products of what is free of random inputs. A copy's second operand is the node before it, so
# copies lie in one run. An inner product reads the last nodes of two such runs, and their length.
COPY, INNER = 7, 8
# A root or an integral reads the last nodes of two runs of copies: its code, and its cells. Its
# value says whether it failed. An outcome reads a cell once that is filled, and has no slope.
ROUTINE, OUTCOME = 9, 10
FIRST_FUNCTION = 11
# A node's kind: whether it depends on the fixed inputs, on the random ones, and smoothly on those.
FIXED, RANDOM, SMOOTH = 1, 2, 4
LATE = 8  # it waits for the templates to be swept, though it may depend on no random input
FIRST_VARIABLE, VARIABLES = 16, 240  # a bit for the x of each routine that is being recorded


class Operation(NamedTuple):
    value: str
    partials: tuple[str, ...]


def _define(value: str, *partials: str) -> Operation:
    return Operation(value, partials)


_ROOT_PI, _ROOT_TWO_PI = math.sqrt(math.pi), math.sqrt(2 * math.pi)

OPERATIONS = {
    "exp": _define("math.exp(x)", "z"),
    "log": _define("math.log(x)", "1 / x"),
    "log2": _define("np.log2(x)", f"{1 / math.log(2)} / x"),
    "log10": _define("np.log10(x)", f"{1 / math.log(10)} / x"),
    "reciprocal": _define("1.0 / x", "-z * z"),
    "divide": _define("x / y", "1 / y", "-z / y"),
    "sqrt": _define("math.sqrt(x)", "0.5 / z"),
    "cbrt": _define("np.cbrt(x)", "1 / (3 * z * z)"),
    "power": _define("math.pow(x, y)", "y * power(x, y - 1)", "z * log(x)"),
    "expm1": _define("math.expm1(x)", "exp(x)"),
    "log1p": _define("math.log1p(x)", "1 / (1 + x)"),
    "sin": _define("math.sin(x)", "cos(x)"),
    "cos": _define("math.cos(x)", "-sin(x)"),
    "tan": _define("math.tan(x)", "1 + z * z"),
    "arcsin": _define("math.asin(x)", "1 / sqrt((1 - x) * (1 + x))"),
    "arccos": _define("math.acos(x)", "-1 / sqrt((1 - x) * (1 + x))"),
    "arctan": _define("math.atan(x)", "1 / (1 + x * x)"),
    "arctan2": _define("math.atan2(x, y)", "y / (x * x + y * y)", "-x / (x * x + y * y)"),
    "sinh": _define("math.sinh(x)", "cosh(x)"),
    "cosh": _define("math.cosh(x)", "sinh(x)"),
    "tanh": _define("math.tanh(x)", "4 * expit(2 * x) * expit(-2 * x)"),
    "arcsinh": _define("math.asinh(x)", "1 / hypot(1, x)"),
    "arccosh": _define("math.acosh(x)", "1 / sqrt((x - 1) * (x + 1))"),
    "arctanh": _define("math.atanh(x)", "1 / ((1 - x) * (1 + x))"),
    "hypot": _define("math.hypot(x, y)", "x / z", "y / z"),
    # Kinks, with the mean of the two slopes at the kink itself.
    "absolute": _define("abs(x)", "sign(x)"),
    "maximum": _define(
        "x if x >= y or x != x else y",
        "0.5 * (less(y, x) + less_equal(y, x))",
        "0.5 * (less(x, y) + less_equal(x, y))",
    ),
    # Steps.
    "sign": _define("np.sign(x)", "0"),
    "floor": _define("np.floor(x)", "0"),
    "floor_divide": _define("x // y", "0", "0"),
    "remainder": _define("np.remainder(x, y)", "1", "-floor_divide(x, y)"),
    "rint": _define("np.rint(x)", "0"),
    "less": _define("1.0 if x < y else 0.0", "0", "0"),
    "less_equal": _define("1.0 if x <= y else 0.0", "0", "0"),
    "equal": _define("1.0 if x == y else 0.0", "0", "0"),
    "nonnegative": _define("0.0 if x >= 0.0 else math.nan", "0"),  # a guard, to be added
    # The two parts of x: its value with no slope, and its slope with no value.
    "held": _define("x", "0"),
    "offset": _define("0.0", "1"),
    # Logistic functions, exact in both tails.
    "expit": _define("special.expit(x)", "z * expit(-x)"),
    "logit": _define("special.logit(x)", "1 / (x * (1 - x))"),
    "softplus": _define("special.softplus(x)", "expit(x)"),
    "logaddexp": _define("special.logaddexp(x, y)", "expit(x - y)", "expit(y - x)"),
    # x log(1 + y / x), whose slope in x would cancel as x grows if it were taken term by term.
    "scaled_log1p": _define("special.scaled_log1p(x, y)", "log1p_gap(y / x)", "1 / (1 + y / x)"),
    "log1p_gap": _define("special.log1p_gap(x)", "x / (1 + x) / (1 + x)"),
    # More differences that would cancel.
    "expm1_gap": _define("special.expm1_gap(x)", "expm1(x)"),
    "log_ratio": _define("special.log_ratio(x, y)", "1 / x", "-1 / y"),
    "ratio_gap": _define("special.ratio_gap(x, y)", "(x - y) / y / x", "(y - x) / y / y"),
    "log1mexp": _define(
        "math.log(-math.expm1(x)) if x > -0.7 else math.log1p(-math.exp(x))", "-exp(x - z)"
    ),
    # The gamma function's family.
    "gamma": _define("special.gamma(x)", "z * polygamma(0, x)"),
    "gammaln": _define("special.gammaln(x)", "polygamma(0, x)"),
    "polygamma": _define("special.polygamma(x, y)", "0", "polygamma(x + 1, y)"),
    "stirling_error": _define("special.stirling_error(x, y)", "0", "stirling_error(x + 1, y)"),
    # The normal distribution's family.
    "erf": _define("math.erf(x)", f"{2 / _ROOT_PI} * exp(-x * x)"),
    "erfc": _define("math.erfc(x)", f"{-2 / _ROOT_PI} * exp(-x * x)"),
    "erfinv": _define("special.erfinv(x)", f"{_ROOT_PI / 2} * exp(z * z)"),
    "ndtr": _define("special.ndtr(x)", f"{1 / _ROOT_TWO_PI} * exp(-0.5 * x * x)"),
    "ndtri": _define("special.ndtri(x)", f"{_ROOT_TWO_PI} * exp(0.5 * z * z)"),
    "ndtri_exp": _define("special.ndtri_exp(x)", "1 / mills(z)"),
    "log_ndtr": _define("special.log_ndtr(x)", "mills(x)"),
    "mills": _define("special.mills(x)", "-z * mills_excess(x)"),
    "mills_excess": _define("special.mills_excess(x)", "1 - z * mills(x)"),
}

_SLOPE = "exp(w - log_f_density(x, y, z))"  # that of a quantile, in the log of its tail
_COM = f"com_cumulant({com_poisson.IN_NU + 1}, z, y)", "com_cumulant(2, z, y)"
# Functions whose values have kernels of their own, with their partials.
_DEFERRED: dict[str, tuple[Any, ...]] = {
    "jv": (bessel.jv, "0", "0.5 * (jv(x - 1, y) - jv(x + 1, y))"),
    "yv": (bessel.yv, "0", "0.5 * (yv(x - 1, y) - yv(x + 1, y))"),
    "iv": (bessel.iv, "0", "0.5 * (iv(x - 1, y) + iv(x + 1, y))"),
    "ive": (bessel.ive, "0", "0.5 * (ive(x - 1, y) + ive(x + 1, y)) - sign(y) * z"),
    "lambertw": (inverses.lambertw, "exp(-z) / (1 + z)", "0"),
    "f_quantile": (
        inverses.f_quantile,
        *(f"-log_f_tail_{axis}(x, y, z) * {_SLOPE}" for axis in "xy"),
        _SLOPE,
    ),
    "com_cumulant": (
        com_poisson.com_cumulant,
        "0",
        *(f"com_cumulant(x + {step}, y, w)" for step in (1, com_poisson.IN_NU)),
    ),
    "com_rate": (com_poisson.com_rate, f"exp(x) / {_COM[1]}", f"-{_COM[0]} / {_COM[1]}"),
}
# Functions whose kernels give their partials too, with how many arguments each has. Each stands in
# the table with its partials up to the third, which are named as in "log_f_tail_xww".
FAMILIES = {
    "log_f_density": (incomplete.log_f_density, 3),
    "log_f_tail": (incomplete.log_f_tail, 3),
    "tweedie_deviance": (tweedie.tweedie_deviance, 2),
    "log_tweedie_peak": (tweedie.log_tweedie_peak, 2),
    "log_tweedie_lower": (tweedie.log_tweedie_lower, 3),
    "log_tweedie_upper": (tweedie.log_tweedie_upper, 3),
    "kve": (bessel.kve, 2),
}
_FIRST_DEFERRED = FIRST_FUNCTION + len(OPERATIONS)


def member(family: str, axes: tuple[int, ...]) -> str:
    """The name of a function's partial in the arguments that `axes` lists."""
    return f"{family}_{''.join('xyw'[axis] for axis in sorted(axes))}".rstrip("_")


def _add_family(family: str, jets: Any, arity: int) -> None:
    arguments = ", ".join("xyw"[:arity])
    for order in range(4):
        for axes in itertools.combinations_with_replacement(range(arity), order):
            deferred.register(FIRST_FUNCTION + len(OPERATIONS), jets, axes)
            partials = [f"{member(family, (*axes, k))}({arguments})" for k in range(arity)]
            # No sweep needs a fourth derivative. One that did would get NaN.
            partials = partials if order < 3 else ["log(-1)"] * arity
            OPERATIONS[member(family, axes)] = _define("", *partials)


for _name, (_kernel, *_partials) in _DEFERRED.items():
    deferred.register(FIRST_FUNCTION + len(OPERATIONS), _kernel, ())
    OPERATIONS[_name] = _define("", *_partials)
for _family, _definition in FAMILIES.items():
    _add_family(_family, *_definition)

CODES = {name: code for code, name in enumerate(OPERATIONS, FIRST_FUNCTION)}
NAMES = {code: name for name, code in CODES.items()}


def _evaluator() -> Callable[[int, float, float, float], float]:
    """The table's values as one function, which LLVM turns into a jump table."""
    lines = ["def evaluate(code, x, y, w):", f"    if code == {COPY}: return x"]
    lines += [f"    if code == {OUTCOME}: return x"]
    values = {CODES[name]: op.value for name, op in OPERATIONS.items() if op.value}
    lines += [f"    if code == {code}: return {value}" for code, value in values.items()]
    lines += [f"    if code >= {_FIRST_DEFERRED}: return deferred.evaluate(code, x, y, w)"]
    scope: dict[str, Any] = {"__name__": __name__, "math": math, "np": np, "special": special}
    scope["deferred"] = deferred
    exec("\n".join([*lines, "    return math.nan"]), scope)
    return inlined(scope["evaluate"])


_value_of = _evaluator()


@kernel
def _evaluate(code: int, x: float, y: float, w: float) -> float:
    return _value_of(code, x, y, w)


def load() -> None:
    """Before any kernel calls `evaluate`. Its code is long, so they all share one copy."""
    deferred.link(_evaluate)


evaluate = deferred.linked
