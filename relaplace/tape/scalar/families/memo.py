"""A table in which the Tweedie's sum keeps what all the rows of a model share.

Threads use it with no lock. Each row holds four numbers, and a word that mixes their bits with
those of the key that they were worked out for. A row that another key wrote, in whole or in part,
fails that check and is worked out again, so no result depends on what the table held.
"""

import ctypes
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba.extending import intrinsic

from relaplace.support.kernels.jit import types

ROWS, _NUMBERS = 1024, 4
_BANK_BITS = 6  # A key picks one bank of rows, so that threads with other keys seldom meet.
_ODD = 0x1E3779B97F4A7C15
_WORD, _DOUBLE = ir.IntType(64), ir.DoubleType()

_table = (ctypes.c_int64 * (_NUMBERS + 1) * (ROWS << _BANK_BITS))()
binding.add_symbol("relaplace_memo", ctypes.addressof(_table))


def _places(builder: Any, row: Any, key: Any) -> list[Any]:
    kind, name = ir.ArrayType(ir.ArrayType(_WORD, _NUMBERS + 1), len(_table)), "relaplace_memo"
    table = builder.module.globals.get(name) or ir.GlobalVariable(builder.module, kind, name)
    hashed = builder.mul(builder.bitcast(key, _WORD), _WORD(_ODD))
    bank = builder.lshr(hashed, _WORD(64 - _BANK_BITS))
    row = builder.add(builder.mul(bank, _WORD(ROWS)), row)
    return [builder.gep(table, [_WORD(0), row, _WORD(k)]) for k in range(_NUMBERS + 1)]


def _mixed(builder: Any, key: Any, words: list[Any]) -> Any:
    """Each word is multiplied by its own odd number, so that their changes do not cancel."""
    total = builder.bitcast(key, _WORD)
    for k, word in enumerate(words):
        total = builder.xor(total, builder.mul(word, _WORD(_ODD + 0x2468ACE * k)))
    return total


@intrinsic
def _recall(typing_context: Any, row: Any, key: Any) -> Any:
    kind = types.Tuple([types.boolean, *[types.float64] * _NUMBERS])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *words, check = (
            builder.load_atomic(x, "monotonic", 8) for x in _places(builder, *values[:2])
        )
        holds = builder.icmp_unsigned("==", check, _mixed(builder, values[1], words))
        numbers = [builder.bitcast(word, _DOUBLE) for word in words]
        return context.make_tuple(builder, kind, [holds, *numbers])

    return kind(types.int64, types.float64), generate


@intrinsic
def _keep(typing_context: Any, row: Any, key: Any, numbers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = [
            builder.bitcast(builder.extract_value(values[2], k), _WORD) for k in range(_NUMBERS)
        ]
        words.append(_mixed(builder, values[1], words))
        for word, place in zip(words, _places(builder, *values[:2]), strict=True):
            builder.store_atomic(word, place, "monotonic", 8)
        return context.get_dummy_value()

    return types.none(types.int64, types.float64, types.UniTuple(types.float64, _NUMBERS)), generate


# recall(row, key) is whether the row is that key's, and then its numbers. The key is not zero.
recall: Callable[[int, float], tuple[bool, float, float, float, float]] = cast(Any, _recall)
keep: Callable[[int, float, tuple[float, float, float, float]], None] = cast(Any, _keep)
