"""The code of a routine, and the kernels that evaluate it.

A routine lies among the tape's own values, so that whatever copies a tape copies it. It works on
a run of cells: its leaves, its other arguments, and then room for what it finds.

Its code is floats: a header, four for each step, some lists of steps, the code of any routines
within it, and last its length. A step is an operation and the places of up to three operands.
"""

import ctypes
import struct
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding

from relaplace.support.kernels.jit import advanced, helper, inlined, int64, types
from relaplace.tape.scalar import deferred
from relaplace.tape.scalar.operations import (
    COPY,
    DOT,
    GUARDED_DOT,
    INPUT,
    ROUTINE,
    SUBTRACT,
    SUM,
    evaluate,
)
from relaplace.tape.scalar.special import times
from relaplace.tape.scalar.vector_functions import apply
from relaplace.tape.scalar.vectors import TILE, guarded, load, minus, plus, product, store

# The header. Steps before UNIFORM are free of the variables. LISTS are where four begin and end.
KIND, GIVEN, FOUND, LEAVES, VARIABLES, UNIFORM, SIZE, LISTS = range(8)
STEPS = LISTS + 5

for _name in ("PyMem_RawMalloc", "PyMem_RawFree"):  # which need no lock
    _address = ctypes.cast(getattr(ctypes.pythonapi, _name), ctypes.c_void_p).value
    binding.add_symbol(f"relaplace_{_name}", _address)
_POINTER = types.CPointer(types.float64)
_allocate = types.ExternalFunction("relaplace_PyMem_RawMalloc", _POINTER(types.int64))
release: Callable[[Any], None] = cast(
    Any, types.ExternalFunction("relaplace_PyMem_RawFree", types.void(_POINTER))
)


def header(code: bytes, place: int) -> int:
    return int(struct.unpack_from("d", code, 8 * place)[0])


@inlined
def allocate(count: int) -> Any:
    return _allocate(8 * count)


@inlined
def beginnings(code_end: Any, cells_end: Any) -> tuple[Any, Any]:
    code = advanced(code_end, 1 - int64(code_end[0]))
    return code, advanced(cells_end, 1 - int64(code[GIVEN] + code[FOUND]))


@inlined
def listed(code: Any, which: int) -> tuple[Any, int]:
    """A list of steps, and its length."""
    first = int64(code[LISTS + which])
    return advanced(code, first), int64(code[LISTS + which + 1]) - first


@helper
def prepare(code: Any, cells: Any, v: Any, step: int) -> None:
    """Take the leaves, and work out what is free of the variables. Values lie `step` apart."""
    for k in range(int64(code[LEAVES])):
        v[k * step] = cells[k]
    run(code, v, int64(0), int64(code[UNIFORM]), step)


@helper
def run(code: Any, v: Any, first: int, last: int, step: int) -> None:
    for k in range(first, last):
        row = advanced(code, STEPS + 4 * k)
        op = int64(row[0])
        if op == INPUT:
            continue
        if op == COPY:
            v[k * step] = row[1]
        elif op == ROUTINE:
            _call(code, row, v, k, step)
        else:
            x, y = v[int64(row[1]) * step], v[int64(row[2]) * step]
            if op == DOT or op == GUARDED_DOT:
                v[k * step] = x * y if op == DOT else times(x, y)
            elif op == SUM or op == SUBTRACT:
                v[k * step] = x + y if op == SUM else x - y
            else:
                v[k * step] = evaluate(op, x, y, v[int64(row[3]) * step])


@helper
def _call(code: Any, row: Any, v: Any, own: int, step: int) -> None:
    """A routine within this one. Its row has the end of its code, its operands and their number."""
    end, operands, given = (
        advanced(code, int64(row[1])),
        advanced(code, int64(row[2])),
        int64(row[3]),
    )
    found = int64(advanced(end, 1 - int64(end[0]))[FOUND])
    cells = allocate(given + found)
    for k in range(given):
        cells[k] = v[int64(operands[k]) * step]
    v[own * step] = deferred.routine(end, advanced(cells, given + found - 1))
    for k in range(found):
        v[(own + 1 + k) * step] = cells[given + k]
    release(cells)


@helper
def run_tiles(code: Any, v: Any) -> None:
    """The steps that depend on the variables, at a tile of their values."""
    for k in range(int64(code[UNIFORM]), int64(code[SIZE])):
        row = advanced(code, STEPS + 4 * k)
        op, own, a, b = int64(row[0]), k * TILE, int64(row[1]) * TILE, int64(row[2]) * TILE
        if op == DOT:
            store(v, own, product(load(v, a), load(v, b)))
        elif op == GUARDED_DOT:
            store(v, own, guarded(load(v, a), load(v, b)))
        elif op == SUM:
            store(v, own, plus(load(v, a), load(v, b)))
        elif op == SUBTRACT:
            store(v, own, minus(load(v, a), load(v, b)))
        elif op != INPUT:
            if op != ROUTINE:
                store(v, own, load(v, a))
                if apply(op, advanced(v, own), advanced(v, b)):
                    continue
            for lane in range(TILE):
                run(code, advanced(v, lane), k, k + 1, int64(TILE))
