"""How two threads inside kernels share out tasks, and wait for each other's supernodes.

`status[0]` counts the tasks that have been taken, and `status[1 + s]` says that supernode s is
finished. A thread that works alone has a status of one element, and never waits.
"""

import ctypes
import sys
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from relaplace.support.kernels.jit import types

_WORD, _INDEX = ir.IntType(32), ir.IntType(64)

if sys.platform == "win32":
    _give_way = ctypes.windll.kernel32.SwitchToThread
else:
    _give_way = ctypes.CDLL(None).sched_yield
binding.add_symbol("relaplace_give_way", ctypes.cast(_give_way, ctypes.c_void_p).value)


def _on_flag(write: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    """For kernels, a function of the status and a supernode, which does nothing on one thread."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        status = context.make_array(signature.args[0])(context, builder, values[0])
        with builder.if_then(builder.icmp_signed(">", status.nitems, status.nitems.type(1))):
            write(builder, builder.gep(status.data, [builder.add(values[1], _INDEX(1))]))
        return context.get_dummy_value()

    def function(typing_context: Any, status: Any, supernode: Any) -> Any:
        return types.void(status, types.int64), generate

    return cast(Callable[[Any, Any], None], intrinsic(function))


@_on_flag
def finish(builder: Any, flag: Any) -> None:
    builder.store_atomic(_WORD(1), flag, "release", 4)


@_on_flag
def wait_for(builder: Any, flag: Any) -> None:
    """The core is given up meanwhile, in case the other thread needs it."""
    look, wait, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(look)
    builder.position_at_end(look)
    state = builder.load_atomic(flag, "acquire", 4)
    builder.cbranch(builder.icmp_signed("==", state, _WORD(0)), wait, done)
    builder.position_at_end(wait)
    prototype = ir.FunctionType(_WORD, [])
    builder.call(
        cgutils.get_or_insert_function(builder.module, prototype, "relaplace_give_way"), []
    )
    builder.branch(look)
    builder.position_at_end(done)


@intrinsic
def _take_tasks(typing_context: Any, status: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = context.make_array(status)(context, builder, values[0]).data
        return builder.sext(builder.atomic_rmw("add", counter, values[1], "monotonic"), _INDEX)

    return types.int64(status, types.int32), generate


# take_tasks(status, count) gives the first of so many tasks, which no other thread will be given.
take_tasks: Callable[[Any, int], int] = cast(Any, _take_tasks)
