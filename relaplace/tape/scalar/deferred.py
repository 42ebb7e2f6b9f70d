"""Operations that are compiled only once a model needs them, so that other models do not wait.

Each is a kernel of (order, axes, x, y, w), which gives one partial derivative, or a routine's
kernel of two pointers. The sweeps reach it through a table of addresses.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from relaplace.support.kernels.jit import types
from relaplace.support.kernels.references import address_of

_ARGUMENTS = (types.int64, types.int64, types.float64, types.float64, types.float64)
_POINTERS = (types.CPointer(types.float64),) * 2

_kernels: dict[int, tuple[Any, tuple[Any, ...]]] = {}  # for each code, the kernel and its types
_failed: set[int] = set()
_table = (ctypes.c_int64 * 3 * 256)()  # for each code, the address, the order and the axes


def register(code: int, kernel: Any, axes: tuple[int, ...]) -> None:
    """Make `code` the partial of a kernel in the arguments that `axes` lists."""
    _kernels[code] = kernel, (types.literal(len(axes)), *_ARGUMENTS[1:])
    _table[code][1:] = [len(axes), sum(axis << 2 * i for i, axis in enumerate(axes))]


def register_routine(code: int, kernel: Any) -> None:
    _kernels[code] = kernel, _POINTERS


def load(code: int) -> None:
    """Compile an operation, or read it from the cache."""
    if not _table[code][0]:
        kernel, signature = _kernels[code]
        kernel.compile(signature)
        compiled = kernel.overloads[signature]
        _table[code][0] = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@ctypes.CFUNCTYPE(None, ctypes.c_int64)
def _load(code: int) -> None:
    """For a sweep of a record from a pickle. No error can pass through it, so a failure is NaN."""
    if code not in _failed:
        try:
            load(code)
        except Exception:
            _failed.add(code)
            raise


binding.add_symbol("relaplace_load", ctypes.cast(_load, ctypes.c_void_p).value)
binding.add_symbol("relaplace_deferred", ctypes.addressof(_table))


def _entry(builder: Any, code: Any, column: int) -> Any:
    word, name = ir.IntType(64), "relaplace_deferred"
    kind = ir.ArrayType(ir.ArrayType(word, 3), len(_table))
    table = builder.module.globals.get(name) or ir.GlobalVariable(builder.module, kind, name)
    return builder.load(builder.gep(table, [word(0), code, word(column)]))


def _call(context: Any, builder: Any, address: Any, kinds: Any, values: Any) -> Any:
    prototype = context.call_conv.get_function_type(types.float64, kinds)
    target = builder.inttoptr(address, prototype.as_pointer())
    return context.call_conv.call_function(builder, target, types.float64, kinds, values)[1]


def _call_entry(context: Any, builder: Any, code: Any, kinds: Any, values: Any) -> Any:
    entry = functools.partial(_entry, builder, code)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, entry(0))):
        prototype = ir.FunctionType(ir.VoidType(), [ir.IntType(64)])
        builder.call(
            cgutils.get_or_insert_function(builder.module, prototype, "relaplace_load"), [code]
        )
    result = cgutils.alloca_once_value(builder, ir.DoubleType()(float("nan")))
    with cgutils.if_likely(builder, cgutils.is_not_null(builder, entry(0))):
        builder.store(_call(context, builder, entry(0), kinds, values), result)
    return builder.load(result)


@intrinsic
def _evaluate(typing_context: Any, code: Any, x: Any, y: Any, w: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [*(_entry(builder, values[0], column) for column in (1, 2)), *values[1:]]
        return _call_entry(context, builder, values[0], _ARGUMENTS, given)

    return types.float64(*_ARGUMENTS[1:]), generate


@intrinsic
def _routine(typing_context: Any, code_end: Any, cells_end: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        back = builder.sub(word(1), builder.fptosi(builder.load(values[0]), word))
        kind = builder.fptosi(builder.load(builder.gep(values[0], [back])), word)
        return _call_entry(context, builder, kind, _POINTERS, values)

    return types.float64(*_POINTERS), generate


# routine(code_end, cells_end) runs one. Its code ends with its length, and begins with its kind.
routine: Callable[[Any, Any], float] = cast(Any, _routine)
# evaluate(code, x, y, w) is the value of a registered operation, for kernels.
evaluate: Callable[[int, float, float, float], float] = cast(Any, _evaluate)


def link(kernel: Any) -> None:
    """Make a kernel of (code, x, y, w) the one that `linked` calls."""
    _table[0][0] = _table[0][0] or address_of(kernel, 0, 0.0, 0.0, 0.0)


@intrinsic
def _linked(typing_context: Any, code: Any, x: Any, y: Any, w: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _entry(builder, ir.IntType(64)(0), 0)
        return _call(context, builder, address, _ARGUMENTS[1:], values)

    return types.float64(*_ARGUMENTS[1:]), generate


linked: Callable[[int, float, float, float], float] = cast(Any, _linked)
