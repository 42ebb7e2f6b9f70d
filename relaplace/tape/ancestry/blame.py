"""Follow a trace backwards: to the cause of a NaN or of a dense Hessian."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaplace.support.kernels.jit import int64, kernel, unchecked
from relaplace.support.types import Bools, Floats
from relaplace.tape.ancestry.excerpt import read_by
from relaplace.tape.scalar import failures
from relaplace.tape.scalar import operations as ops
from relaplace.tape.tracing.listing import Arrays
from relaplace.tape.tracing.sites import Site
from relaplace.tape.tracing.trace import Trace

# By opcode, whether an operation is a step function.
_IS_STEP = [set(each.partials) == {"0"} for each in ops.OPERATIONS.values()]
STEPS = np.array([False] * ops.FIRST_FUNCTION + _IS_STEP)


class Fault(NamedTuple):
    """The first operation to give a value that is not finite, among those the result needs."""

    place: str
    in_data: bool  # whether it came in as a constant
    overflow: bool  # whether it is an infinity, and not a NaN


class Coupling(NamedTuple):
    """An operation that is not linear, and how many random inputs it ties together."""

    site: Site
    width: int
    gathering: Site  # where they were summed, before that

    def __str__(self) -> str:
        lines = dict.fromkeys(f"\n  {site}" for site in (self.gathering, self.site))
        return f"This code ties {self.width:,} random effects to one another:{''.join(lines)}"


def first_fault(trace: Trace, root: int) -> Fault:
    """Follow a non-finite value at the starting point back to where it arose."""
    arrays, values = trace.arrays(), trace.values(np.arange(len(trace)))
    node = root
    while True:
        op = arrays.op[node]
        source = max(call for call in trace.calls if call < node) if op == ops.RESULT else node
        operands = arrays.operands[arrays.start[source] : arrays.start[source + 1]]
        if op == ops.INNER:
            operands = (operands[:2] - np.arange(int(trace.values(operands[2])))[:, None]).ravel()
        if op == ops.OUTCOME:
            routine, operands = int(operands[1]), _given_to(trace, int(operands[1]))
        operands = operands[:1] if op == ops.COPY else operands
        given = trace.values(operands)
        bad = np.isnan(given) if op == ops.OUTCOME else ~np.isfinite(given)
        if op == ops.GUARDED_DOT:
            bad &= np.repeat(given[::2] != 0, 2)
        # Infinity may be harmless, as in exp(−inf); NaN never is.
        suspects = operands[np.isnan(given) & bad] if np.isnan(given[bad]).any() else operands[bad]
        if not len(suspects) or suspects.min() <= 0:
            break
        node = int(suspects.min())
    site, index = trace.origin(source)
    if len(suspects):
        at = int(np.flatnonzero(operands == suspects[suspects <= 0][0])[0])
        what = f"the data or a constant holds {_number(given[at])}"
        width = 2 if op in (ops.DOT, ops.GUARDED_DOT) else 1
        index = index or ((at // width,) if len(operands) > 3 and op != ops.OUTCOME else ())
    elif op == ops.RESULT:
        what = f"{trace.calls[source].name} failed, or gave {_number(values[node])}"
    elif op == ops.OUTCOME:
        what = failure_of(trace, routine)
    else:
        what = _describe(op, given)
    return Fault(f"{site}{element(index)}: {what}", bool(len(suspects)), math.isinf(values[node]))


def element(index: tuple[Any, ...]) -> str:
    return f"  element [{','.join(map(str, index))}]" if index else ""


def _given_to(trace: Trace, routine: int) -> NDArray[np.int32]:
    """Its run of cells begins from their sum."""
    node = routine
    while trace.stored().op[node] != ops.SUM:
        node = int(trace.operands_of(node)[1])
    return trace.operands_of(node)


def failure_of(trace: Trace, routine: int) -> str:
    status, place = trace.values([routine, trace.operands_of(routine)[1]]).tolist()
    return failures.explained(status, place)


def _describe(op: int, operands: Floats) -> str:
    if op in (ops.SUM, ops.SUBTRACT, ops.DOT, ops.GUARDED_DOT, ops.INNER):
        return f"arithmetic overflows on {_number(np.abs(operands).max())}"
    if ops.NAMES[op] == "nonnegative":
        return f"an argument is out of its range, by {_number(-operands[0])}"
    if ops.NAMES[op] == "reciprocal":
        return f"division by {_number(operands[0])}"
    return f"{ops.NAMES[op]} of {' and '.join(map(_number, operands))}"


def _number(value: float) -> str:
    return "NaN" if math.isnan(value) else f"{value:.4g}"


def widest_coupling(trace: Trace, root: int) -> Coupling | None:
    """The operation that seems to tie most random inputs together, with their exact count."""
    if root <= 0:
        return None
    arrays, inputs = trace.arrays(), slice(1 + trace.n_fixed, 1 + trace.n_fixed + trace.n_random)
    width = np.zeros(len(trace), np.int32)
    width[inputs] = 1
    low, high = np.zeros_like(width), np.zeros_like(width)
    low[inputs] = high[inputs] = np.arange(trace.n_random)
    node, *factors = _widest(arrays, STEPS, read_by(trace, root, opaque=STEPS), width, low, high)
    if node == 0 or min(width[factors]) < 2:
        return None
    exact = min(int(read_by(trace, each, opaque=STEPS)[inputs].sum()) for each in set(factors))
    gathering = factors[0]
    while len(operands := arrays.operands[arrays.start[gathering] : arrays.start[gathering + 1]]):
        if width[widest := operands[np.argmax(width[operands.clip(0)])].clip(0)] < width[gathering]:
            break
        gathering = int(widest)
    return Coupling(trace.origin(node)[0], exact, trace.origin(gathering)[0])


def first_unused(trace: Trace, nodes: NDArray[np.int32], roots: NDArray[np.int32]) -> Site | None:
    """The line of the first of these nodes that no root reads."""
    unused = nodes[~read_by(trace, roots, zeros_cut=False)[nodes]]
    return trace.origin(int(unused[0]))[0] if len(unused) else None


@kernel
def _widest(
    arrays: Arrays,
    steps: Bools,
    live: Bools,
    width: NDArray[np.int32],
    low: NDArray[np.int32],
    high: NDArray[np.int32],
) -> tuple[int, int, int]:
    """Bound each node's reach by its operands' total, and by the span of the inputs under it.

    Returns the nonlinear node with the largest bound, and the two nodes that it multiplies.
    """
    trace = unchecked(arrays)
    best, found = 0, (int64(0), int64(0), int64(0))
    for node in range(len(live)):
        op, begin, end = trace.op[node], trace.start[node], trace.start[node + 1]
        if not live[node] or steps[op] or begin == end:
            continue
        total, first, last = 0, len(live), 0
        for at in range(begin, end):
            operand = max(trace.operands[at], 0)
            if width[operand]:
                total += width[operand]
                first, last = min(first, low[operand]), max(last, high[operand])
                if (op == ops.DOT or op == ops.GUARDED_DOT) and (at - begin) & 1:
                    partner = max(trace.operands[at - 1], 0)
                    if min(width[operand], width[partner]) > best:
                        best, found = min(width[operand], width[partner]), (node, operand, partner)
        if total:
            width[node], low[node], high[node] = min(total, last - first + 1), first, last
            if op >= ops.FIRST_FUNCTION and width[node] > best:
                best, found = int64(width[node]), (node, node, node)
    return found
