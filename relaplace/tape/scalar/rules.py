"""The table's first and second partials, as short postfix programs that kernels can run."""

import ast
import functools
from typing import Any, NamedTuple

import numpy as np

from relaplace.support.kernels.jit import inlined
from relaplace.support.types import Floats, Indices
from relaplace.tape.scalar.operations import CODES, FIRST_FUNCTION, OPERATIONS

# A step below FIRST_FUNCTION pushes argument 0, 1 or 2, or is one of these.
PUSH_RESULT, PUSH_NUMBER, ADD, MULTIPLY = 3, 4, 5, 6
STACK = 16

_VARIABLES = "xywz"
_SLOTS = 12  # an operation's 3 first partials, then its 3 × 3 second ones

# A number, a variable's name, or (name, arguments...) with "+" and "*" among the names.
Expression = Any


class Rules(NamedTuple):
    start: Indices  # of each slot's steps; a partial that is zero has none
    step: Indices
    number: Floats
    arity: Indices


@inlined
def first_partial(code: int, i: int) -> int:
    return code * _SLOTS + i


@inlined
def second_partial(code: int, i: int, j: int) -> int:
    return code * _SLOTS + 3 + 3 * i + j


@functools.cache
def rules() -> Rules:
    steps: list[tuple[int, float]] = []
    start = [0] * (FIRST_FUNCTION * _SLOTS + 1)
    for name in OPERATIONS:
        first = (*partials_of(name), 0.0, 0.0)[:3]
        second = [_derive(partial, j, first[j]) for partial in first for j in range(3)]
        for expression in (*first, *second):
            steps += _postfix(expression) if expression != 0.0 else []
            start.append(len(steps))
    arity = [0] * FIRST_FUNCTION + [len(operation.partials) for operation in OPERATIONS.values()]
    step, number = zip(*steps, strict=True)
    return Rules(np.array(start), np.array(step), np.array(number), np.array(arity))


@functools.cache
def partials_of(name: str) -> tuple[Expression, ...]:
    return tuple(_parse(ast.parse(text, mode="eval").body) for text in OPERATIONS[name].partials)


def _parse(node: Any) -> Expression:
    if isinstance(node, ast.Constant):
        return float(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.UnaryOp):
        return _times(-1.0, _parse(node.operand))
    if isinstance(node, ast.Call):
        return (ast.unparse(node.func), *map(_parse, node.args))
    left, right = _parse(node.left), _parse(node.right)
    if isinstance(node.op, ast.Add | ast.Sub):
        return _plus(left, right if isinstance(node.op, ast.Add) else _times(-1.0, right))
    return _times(left, right if isinstance(node.op, ast.Mult) else ("reciprocal", right))


def _plus(a: Expression, b: Expression) -> Expression:
    return b if a == 0.0 else a if b == 0.0 else ("+", a, b)


def _times(a: Expression, b: Expression) -> Expression:
    return 0.0 if 0.0 in (a, b) else b if a == 1.0 else a if b == 1.0 else ("*", a, b)


def _derive(expression: Expression, argument: int, slope: Expression) -> Expression:
    """∂ expression / ∂ argument, where `slope` is ∂ z / ∂ argument."""
    if not isinstance(expression, tuple):
        return slope if expression == "z" else float(expression == _VARIABLES[argument])
    name, *operands = expression
    if name in "+*":
        outer = [1.0, 1.0] if name == "+" else operands[::-1]
    else:
        values = dict(zip(_VARIABLES, operands, strict=False), z=expression)
        outer = [_substitute(partial, values) for partial in partials_of(name)]
    total: Expression = 0.0
    for partial, operand in zip(outer, operands, strict=True):
        total = _plus(total, _times(partial, _derive(operand, argument, slope)))
    return total


def _substitute(expression: Expression, values: dict[str, Expression]) -> Expression:
    if isinstance(expression, tuple):
        return (expression[0], *(_substitute(operand, values) for operand in expression[1:]))
    return values.get(expression, expression)


def _postfix(expression: Expression) -> list[tuple[int, float]]:
    if isinstance(expression, float):
        return [(PUSH_NUMBER, expression)]
    if isinstance(expression, str):
        return [(_VARIABLES.index(expression), 0.0)]
    name, *operands = expression
    last = {"+": ADD, "*": MULTIPLY}.get(name) or CODES[name]
    return [step for operand in operands for step in _postfix(operand)] + [(last, 0.0)]
