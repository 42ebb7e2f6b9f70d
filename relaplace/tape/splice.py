"""A way to compile a helper that has one caller."""

from typing import cast

import numba

from relaplace.jit import Function


def spliced(function: Function) -> Function:
    """Compile it only as a part of its caller.

    Numba optimises each helper together with all that it calls, so every level of calls that is
    compiled on its own adds the cost of those below it to the first fit.
    """
    return cast(Function, numba.njit(inline="always")(function))
