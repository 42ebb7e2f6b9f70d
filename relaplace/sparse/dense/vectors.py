"""Loops over vectors of eight doubles, in LLVM's own terms, since Numba has no vector type.

LLVM fits them to whatever registers the processor has.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, cast

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from relaplace.support.kernels.jit import types

LANES = 8

INDEX, _WORD, DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, LANES)
FUSED = ("contract",)


class Code(ir.IRBuilder):
    """Writes loops over vectors. A mask of None stands for all the lanes."""

    def at(self, base: Any, index: Any, stride: Any = None) -> Any:
        return self.gep(base, [index if stride is None else self.mul(index, stride)])

    def place(self, places: Any, index: Any) -> Any:
        """places[index], or the index itself if there are no places."""
        return index if places is None else self.zext(self.load(self.at(places, index)), INDEX)

    def least(self, a: Any, b: Any) -> Any:
        return self.select(self.icmp_signed("<", a, b), a, b)

    def spread(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, LANES)(ir.Undefined)
        first = self.insert_element(empty, value, _WORD(0))
        return self.shuffle_vector(first, empty, ir.VectorType(_WORD, LANES)(None))

    def read(self, address: Any, mask: Any = None) -> Any:
        address = self.bitcast(address, VECTOR.as_pointer())
        if mask is None:
            return self.load(address, align=8)
        return self._call("masked.load.v8f64.p0", VECTOR, address, _WORD(8), mask, VECTOR(None))

    def write(self, vector: Any, address: Any, mask: Any = None) -> None:
        address = self.bitcast(address, VECTOR.as_pointer())
        if mask is None:
            self.store(vector, address, align=8)
        else:
            self._call("masked.store.v8f64.p0", ir.VoidType(), vector, address, _WORD(8), mask)

    def new_total(self) -> Any:
        return cgutils.alloca_once_value(self, VECTOR(None))

    def add_product(self, total: Any, a: Any, b: Any) -> None:
        product = self.fmul(a, b, flags=FUSED)
        self.store(self.fadd(self.load(total), product, flags=FUSED), total)

    def sum_lanes(self, vector: Any) -> Any:
        for half in (4, 2, 1):
            turn = ir.VectorType(_WORD, LANES)([(i + half) % LANES for i in range(LANES)])
            vector = self.fadd(vector, self.shuffle_vector(vector, vector, turn))
        return self.extract_element(vector, _WORD(0))

    @contextlib.contextmanager
    def loop(self, stop: Any, step: int = 1) -> Iterator[Any]:
        with cgutils.for_range_slice(self, INDEX(0), stop, INDEX(step)) as (index, _):
            yield index

    def vectors(self, length: Any) -> Iterator[tuple[Any, Any]]:
        """The first index and the mask: once for the whole vectors, and once for what is left."""
        whole = self.and_(length, INDEX(-LANES))
        with self.loop(whole, LANES) as index:
            yield index, None
        with self.if_then(self.icmp_signed("<", whole, length)):
            left = self.spread(self.trunc(self.sub(length, whole), _WORD))
            yield whole, self.icmp_signed("<", left.type(list(range(LANES))), left)

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        prototype = ir.FunctionType(result, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self.module, prototype, f"llvm.{name}")
        return self.call(function, arguments)


def routine(write: Callable[..., None]) -> Callable[..., None]:
    """Let kernels call what `write` writes. There is one copy for each choice of Nones."""

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        kinds, values = signature.args[0], cgutils.unpack_tuple(builder, packed[0])
        given = [kind != types.none for kind in kinds]
        values = [
            context.cast(builder, value, kind, types.int64)
            if isinstance(kind, types.Integer)
            else value
            for kind, value in zip(kinds, values, strict=True)
        ]
        name = f"relaplace_{write.__name__}_{''.join(str(int(each)) for each in given)}"
        prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        function = cgutils.get_or_insert_function(builder.module, prototype, name)
        if function.is_declaration:
            function.linkage = "internal"
            function.attributes.add("optsize")  # the loops are unrolled enough
            code = Code(function.append_basic_block())
            pairs = zip(function.args, given, strict=True)
            write(code, *(argument if is_given else None for argument, is_given in pairs))
            code.ret_void()
        builder.call(function, values)
        return context.get_dummy_value()

    def typed(typing_context: Any, *arguments: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(arguments)), generate

    return cast(Callable[..., None], intrinsic(typed))


@intrinsic
def _advanced(typing_context: Any, address: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return address(address, types.int64), generate


# advanced(pointer, offset) points so many elements further on.
advanced: Callable[[Any, Any], Any] = cast(Any, _advanced)
