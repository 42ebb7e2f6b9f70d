"""Numbers that carry one mixed partial derivative through a kernel.

A jet of order n is a polynomial in ε₁ … εₙ, where each εᵢ² = 0. The bits of a coefficient's place
say which εs it multiplies. If εᵢ is added to the argument that the i-th derivative is taken in, the
last coefficient of the result is that partial. Arithmetic and comparisons mix jets with floats.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import extending

from relaplace.support.kernels.jit import helper, inlined, types

Jet = Any
_DOUBLE = ir.DoubleType()
_ZERO = _DOUBLE(0.0)


class _JetType(types.Type):
    def __init__(self, order: int) -> None:
        self.order, self.size = order, 1 << order
        super().__init__(f"Jet{order}")

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None


@extending.register_model(_JetType)
class _JetModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _JetType) -> None:
        super().__init__(manager, kind, ir.ArrayType(_DOUBLE, kind.size))


# While code is generated, a jet is a list of its coefficients, and a float is a list of one.


def _unpack(context: Any, builder: Any, kind: Any, number: Any) -> list[Any]:
    if isinstance(kind, _JetType):
        return [builder.extract_value(number, k) for k in range(kind.size)]
    return [context.cast(builder, number, kind, types.float64)]


def _pack(builder: Any, kind: _JetType, coefficients: list[Any]) -> Any:
    jet = ir.ArrayType(_DOUBLE, kind.size)([_ZERO] * kind.size)
    for k, coefficient in enumerate(coefficients):
        jet = builder.insert_value(jet, coefficient, k)
    return jet


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [*map(builder.fadd, a, b), *a[len(b) :], *b[len(a) :]]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return _add(builder, a, [builder.fneg(each) for each in b])


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [
        functools.reduce(
            builder.fadd,
            (builder.fmul(a[i], b[k ^ i]) for i in range(len(a)) if i & k == i and k ^ i < len(b)),
        )
        for k in range(max(len(a), len(b)))
    ]


def _divide(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    """Solve q b = a for one coefficient of q after another."""
    quotient, inverse = [builder.fdiv(a[0], b[0])], builder.fdiv(_DOUBLE(1.0), b[0])
    for k in range(1, max(len(a), len(b))):
        rest = a[k] if k < len(a) else _ZERO
        for i in (i for i in range(1, len(b)) if i & k == i):
            rest = builder.fsub(rest, builder.fmul(b[i], quotient[k ^ i]))
        quotient.append(builder.fmul(rest, inverse))
    return quotient


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a[0], b[0])


def _overload(function: Any, build: Callable[..., Any], result: Any = None) -> None:
    def infer(a: Any, b: Any) -> Any:
        jets = [kind for kind in (a, b) if isinstance(kind, _JetType)]
        return (result or jets[0]) if jets else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        built = build(builder, *(_unpack(context, builder, *pair) for pair in pairs))
        return built if result else _pack(builder, signature.return_type, built)

    extending.type_callable(function)(lambda _: infer)
    for kinds in ((_JetType, _JetType), (_JetType, types.Number), (types.Number, _JetType)):
        extending.lower_builtin(function, *kinds)(generate)


for _name, _build in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _overload(getattr(operator, _name), _build)
    _overload(getattr(operator, f"i{_name}"), _build)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _overload(getattr(operator, _name), _comparison(_symbol), types.boolean)
extending.type_callable(operator.neg)(lambda _: lambda x: x if isinstance(x, _JetType) else None)


@extending.lower_builtin(operator.neg, _JetType)
def _negate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.return_type
    return _pack(builder, kind, [*map(builder.fneg, _unpack(context, builder, kind, values[0]))])


@extending.lower_cast(types.Number, _JetType)
def _from_number(context: Any, builder: Any, source: Any, kind: Any, number: Any) -> Any:
    return _pack(builder, kind, _unpack(context, builder, source, number))


def _primitive(result: Callable[[Any], Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A function for kernels, from one that builds its code. `result` types it from the first."""

    def decorate(build: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kinds, returned = signature.args[0], signature.return_type
            given = [builder.extract_value(values[0], k) for k in range(len(kinds))]
            pairs = zip(kinds, given, strict=True)
            built = build(builder, *(_unpack(context, builder, *pair) for pair in pairs))
            return _pack(builder, returned, built) if isinstance(returned, _JetType) else built

        def infer(context: Any, *kinds: Any) -> Any:
            return result(kinds[0])(types.StarArgTuple.from_types(kinds)), generate

        return cast(Callable[..., Any], extending.intrinsic(infer))

    return decorate


@_primitive(lambda _: types.float64)
def value(builder: Any, x: list[Any]) -> Any:
    return x[0]


@_primitive(lambda _: types.float64)
def partial(builder: Any, x: list[Any]) -> Any:
    return x[-1]


@_primitive(lambda kind: kind)
def constant(builder: Any, like: list[Any], number: list[Any]) -> Any:
    """A float as a jet like another."""
    return number


@_primitive(lambda _: types.float64)
def depth(builder: Any, x: list[Any]) -> Any:
    """How many of the εs are in x, which is how many derivatives a function of it needs."""
    count = _ZERO
    for bit in (1 << k for k in range(len(x).bit_length() - 1)):
        found = (builder.fcmp_unordered("!=", x[k], _ZERO) for k in range(len(x)) if k & bit)
        count = builder.fadd(count, builder.uitofp(functools.reduce(builder.or_, found), _DOUBLE))
    return count


@_primitive(lambda _: types.boolean)
def matters(builder: Any, change: list[Any], total: list[Any]) -> Any:
    """Whether adding `change` would alter any coefficient of `total`."""
    pairs = zip(_add(builder, total, change), total, strict=True)
    return functools.reduce(builder.or_, (builder.fcmp_ordered("!=", *pair) for pair in pairs))


@_primitive(lambda kind: kind)
def compose(builder: Any, x: list[Any], *derivatives: list[Any]) -> Any:
    """f(x), from f and its first three derivatives at the value of x."""

    def coefficient(order: int, place: int) -> Any:
        """That of the order-th derivative of f, by the chain rule in the first ε of `place`."""
        if not place:
            return derivatives[order][0]
        parts = (i for i in range(len(x)) if i & place == i and i & place & -place)
        terms = (builder.fmul(coefficient(order + 1, place ^ i), x[i]) for i in parts)
        return functools.reduce(builder.fadd, terms)

    return [coefficient(0, place) for place in range(len(x))]


@extending.intrinsic(prefer_literal=True)
def _seeds(context: Any, order: Any, axes: Any, x: Any, y: Any, w: Any) -> Any:
    kind = _JetType(order.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, jets = values[1].type, []
        for argument, number in enumerate(values[2:]):
            coefficients = [number] + [_ZERO] * (kind.size - 1)
            for i in range(kind.order):
                axis = builder.and_(builder.lshr(values[1], word(2 * i)), word(3))
                chosen = builder.icmp_unsigned("==", axis, word(argument))
                coefficients[1 << i] = builder.uitofp(chosen, _DOUBLE)
            jets.append(_pack(builder, kind, coefficients))
        return context.make_tuple(builder, signature.return_type, jets)

    return types.UniTuple(kind, 3)(order, axes, x, y, w), generate


# seeds(order, axes, x, y, w) are the three arguments as jets. `order` is known when the kernel is
# compiled, and each two bits of `axes` name the argument of one derivative.
seeds: Callable[..., tuple[Jet, Jet, Jet]] = cast(Any, _seeds)


@inlined
def exp(x: Jet) -> Jet:
    z = math.exp(value(x))
    return compose(x, z, z, z, z)


@inlined
def expm1(x: Jet) -> Jet:
    z = math.exp(value(x)) if depth(x) else 0.0
    return compose(x, math.expm1(value(x)), z, z, z)


@inlined
def log(x: Jet) -> Jet:
    return compose(x / value(x), math.log(value(x)), 1.0, -1.0, 2.0)


@inlined
def log1p(x: Jet) -> Jet:
    return compose(x / (1.0 + value(x)), math.log1p(value(x)), 1.0, -1.0, 2.0)


@helper
def log1mexp(x: Jet) -> Jet:
    """log(1 − eˣ)."""
    if x < -750.0:
        return 0.0
    return log(-expm1(x)) if x > -0.7 else log1p(-exp(x))


@helper
def logaddexp(x: Jet, y: Jet) -> Jet:
    high, low = (y, x) if y > x else (x, y)
    return high if low == -math.inf or low - high < -750.0 else high + log1p(exp(low - high))
