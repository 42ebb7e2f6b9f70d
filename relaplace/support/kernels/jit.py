"""How Numba kernels are compiled, and how they reach compiled SciPy routines.

Kernels allocate nothing: Python hands them their workspace. That lets them run without Numba's
reference counting, which halves the compile time and frees calls between helpers of atomics.
"""

import ctypes
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic, overload, register_jitable

from relaplace.support.kernels.kernel_cache import keep

types: Any = numba.core.types
Function = TypeVar("Function", bound=Callable[..., Any])
Arrays = TypeVar("Arrays", bound=tuple[Any, ...])

_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

# In a kernel `int` keeps its argument's width and sign, and a helper is compiled again for each
# such type and for each literal. Indices and constants pass through this instead.
int64: Callable[[Any], int] = cast(Any, np.int64)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and keep the result on disk."""
    keep(compiled := numba.njit(**_OPTIONS)(function))
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as a part of each."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper of a few lines that stands in a hot loop."""
    compiled = numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
    return cast(Function, compiled(function))


def spliced(function: Function) -> Function:
    """A helper with one caller, which is compiled only as a part of that.

    Numba optimises each helper together with all that it calls, so every level of calls that is
    compiled on its own adds the cost of those below it to the first fit.
    """
    return cast(Function, numba.njit(inline="always")(function))


def shared(function: Function) -> Function:
    """A plain function that kernels may call too."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def stands_for(function: Callable[..., Any]) -> Callable[[Function], Function]:
    """Make a helper what kernels run in place of a plain function."""

    def register(own: Function) -> Function:
        overload(function, jit_options=_OPTIONS, strict=False)(lambda *types: own)
        return own

    return register


@intrinsic
def _pointer(typing_context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.gep(data, [values[1]])

    return types.CPointer(array.dtype)(array, types.int64), generate


# pointer(array, offset) is array[offset:] with no length and no negative indices, and so with no
# cost in a hot loop.
pointer: Callable[[Any, Any], Any] = cast(Any, _pointer)


@intrinsic
def _advanced(typing_context: Any, address: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return address(address, types.int64), generate


advanced: Callable[[Any, Any], Any] = cast(Any, _advanced)  # the same, from a pointer


@intrinsic
def _bits_of(typing_context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.IntType(64))

    return types.int64(types.float64), generate


bits_of: Callable[[float], int] = cast(Any, _bits_of)


@intrinsic
def _float_of(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.DoubleType())

    return types.float64(types.int64), generate


float_of: Callable[[int], float] = cast(Any, _float_of)


@intrinsic
def _on_stack(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), 32)

    return types.CPointer(types.float64)(), generate


on_stack: Callable[[], Any] = cast(Any, _on_stack)  # room for 32 floats, until the kernel returns


@intrinsic
def _prefetch(typing_context: Any, address: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        place = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        builder.call(hint, [place, word(0), word(3), word(1)])  # to read, into every cache, data
        return context.get_dummy_value()

    return types.void(address, types.int64), generate


# prefetch(pointer, offset) starts to bring that element into the cache.
prefetch: Callable[[Any, Any], None] = cast(Any, _prefetch)


@intrinsic
def _unchecked(typing_context: Any, arrays: Any) -> Any:
    members = [types.CPointer(array.dtype) for array in arrays]
    result = types.BaseTuple.from_types(members, arrays.instance_class)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(arrays, cgutils.unpack_tuple(builder, values[0]), strict=True)
        data = [context.make_array(kind)(context, builder, value).data for kind, value in pairs]
        return context.make_tuple(builder, result, data)

    return result(arrays), generate


# unchecked(arrays) is the same named tuple with a pointer for each array. It is a seventh of the
# size to pass to a helper.
unchecked: Callable[[Arrays], Arrays] = cast(Any, _unchecked)


def _capsule_name(capsule: object) -> bytes:
    prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return cast(bytes, prototype(("PyCapsule_GetName", ctypes.pythonapi))(capsule))


def _link(name: str, capsule: object) -> str:
    """Give a Cython function a fixed symbol, so that cached kernels hold no address."""
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _capsule_name(capsule))
    binding.add_symbol(f"relaplace_{name}", address)
    return f"relaplace_{name}"


def fortran_routine(module: Any, name: str) -> Callable[..., None]:
    """A BLAS or LAPACK routine of SciPy's, for kernels: flags as bytes, matrices as pointers."""
    symbol = _link(name, module.__pyx_capi__[name])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        references = []
        packed = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], packed, strict=True):
            if isinstance(kind, types.Integer) and kind.bitwidth > 32:
                value = builder.trunc(value, ir.IntType(32))
            if not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            references.append(builder.bitcast(value, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), references)
        return context.get_dummy_value()

    def routine(typing_context: Any, *arguments: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(arguments)), generate

    return cast(Callable[..., None], intrinsic(routine))


def special_function(module: Any, name: str, arity: int = 1) -> Callable[..., float]:
    """The all-double version of a function in `scipy.special.cython_special`, for kernels."""
    wanted = b"double (" + b"double, " * arity + b"int __pyx_skip_dispatch)"
    # Cython numbers the versions of a fused function, and the numbers differ between releases.
    keys = [name, *(f"__pyx_fuse_{i}{j}{name}" for i in range(3) for j in ("", "_0", "_1"))]
    capsules = [module.__pyx_capi__[key] for key in keys if key in module.__pyx_capi__]
    symbol = _link(name, next(c for c in capsules if _capsule_name(c) == wanted))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * arity + [ir.IntType(32)])
        target = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        return builder.call(target, [*cgutils.unpack_tuple(builder, values[0]), ir.IntType(32)(0)])

    def function(typing_context: Any, *arguments: Any) -> Any:
        return types.float64(types.StarArgTuple.from_types([types.float64] * arity)), generate

    return cast(Callable[..., float], intrinsic(function))
