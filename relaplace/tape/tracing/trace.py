"""The raw record of one run of a model: each scalar operation, in order, with its source line.

A value is known by an id. A positive id is a node; any other is the constant at −id. Id 0 is the
constant zero, so whatever NumPy pads with zeros is right for an array of ids too.

A quotient is recorded as a product with a reciprocal, which many quotients can share. It keeps the
value of a true division, and simplification chooses between the two forms.
"""

import bisect
import math
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaplace.support import memory
from relaplace.support.jit import inlined, int64, kernel, unchecked
from relaplace.support.types import Bools, Bytes, Floats, Ids
from relaplace.tape.scalar import operations as ops
from relaplace.tape.tracing.calls import Call
from relaplace.tape.tracing.sites import Site, current_site, user_frame

_BYTES_PER_OPERAND = 30  # here, and in the graphs built from it
_LARGEST = 2**31 - 1
_CHECK_EVERY = 1 << 20
_RECIPROCAL = ops.CODES["reciprocal"]


class Arrays(NamedTuple):
    op: Bytes
    start: NDArray[np.int32]  # of each node's operands
    operands: Ids
    constants: Floats


class Trace:
    """Node 0 is unused. The fixed inputs follow it, then the random ones, then the operations."""

    # The inputs whose shares are to be gathered before a replay, and which of them should cancel.
    gathering: tuple[Ids, Bools] | None = None

    def __init__(self, fixed: Floats, random: Floats, *, warns: bool = True) -> None:
        self.n_fixed, self.n_random = len(fixed), len(random)
        self.calls: dict[int, Call] = {}
        self.open = True
        self.warns = warns  # of doubtful indices, which a repeated record need not
        self.warned: set[tuple[str, int]] = set()  # each file and line
        first = 1 + len(fixed) + len(random)
        self._op = array("B", bytes([ops.INPUT]) * first)
        self._start = array("i", [0]) * (first + 1)
        self._operands = array("i")
        self._constants = array("d", [0.0])
        self._next_check = _CHECK_EVERY
        # Each block of nodes: its first, and in turn its code, instruction and shape.
        self._block_starts = array("i")
        self._blocks: list[Any] = []
        # Values at the starting point, and what each depends on; extended only when asked for.
        self._values = array("d", np.concatenate([[0.0], fixed, random]).tobytes())
        self._kinds = array("B", [0] + [ops.FIXED] * len(fixed) + [ops.RANDOM] * len(random))

    def __len__(self) -> int:
        return len(self._op)

    def arrays(self) -> Arrays:
        """Views of the record, which must be dropped before it grows again."""
        buffers = self._op, self._start, self._operands, self._constants
        return Arrays(*(_view(buffer) for buffer in buffers))

    def rewritten(self, arrays: Arrays, calls: dict[int, Call]) -> "Trace":
        """Other operations on the same inputs. They can be compiled, but have no source lines."""
        inputs = self.values(np.arange(1, 1 + self.n_fixed + self.n_random))
        other = Trace(*np.split(inputs, [self.n_fixed]))
        buffers: list[Any] = [other._op, other._start, other._operands, other._constants]
        for buffer, values in zip(buffers, arrays, strict=True):
            del buffer[:]
            _extend(buffer, np.asarray(values))
        other.calls = calls
        return other

    def restricted(self, inputs: Floats, fixed: Any, random: Any) -> "tuple[Trace, Ids]":
        """With only the inputs at these places, and the others as constants. Also each node's id.

        `inputs` has the values of all. Like a rewritten trace, this one has no source lines.
        """
        (op, start, operands, constants), first = self.arrays(), 1 + len(inputs)
        kept, other = np.append(fixed, random), Trace(inputs[fixed], inputs[random])
        ids = np.arange(len(self), dtype=np.int32) + np.int32(len(other) - first)
        ids[:first] = np.append(0, -len(constants) - np.arange(len(inputs)))
        ids[1 + kept] = 1 + np.arange(len(kept))
        arrays = Arrays(
            np.append(op[: len(other)], op[first:]),
            np.append(start[: len(other)], start[first:]),
            np.where(operands > 0, ids[operands.clip(0)], operands),
            np.append(constants, inputs),
        )
        other = other.rewritten(arrays, {int(ids[x]): call for x, call in self.calls.items()})
        if self.gathering and (is_kept := ids[self.gathering[0]] > 0).any():
            other.gathering = ids[self.gathering[0]][is_kept], self.gathering[1][is_kept]
        return other, ids

    def constant(self, value: float) -> int:
        self._constants.append(value)
        return 1 - len(self._constants)

    def constants(self, values: Floats) -> Ids:
        first = len(self._constants)
        _extend(self._constants, values)
        return np.arange(-first, -first - values.size, -1, dtype=np.int32).reshape(values.shape)

    def scalar(self, op: int, operands: Sequence[int]) -> int:
        """Record one node."""
        node, frame = len(self._op), user_frame(3)
        self._op.append(op)
        self._operands.extend(operands)
        self._start.append(end := len(self._operands))
        self._block_starts.append(node)
        self._blocks += frame.f_code, frame.f_lasti, ()
        if end > self._next_check:
            self.reserve(0)
        return node

    def block(self, op: int, operands: Ids) -> Ids:
        """Record one node for each row of operands; the last axis runs along a row."""
        shape, width = operands.shape[:-1], operands.shape[-1]
        ends = np.arange(1, math.prod(shape) + 1, dtype=np.int32) * np.int32(width)
        return self.ragged(op, operands, ends, shape)

    def ragged(self, op: int, operands: Ids, ends: NDArray[Any], shape: tuple[int, ...]) -> Ids:
        """Record nodes whose operands stop at `ends` in one flat list."""
        self.reserve(operands.size)
        first = len(self._op)
        self._op.frombytes(bytes([op]) * len(ends))
        _extend(self._start, ends + len(self._operands))
        _extend(self._operands, operands)
        frame = user_frame(2)
        self._block_starts.append(first)
        self._blocks += frame.f_code, frame.f_lasti, shape
        return np.arange(first, len(self._op), dtype=np.int32).reshape(shape)

    def call(self, call: Call, operands: Ids, results: Floats) -> Ids:
        """Record an external function, whose results here are known."""
        kind = int(np.bitwise_or.reduce(self.kinds(operands), initial=ops.FIXED))
        node = int(self.block(ops.CALL, operands))
        self.calls[node] = call
        # Each result's operand is the node before it, so those that are used stay in one run.
        ids = self.block(ops.RESULT, np.arange(node, node + results.size, dtype=np.int32)[:, None])
        _extend(self._values, np.append(0.0, results))
        self._kinds.frombytes(bytes([kind]) * (results.size + 1))
        return ids

    def reserve(self, operands: int) -> None:
        """Refuse to grow by this many operands if the memory is not there."""
        total = len(self._operands) + operands
        if total > self._next_check:
            self._next_check = total + _CHECK_EVERY
            what = f"its tape of {total:,} operands"
            cause = (
                f"  {current_site()}\nThe likely cause is arrays that broadcast to a far larger "
                "one than was meant, such as shapes (n, 1) and (n,), or a very long loop."
            )
            memory.require(total * _BYTES_PER_OPERAND + len(self._blocks) * 30, what, cause)
            if total > _LARGEST:
                raise memory.refusal(f"{what} is past the {_LARGEST:,} that a tape holds", cause)

    def values(self, ids: Any) -> Floats:
        """The values at the starting point."""
        self._catch_up()
        nodes, constants = _view(self._values), _view(self._constants)
        ids = np.asarray(ids)
        return np.where(ids > 0, nodes[np.maximum(ids, 0)], constants[np.maximum(-ids, 0)])

    def kinds(self, ids: Any) -> Bytes:
        """For each id, whether it depends on FIXED inputs, on RANDOM ones, on both or on none."""
        self._catch_up()
        return np.asarray(_view(self._kinds)[np.maximum(ids, 0)])

    def evaluated(self) -> tuple[Floats, Bytes]:
        """Views of every node's value and kind, to be dropped before the record grows again."""
        self._catch_up()
        return _view(self._values), _view(self._kinds)

    def origin(self, node: int) -> tuple[Site, tuple[int, ...]]:
        """The source of a node, and its index in the array that it was a part of."""
        block = bisect.bisect_right(self._block_starts, node) - 1
        code, instruction, shape = self._blocks[3 * block : 3 * block + 3]
        index = np.unravel_index(node - self._block_starts[block], shape)
        return Site(code, instruction), tuple(map(int, index))

    def _catch_up(self) -> None:
        done, missing = len(self._values), len(self._op) - len(self._values)
        if missing:
            self._values.frombytes(bytes(8 * missing))
            self._kinds.frombytes(bytes(missing))
            _evaluate(self.arrays(), _view(self._values), _view(self._kinds), done)


def _view(buffer: "array[Any]") -> NDArray[Any]:
    return np.frombuffer(buffer, buffer.typecode)


def _extend(buffer: "array[Any]", values: NDArray[Any]) -> None:
    buffer.frombytes(np.ascontiguousarray(values, buffer.typecode).reshape(-1).view(np.uint8).data)


@inlined
def _operand(trace: Arrays, values: Floats, at: int) -> float:
    operand = trace.operands[at]
    return float(values[operand] if operand > 0 else trace.constants[-operand])


@inlined
def node_at(trace: Arrays, at: int) -> int:
    """The node that stands at this place among the operands, or 0 for a constant."""
    operand = int64(trace.operands[at])
    return operand if operand > 0 else 0


@inlined
def is_quotient(trace: Arrays, node: int) -> bool:
    begin = trace.start[node]
    if trace.op[node] != ops.DOT or trace.start[node + 1] != begin + 2:
        return False
    return bool(trace.op[node_at(trace, int64(begin + 1))] == _RECIPROCAL)


@kernel
def _evaluate(arrays: Arrays, values: Floats, kinds: Bytes, first: int) -> None:
    """Evaluate the nodes from `first` as NumPy would: nothing is simplified, and NaN spreads."""
    trace = unchecked(arrays)
    for node in range(first, len(values)):
        op, begin, end = int64(trace.op[node]), trace.start[node], trace.start[node + 1]
        total = 0.0
        if op == ops.SUM:
            for at in range(begin, end):
                total += _operand(trace, values, at)
        elif is_quotient(trace, node):
            divisor = _operand(trace, values, trace.start[trace.operands[begin + 1]])
            total = _operand(trace, values, begin) / divisor
        elif op == ops.DOT or op == ops.GUARDED_DOT:
            for at in range(begin, end, 2):
                weight = _operand(trace, values, at)
                if op == ops.DOT or weight != 0.0:
                    total += weight * _operand(trace, values, at + 1)
        else:
            x = _operand(trace, values, int64(begin))
            y = _operand(trace, values, min(begin + 1, end - 1))
            if op == ops.SUBTRACT:
                total = x - y
            elif op >= ops.FIRST_FUNCTION:
                total = ops.evaluate(op, x, y, _operand(trace, values, end - 1))
        values[node] = total
        if op == ops.CALL:
            kinds[node] = ops.FIXED  # its results are not worked out here, so they are no constants
        for at in range(begin, end):
            kinds[node] |= kinds[node_at(trace, int64(at))]
