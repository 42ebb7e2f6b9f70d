"""What some of a trace's values depend on, and that alone spelled out."""

from typing import Any

import numpy as np

from relaplace.support import memory
from relaplace.support.kernels.jit import kernel, unchecked
from relaplace.support.types import Bools, Floats, Ids
from relaplace.tape.scalar.operations import DOT, GUARDED_DOT, RESULT
from relaplace.tape.tracing.blocks import Block, ends, look_up, mark, spread
from relaplace.tape.tracing.listing import Arrays, Listing
from relaplace.tape.tracing.trace import BYTES_PER_OPERAND, Trace

_MOST = 0.8  # the share of a trace from which leaving out the rest would not repay renumbering
_NONE = np.zeros(256, np.bool_)


def read_by(
    trace: Trace, roots: Any, stops: Any = (), *, zeros_cut: bool = True, opaque: Bools = _NONE
) -> Bools:
    """The nodes that the roots depend on, by a path that passes through none of `stops`.

    Nor does it pass through an `opaque` operation, or with `zeros_cut` a product with zero.
    """
    reached, closed = np.zeros((2, len(trace)), np.bool_)
    reached[np.asarray(roots, np.int64).clip(0)] = True
    closed[np.asarray(stops, np.int64).clip(0)] = True
    stored = trace.stored()
    for part in reversed(trace.pieces()):
        if isinstance(part, range):
            _mark(stored, closed, opaque, reached, part.start, part.stop, zeros_cut)
        elif (own := reached[part.first : part.last]).any() and not opaque[part.op]:
            own = own & ~closed[part.first : part.last] if len(stops) else own
            _mark_block(part, own, stored.constants if zeros_cut else None, reached)
    return reached


def _mark_block(block: Block, own: Bools, constants: Floats | None, reached: Bools) -> None:
    if block.op == RESULT:
        reached[block.first - 1 : block.last - int(np.argmax(own[::-1]))] = True
        return
    for k, lanes in enumerate(block.operands):
        chosen = own
        if constants is not None and block.op in (DOT, GUARDED_DOT):
            low, high = ends(partner := block.operands[k ^ 1])
            if high <= 0:
                chosen = own & (look_up(partner, None, constants) != 0)
            elif low <= 0:
                ids = spread(partner, 1)
                chosen = own & ((ids > 0) | (constants[(-ids).clip(0)] != 0))
        mark(lanes, chosen, reached)


@kernel
def _mark(
    arrays: Arrays,
    stops: Bools,
    opaque: Bools,
    reached: Bools,
    first: int,
    last: int,
    zeros_cut: bool,
) -> None:
    trace = unchecked(arrays)
    for node in range(last - 1, first - 1, -1):
        op, begin = trace.op[node], trace.start[node]
        if reached[node] and not stops[node] and not opaque[op]:
            for at in range(begin, trace.start[node + 1]):
                if zeros_cut and (op == DOT or op == GUARDED_DOT):
                    partner = trace.operands[begin + ((at - begin) ^ 1)]
                    if partner <= 0 and trace.constants[-partner] == 0.0:
                        continue
                reached[max(trace.operands[at], 0)] = True


def excerpt(trace: Trace, roots: Ids) -> tuple[Listing, Ids]:
    """All that the roots need, and their ids there. The inputs and constants keep theirs."""
    (values, kinds), stored, inputs = (
        trace.evaluated(),
        trace.stored(),
        trace.n_fixed + trace.n_random,
    )
    whole = Listing(trace.n_fixed, trace.n_random, stored, values, kinds, trace.calls)
    if not trace.blocks or roots.max(initial=0) <= inputs:
        return whole, roots
    kept = read_by(trace, roots, zeros_cut=False)
    kept[: 1 + inputs] = True
    what = f"its tape of {(count := int(np.count_nonzero(kept))):,} values"
    memory.require(2 * count * BYTES_PER_OPERAND, what, "Fit or report less at a time.")
    if count > _MOST * len(trace):
        return whole._replace(
            arrays=Arrays(stored.op, *trace.spelled(trace.pieces()), stored.constants)
        ), roots
    # A constant's id counts from the end of this.
    nodes, number = np.flatnonzero(kept), np.empty(len(trace) + len(stored.constants), np.int32)
    number[nodes], number[len(trace) :] = np.arange(count), np.arange(-len(stored.constants), 0)
    start, operands = trace.spelled(trace.pieces(), kept)
    arrays = Arrays(stored.op[nodes], start, number.take(operands), stored.constants)
    calls = {int(number[node]): call for node, call in trace.calls.items() if kept[node]}
    return Listing(*whole[:2], arrays, values[nodes], kinds[nodes], calls), number.take(roots)
