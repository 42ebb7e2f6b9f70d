"""The table's operations on autograd's arrays too, which a density meets within `rl.external`."""

import functools
from typing import Any

from relaplace.tape.numpy_api import ufuncs
from relaplace.tape.scalar.operations import OPERATIONS


def operation(name: str, *operands: Any) -> Any:
    """An operation of the table, on traced values, on plain ones or on autograd's."""
    if any(type(operand).__name__ == "ArrayBox" for operand in operands):
        return _primitive(name)(*operands)
    return ufuncs.operation(name, *operands)


@functools.cache
def _primitive(name: str) -> Any:
    from autograd.extend import defvjp, primitive
    from autograd.numpy.numpy_vjps import unbroadcast_f

    def pullback(k: int, z: Any, *operands: Any) -> Any:
        scope: dict[str, Any] = {each: functools.partial(operation, each) for each in OPERATIONS}
        scope |= dict(zip("xyw", operands, strict=False), z=z)
        slope = eval(OPERATIONS[name].partials[k], scope)
        return unbroadcast_f(operands[k], lambda weight: weight * slope)

    function = primitive(lambda *operands: ufuncs.operation(name, *operands))
    defvjp(function, *(functools.partial(pullback, k) for k in range(3)))
    return function
