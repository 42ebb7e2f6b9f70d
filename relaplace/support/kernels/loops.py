"""Hints to the compiler, for kernels whose loops are short."""

import sys
from collections.abc import Callable
from typing import Any, cast

from numba.extending import intrinsic

from relaplace.support.kernels.jit import types

# To compare with in place of infinity, which LLVM makes into twenty instructions.
LARGEST = sys.float_info.max


@intrinsic
def _short_loops(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for attribute in ("optsize", "noimplicitfloat", "noinline"):
            builder.function.attributes.add(attribute)
        return context.get_dummy_value()

    return types.void(), generate


# short_loops() stops LLVM from unrolling and vectorising a kernel's loops. That would slow both
# the compiling and any loop of a few steps.
short_loops: Callable[[], None] = cast(Any, _short_loops)
