"""Operations that are compiled only once a model needs them, so that other models do not wait.

Each is a kernel of (order, axes, x, y, w), written in jets, which gives one partial derivative.
The sweeps reach it through a table of addresses.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from relaplace.support.jit import types
from relaplace.support.references import address_of

_ARGUMENTS = (types.int64, types.int64, types.float64, types.float64, types.float64)

_kernels: dict[int, tuple[Any, int]] = {}  # for each code, the kernel and the order
_failed: set[int] = set()
_table = (ctypes.c_int64 * 3 * 256)()  # for each code, the address, the order and the axes


def register(code: int, kernel: Any, axes: tuple[int, ...]) -> None:
    """Make `code` the partial of a kernel in the arguments that `axes` lists."""
    _kernels[code] = kernel, len(axes)
    _table[code][1:] = [len(axes), sum(axis << 2 * i for i, axis in enumerate(axes))]


def load(code: int) -> None:
    """Compile an operation, or read it from the cache."""
    if not _table[code][0]:
        kernel, order = _kernels[code]
        signature = (types.literal(order), *_ARGUMENTS[1:])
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


@intrinsic
def _evaluate(typing_context: Any, code: Any, x: Any, y: Any, w: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entry = functools.partial(_entry, builder, values[0])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, entry(0))):
            prototype = ir.FunctionType(ir.VoidType(), [ir.IntType(64)])
            loader = cgutils.get_or_insert_function(builder.module, prototype, "relaplace_load")
            builder.call(loader, values[:1])
        result = cgutils.alloca_once_value(builder, ir.DoubleType()(float("nan")))
        with cgutils.if_likely(builder, cgutils.is_not_null(builder, entry(0))):
            given = [entry(1), entry(2), *values[1:]]
            builder.store(_call(context, builder, entry(0), _ARGUMENTS, given), result)
        return builder.load(result)

    return types.float64(*_ARGUMENTS[1:]), generate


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
