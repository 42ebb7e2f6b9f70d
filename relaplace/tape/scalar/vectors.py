"""Vectors of numbers that a kernel holds in registers. LLVM fits them to the processor.

A formula is written once in Python, on `Vector`s, and running it writes the instructions.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from relaplace.support.kernels.jit import types

TILE = 32  # lanes. A hundred tiles fit in the nearest cache.
STEP = 4  # lanes in one instruction. LLVM makes slow work of comparing more than a register holds.

_DOUBLE, _WORD, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


class _TileType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="relaplace_tile")


@register_model(_TileType)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, TILE))


_TILE = _TileType()


def _operator(name: str, *flags: str, swapped: bool = False) -> Any:
    def method(self: "Vector", other: Any) -> "Vector":
        pair = self.value, self.like(other).value
        return self.new(getattr(self.builder, name)(*flags, *(pair[::-1] if swapped else pair)))

    return method


class Vector:
    """Doubles, or the results of comparing them. Arithmetic rounds as it is written."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.count = builder, value, value.type.count

    @classmethod
    def load(cls, builder: Any, address: Any, count: int) -> "Vector":
        kind = ir.VectorType(_DOUBLE, count).as_pointer()
        return cls(builder, builder.load(builder.bitcast(address, kind), align=8))

    @classmethod
    def filled(cls, builder: Any, number: Any, count: int) -> "Vector":
        empty = ir.VectorType(_DOUBLE, count)(ir.Undefined)
        first = builder.insert_element(empty, number, _INDEX(0))
        return cls(builder, builder.shuffle_vector(first, empty, _indices([0] * count)))

    def store(self, address: Any) -> None:
        target = self.builder.bitcast(address, self.value.type.as_pointer())
        self.builder.store(self.value, target, align=8)

    def new(self, value: Any) -> "Vector":
        return Vector(self.builder, value)

    def like(self, other: Any) -> "Vector":
        if isinstance(other, Vector):
            return other
        return self.new(ir.VectorType(_DOUBLE, self.count)([_DOUBLE(float(other))] * self.count))

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swapped=True)
    __lt__, __le__ = _operator("fcmp_ordered", "<"), _operator("fcmp_ordered", "<=")
    __gt__, __ge__ = _operator("fcmp_ordered", ">"), _operator("fcmp_ordered", ">=")
    __eq__, __ne__ = _operator("fcmp_ordered", "=="), _operator("fcmp_unordered", "!=")
    __and__, __or__ = _operator("and_"), _operator("or_")

    def __neg__(self) -> "Vector":
        return self.new(self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def call(self, name: str, *others: Any) -> "Vector":
        """One of LLVM's own functions."""
        values = [self.value, *(self.like(each).value for each in others)]
        kind = ir.FunctionType(self.value.type, [self.value.type] * len(values))
        symbol = f"llvm.{name}.v{self.count}f64"
        function = cgutils.get_or_insert_function(self.builder.module, kind, symbol)
        return self.new(self.builder.call(function, values))

    def choose(self, chosen: Any, otherwise: Any) -> "Vector":
        """As `np.where`."""
        values = self.like(chosen).value, self.like(otherwise).value
        return self.new(self.builder.select(self.value, *values))

    def with_bits(self, *steps: tuple[str, int]) -> "Vector":
        """After integer operations on the bits of each number, such as ("shl", 52)."""
        kind = ir.VectorType(_WORD, self.count)
        bits = self.builder.bitcast(self.value, kind)
        for name, operand in steps:
            bits = getattr(self.builder, name)(bits, kind([_WORD(operand)] * self.count))
        return self.new(self.builder.bitcast(bits, self.value.type))

    def halves(self) -> "list[Vector]":
        places = (_indices(list(range(k, k + self.count // 2))) for k in (0, self.count // 2))
        return [self.new(self.builder.shuffle_vector(self.value, self.value, x)) for x in places]


def _in_steps(formula: Callable[..., Vector], vectors: list[Vector]) -> Vector:
    if vectors[0].count == STEP:
        return formula(*vectors)
    halves = zip(*(each.halves() for each in vectors), strict=True)
    a, b = (_in_steps(formula, list(half)) for half in halves)
    return a.new(a.builder.shuffle_vector(a.value, b.value, _indices(list(range(2 * a.count)))))


def _indices(places: list[int]) -> Any:
    return ir.VectorType(_INDEX, len(places))([_INDEX(each) for each in places])


def tilewise(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Make a formula a function for kernels, from tiles and numbers to a tile."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            Vector(builder, value)
            if kind == _TILE
            else Vector.filled(builder, context.cast(builder, value, kind, types.float64), TILE)
            for kind, value in zip(
                signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
            )
        ]
        return _in_steps(formula, vectors).value

    def typed(typing_context: Any, *arguments: Any) -> Any:
        return _TILE(types.StarArgTuple.from_types(arguments)), generate

    typed.__name__ = formula.__name__
    return cast(Callable[..., Any], intrinsic(typed))


@intrinsic
def _load(typing_context: Any, address: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return Vector.load(builder, builder.gep(values[0], [values[1]]), TILE).value

    return _TILE(address, types.int64), generate


@intrinsic
def _store(typing_context: Any, address: Any, offset: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        make = Vector if tile == _TILE else functools.partial(Vector.filled, count=TILE)
        make(builder, values[2]).store(builder.gep(values[0], [values[1]]))
        return context.get_dummy_value()

    return types.void(address, types.int64, tile), generate


@intrinsic
def _across(typing_context: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = Vector(builder, values[0])
        while vector.count > 1:
            vector = operator.add(*vector.halves())
        return builder.extract_element(vector.value, _INDEX(0))

    return types.float64(tile), generate


across: Callable[[Any], float] = cast(Any, _across)  # the sum of a tile's lanes
# load(pointer, offset) is the tile that begins there. store(pointer, offset, x) puts a tile there,
# or a float in every lane.
load: Callable[[Any, Any], Any] = cast(Any, _load)
store: Callable[[Any, Any, Any], None] = cast(Any, _store)


@tilewise
def filled(x: Vector) -> Vector:
    return x


@tilewise
def plus(a: Vector, b: Vector) -> Vector:
    return a + b


@tilewise
def product(a: Vector, b: Vector) -> Vector:
    return a * b


@tilewise
def minus(a: Vector, b: Vector) -> Vector:
    return a - b


@tilewise
def guarded(a: Vector, b: Vector) -> Vector:
    """A product in which zero wins."""
    return ((a == 0.0) | (b == 0.0)).choose(0.0, a * b)


@tilewise
def magnitude(x: Vector) -> Vector:
    return abs(x)
