"""The raw record of one run of a model: each operation, in order, with its source line.

A value is known by an id. A positive id is a node; any other is the constant at −id. Id 0 is the
constant zero, so whatever NumPy pads with zeros is right for an array of ids too.

An operation on long arrays is kept as one block. Any other is spelled out, with the operands of
each of its nodes in one flat list.

A quotient is recorded as a product with a reciprocal, which many quotients can share. It keeps the
value of a true division, and simplification chooses between the two forms.
"""

import bisect
import math
from array import array
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

import numpy as np
from numpy import arange, ascontiguousarray, empty  # as `np.` is slow while a model is recorded
from numpy.typing import NDArray

from relaplace.support import memory
from relaplace.support.types import Bools, Bytes, Floats, Ids, Shape
from relaplace.tape.scalar import operations as ops
from relaplace.tape.tracing import listing, refusals
from relaplace.tape.tracing.blocks import Block, Lanes, compact, ends, look_up, pieces, spread
from relaplace.tape.tracing.calls import Call
from relaplace.tape.tracing.listing import RECIPROCAL, Arrays
from relaplace.tape.tracing.sites import Site, current_site, outwards, user_frame

LONG = 2000  # the elements from which an operation is kept as a block
BYTES_PER_OPERAND = 30  # when spelled out: here, and in the graphs built from it
_BYTES_PER_LANE = 25  # of a block
_LARGEST = 2**31 - 1
_CHECK_EVERY = 1 << 20
_WIDEST = 64  # operands of a block
_INPUT_KINDS = np.array([0, ops.FIXED, ops.RANDOM], np.uint8)
_INT32 = np.dtype(np.int32)
_BYTES = [bytes([op]) for op in range(256)]


class Trace:
    """Node 0 is unused. The fixed inputs follow it, then the random ones, then the operations."""

    # The inputs whose shares are to be gathered before a replay, and which of them should cancel.
    gathering: tuple[Ids, Bools] | None = None

    def __init__(self, fixed: Floats, random: Floats, *, warns: bool = True) -> None:
        ops.load()
        self.n_fixed, self.n_random = len(fixed), len(random)
        self.calls: dict[int, Call] = {}
        self._uncalled: list[int] = []
        self.blocks: list[Block] = []
        self.copies: list[tuple[Any, Ids]] = []  # the last matrices copied, and their rows' ends
        self.routines: dict[bytes, int] = {}  # the code of each, and the last node of its copy
        self.depth = 0  # of the routines whose functions are being recorded
        self.open = True
        self.warns = warns  # of doubtful indices, which a repeated record need not
        self.warned: set[tuple[str, int]] = set()  # each file and line
        first = 1 + len(fixed) + len(random)
        self._op = array("B", bytes([ops.INPUT]) * first)
        self._start = array("i", [0]) * (first + 1)  # here, a block's nodes have no operands
        self._operands = array("i")
        self._constants = array("d", [0.0])
        self._next_check, self._lanes = _CHECK_EVERY, 0
        # In fours: the first of some nodes, their code and its instruction, and their shape.
        self._origins: list[Any] = []
        self._model: Any = None  # the code of the user's that last recorded a scalar
        self.formulas: dict[Any, Any] = {}  # the constants of each that has been repeated
        # Values at the starting point, and what each depends on; extended only when asked for.
        self._values, self._known = np.concatenate([[0.0], fixed, random]), first
        self._kinds = np.repeat(_INPUT_KINDS, [1, len(fixed), len(random)])

    def __len__(self) -> int:
        return len(self._op)

    def stored(self) -> Arrays:
        """Views of what is spelled out, which must be dropped before the record grows again."""
        buffers = self._op, self._start, self._operands, self._constants
        return Arrays(*(np.frombuffer(buffer, buffer.typecode) for buffer in buffers))

    def arrays(self) -> Arrays:
        """The same, once the blocks have been spelled out too. That is slow, and for good."""
        if self.blocks:
            self.reserve(sum((x.last - x.first) * len(x.operands) for x in self.blocks))
            start, operands = self.spelled(self.pieces())
            self._start, self._operands, self.blocks = array("i"), array("i"), []
            _extend(self._start, start)
            _extend(self._operands, operands)
        return self.stored()

    def pieces(self, first: int = 0) -> list[Block | range]:
        """The blocks from a node on, and the runs of nodes between them."""
        later = self.blocks[bisect.bisect_left(self.blocks, (first,)) :]
        return list(pieces(later, first, len(self)))

    def spelled(self, parts: list[Block | range], kept: Bools | None = None) -> tuple[Ids, Ids]:
        """The starts and the operands of the nodes in these pieces, or of those that are `kept`."""
        stored, widths, operands = self.stored(), [np.zeros(1, np.int32)], []
        for part in parts:
            nodes = range(part.first, part.last) if isinstance(part, Block) else part
            own = None if kept is None else kept[nodes.start : nodes.stop]
            own = None if own is None or own.all() else own
            if isinstance(part, range):
                start = stored.start[nodes.start : nodes.stop + 1]
                width, flat = start[1:] - start[:-1], stored.operands[start[0] : start[-1]]
                widths.append(width if own is None else width[own])
                operands.append(flat if own is None else flat[np.repeat(own, width)])
            elif len(at := nodes if own is None else nodes.start + np.flatnonzero(own)):
                columns = [spread(each, len(at)) for each in part.operands_at(at)]
                widths.append(np.full(len(at), len(columns), np.int32))
                operands.append(np.stack(columns, axis=1, dtype=np.int32).ravel())
        return np.cumsum(np.concatenate(widths), dtype=np.int32), np.concatenate(operands)

    def block_of(self, low: int, high: int) -> Block | None:
        """The one that holds all the nodes from low to high."""
        at = bisect.bisect_left(self.blocks, (low + 1,)) - 1
        return self.blocks[at] if at >= 0 and high < self.blocks[at].last else None

    def operation(self, nodes: Any) -> tuple[int, Sequence[Lanes]] | None:
        """What one node does, or what several do if they are alike, and with which operands."""
        block = self.block_of(*ends(nodes)) if self.blocks else None
        if type(nodes) is int:
            if block:
                return block.op, [int(x[0]) for x in _spread(block, range(nodes, nodes + 1))]
            return self._op[nodes], self._operands[self._start[nodes] : self._start[nodes + 1]]
        if block:
            return block.op, block.operands_at(nodes)
        (op, start, operands, _), nodes = self.stored(), spread(nodes, 1)
        begin, op = start[nodes], op[nodes]
        widths = start[nodes + 1] - begin
        if not 0 < widths[0] <= _WIDEST or (widths != widths[0]).any() or (op != op[0]).any():
            return None
        return int(op[0]), [compact(operands[begin + k]) for k in range(widths[0])]

    def arguments_of(self, code: int) -> Iterator[Ids]:
        """The first operands of all the nodes that apply one function."""
        op, start, operands, _ = self.stored()
        for part in self.pieces():
            if isinstance(part, range):
                own = slice(part.start, part.stop)
                yield operands[start[own][op[own] == code]]
            elif part.op == code:
                yield spread(part.operands[0], 1)

    def rewritten(self, arrays: Arrays, calls: dict[int, Call]) -> "Trace":
        """Other operations on the same inputs. They can be compiled, but have no source lines."""
        inputs = self._values[1 : 1 + self.n_fixed + self.n_random]
        other = Trace(*np.split(inputs, [self.n_fixed]))
        buffers: list[Any] = [other._op, other._start, other._operands, other._constants]
        for buffer, values in zip(buffers, arrays, strict=True):
            del buffer[:]
            _extend(buffer, np.asarray(values))
        other.calls, other._uncalled = calls, list(calls)
        return other

    def shelved(self) -> "Trace":
        """The same operations, without the source lines and the values, to be compiled later."""
        other = self.rewritten(self.stored(), dict(self.calls))
        other.blocks, other.gathering = list(self.blocks), self.gathering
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

    def scalar(self, op: int, a: int, b: int | None, frame: FrameType) -> int:
        """Record one node, for code that runs in a frame. A long loop comes here at every step."""
        node, operands = len(self._op), self._operands
        if frame.f_code is not self._model:
            self._model = (frame := outwards(frame)).f_code
        if not (node & 0xFFFF and self.open):
            self._check()
        self._origins += node, self._model, frame.f_lasti, ()
        self._op.append(op)
        operands.append(a)
        if b is not None:
            operands.append(b)
        self._start.append(len(operands))
        return node

    def _check(self) -> None:
        if not self.open:
            raise refusals.stale()
        self.reserve(0)

    def scalars(self, op: bytes, ends: list[int], operands: bytes, site: Site) -> None:
        """Record a few nodes at once. Their `ends` count from the first of these operands."""
        first, start = len(self._operands), self._start
        self._origins += len(self._op), site[0], site[1], ()
        self._op.frombytes(op)
        self._operands.frombytes(operands)
        for end in ends:
            start.append(first + end)

    def elementwise(self, op: int, operands: Sequence[Any], shape: Shape) -> Ids:
        """Record one node for each element of a shape, to which the operands broadcast."""
        count, width = math.prod(shape), len(operands)
        if count < LONG or not 0 < width <= _WIDEST:
            rows = np.empty((*shape, width), np.int32)
            for column, each in enumerate(operands):
                rows[..., column] = each
            return self.rows(op, rows)
        self.reserve(0, count)
        return self._block(op, tuple(_lanes(each, shape) for each in operands), shape)

    def short(self, op: int, a: Any, b: Any, like: Ids, frame: FrameType) -> Ids:
        """The same for one or two operands that are scalars or `like` one short array."""
        count, node, first = like.size, len(self._op), len(self._operands)
        if not self.open or (node ^ (node + count)) >> 16:
            self._check()
        rows, width, frame = a, 1 if b is None else 2, outwards(frame)
        if b is not None:
            rows = empty((*like.shape, 2), _INT32)
            rows[..., 0], rows[..., 1] = a, b
        self._operands.frombytes(rows.astype(_INT32, copy=False).tobytes())
        ends = arange(first + width, first + width * count + 1, width, dtype=_INT32)
        self._start.frombytes(ends.tobytes())
        self._op.frombytes(_BYTES[op] * count)
        self._origins += node, frame.f_code, frame.f_lasti, like.shape
        ids = arange(node, node + count, 1, dtype=_INT32)
        return ids if like.ndim == 1 else ids.reshape(like.shape)

    def total(self, ids: Ids, frame: FrameType) -> int:
        """Record the sum of a whole array."""
        self.reserve(ids.size)
        node, frame = len(self._op), outwards(frame)
        _extend(self._operands, ids)
        self._start.append(len(self._operands))
        self._op.append(ops.SUM)
        self._origins += node, frame.f_code, frame.f_lasti, ()
        return node

    def reduced(self, op: int, operands: Ids) -> Ids:
        """Record one node for each row of operands; the last axis runs along a row."""
        if operands.shape[-1] > _WIDEST or operands.size < LONG * operands.shape[-1]:
            return self.rows(op, operands)
        return self.elementwise(op, list(np.moveaxis(operands, -1, 0)), operands.shape[:-1])

    def rows(self, op: int, operands: Ids) -> Ids:
        """The same, spelled out, so that a node may read those before it."""
        shape, width, first = operands.shape[:-1], operands.shape[-1], len(self._operands)
        if not width:
            return self.ragged(op, operands, np.zeros(math.prod(shape), np.int32), shape)
        self.reserve(operands.size)
        ends = arange(first + width, first + operands.size + 1, width, dtype=_INT32)
        self._start.frombytes(ends.tobytes())
        _extend(self._operands, operands)
        return self._nodes(op, len(ends), shape)

    def ragged(self, op: int, operands: Ids, ends: NDArray[Any], shape: Shape) -> Ids:
        """Record nodes whose operands stop at `ends` in one flat list."""
        self.reserve(operands.size)
        _extend(self._start, ends + len(self._operands))
        _extend(self._operands, operands)
        return self._nodes(op, len(ends), shape)

    def _block(self, op: int, operands: tuple[Lanes, ...], shape: Shape) -> Ids:
        count = math.prod(shape)
        self.blocks.append(Block(len(self), len(self) + count, op, operands))
        self._start.extend(self._start[-1:] * count)
        self._lanes += count
        return self._nodes(op, count, shape)

    def _nodes(self, op: int, count: int, shape: Shape) -> Ids:
        first, frame = len(self._op), user_frame(3)
        self._op.frombytes(_BYTES[op] * count)
        self._origins += first, frame.f_code, frame.f_lasti, shape
        return arange(first, first + count, 1, dtype=_INT32).reshape(shape)

    def call(self, call: Call, operands: Ids, results: Floats) -> Ids:
        """Record an external function, whose results here are known."""
        self._catch_up()
        node, count = int(self.rows(ops.CALL, operands)), results.size
        self.calls[node] = call
        # Each result's operand is the node before it, so those that are used stay in one run.
        if count < LONG:
            ids = self.rows(ops.RESULT, np.arange(node, node + count, dtype=np.int32)[:, None])
        else:
            ids = self._block(ops.RESULT, (range(node, node + count),), (count,))
        self._make_room()
        self._keep_results(node, results)
        return ids

    def reserve(self, operands: int, lanes: int = 0) -> None:
        """Refuse to grow by this many operands, or lanes of a block, if the memory is not there."""
        operands, lanes = len(self._operands) + operands, self._lanes + lanes
        if (total := operands + 2 * lanes) > self._next_check:
            self._next_check = total + _CHECK_EVERY
            what = f"its tape of {total:,} operands"
            cause = (
                f"  {current_site()}\nThe likely cause is arrays that broadcast to a far larger "
                "one than was meant, such as shapes (n, 1) and (n,), or a very long loop."
            )
            size = operands * BYTES_PER_OPERAND + lanes * _BYTES_PER_LANE + len(self._origins) * 30
            memory.require(size, what, cause)
            if total > _LARGEST:
                raise memory.refusal(f"{what} is past the {_LARGEST:,} that a tape holds", cause)

    def values(self, ids: Any) -> Floats:
        """The values at the starting point."""
        self._catch_up()
        ids, constants = np.asarray(ids), np.frombuffer(self._constants)
        return np.where(ids > 0, self._values[np.maximum(ids, 0)], constants[np.maximum(-ids, 0)])

    def kinds(self, ids: Any) -> Bytes:
        """For each id, whether it depends on FIXED inputs, on RANDOM ones, on both or on none."""
        self._catch_up()
        return np.asarray(self._kinds[np.maximum(ids, 0)])

    def evaluated(self) -> tuple[Floats, Bytes]:
        """Every node's value and kind."""
        self._catch_up()
        return self._values[: len(self)], self._kinds[: len(self)]

    def origin(self, node: int) -> tuple[Site, tuple[int, ...]]:
        """The source of a node, and its index in the array that it was a part of."""
        at = 4 * (bisect.bisect_right(self._origins[::4], node) - 1)
        first, code, instruction, shape = self._origins[at : at + 4]
        index = np.unravel_index(node - first, shape) if shape else ()
        return Site(code, instruction), tuple(map(int, index))

    def _make_room(self) -> None:
        if len(self._values) < len(self):
            room, known = len(self) + len(self) // 2, self._known
            values, kinds = np.empty(room), np.empty(room, np.uint8)
            values[:known], kinds[:known] = self._values[:known], self._kinds[:known]
            self._values, self._kinds = values, kinds

    def _catch_up(self) -> None:
        if self._known == len(self._op):
            return
        self._make_room()
        # Only a trace that was rewritten or shelved has calls whose results it does not know.
        stored, unknown, self._uncalled = self.stored(), self._uncalled, []
        for part in self.pieces(self._known):
            if isinstance(part, Block):
                if part.op != ops.RESULT:
                    divisor = self.divisor(part.operands[1]) if part.is_product else None
                    listing.evaluate_block(
                        part, divisor, self._values, self._kinds, stored.constants
                    )
                continue
            calls = sorted(x for x in unknown if x in part)
            self._known = max(self._known, part.start)
            for node in (*calls, part.stop):
                listing.evaluate(stored, self._values, self._kinds, self._known, node)
                if node < part.stop:
                    given = look_up(self.operands_of(node), self._values, stored.constants)
                    self._keep_results(node, self.calls[node].value(given))
        self._known = len(self)

    def operands_of(self, node: int) -> Ids:
        """Those of a node that is spelled out, as a call is."""
        return np.array(self._operands[self._start[node] : self._start[node + 1]], np.int32)

    def _keep_results(self, node: int, results: Floats) -> None:
        self._known = last = node + 1 + results.size
        kind = np.bitwise_or.reduce(self._kinds[self.operands_of(node).clip(0)], initial=ops.FIXED)
        self._values[node], self._values[node + 1 : last], self._kinds[node:last] = 0, results, kind

    def divisor(self, lanes: Lanes) -> Lanes | None:
        """What these are the reciprocals of, if they are."""
        first = lanes if isinstance(lanes, int) else int(lanes[0])
        if first > 0 and self._op[first] == RECIPROCAL and (found := self.operation(lanes)):
            return found[1][0]
        return None


def _lanes(ids: Any, shape: Shape) -> Lanes:
    if np.size(ids) == 1:
        return int(np.ravel(ids)[0])
    lanes = compact(np.broadcast_to(ids, shape).ravel())
    return lanes.astype(np.int32) if isinstance(lanes, np.ndarray) else lanes


def _spread(block: Block, nodes: range) -> list[Ids]:
    return [spread(each, len(nodes)) for each in block.operands_at(nodes)]


def _extend(buffer: "array[Any]", values: NDArray[Any]) -> None:
    values = ascontiguousarray(values, buffer.typecode)
    buffer.frombytes(values.data.cast("B") if values.size > LONG else values.tobytes())
