"""Values that a function defines without a formula: its root, and its integral."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relaplace.definition.statements import may_fail
from relaplace.tape.routines import recording
from relaplace.tape.tracing.sites import mistake


def root(f: Callable[[Any], Any], x0: Any, *, bracket: Any = None) -> Any:
    """The x with f(x) = 0, with the derivatives that the implicit function theorem gives.

    It is solved afresh, from x0, at each value of the parameters. Elements of x that f keeps apart
    are solved for one by one, and those that it joins as a system.

    Args:
        f: Gives an equation for each element of x, in the NumPy of a model. It may use any
            parameters and random effects.
        x0: Where the search begins. A scalar serves for every element of f's result.
        bracket: (lower, upper), within which the root is sought. None is no limit.
    """
    bracket = (None, None) if bracket is None else bracket
    if isinstance(bracket, str) or not hasattr(bracket, "__len__") or len(bracket) != 2:
        raise mistake("the bracket of rl.root must be a pair.", "Write (lower, upper).")
    low, high = (end if x is None else x for x, end in zip(bracket, (-np.inf, np.inf), strict=True))
    return recording.root(f, x0, low, high, strict=not may_fail())


def quad(f: Callable[[Any], Any], a: Any, b: Any) -> Any:
    """The integral of f(x) over a scalar x from a to b, for each element of its result.

    It is adaptive, and worked out afresh at each value of the parameters. Limits may be infinite,
    or depend on parameters. If they are arrays, x has their shape.
    """
    return recording.quad(f, a, b, strict=not may_fail())
