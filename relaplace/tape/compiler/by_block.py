"""Split an objective among its independent blocks of random inputs: f = f₀ + Σ_b f_b(u_b).

Random inputs are in one block if they meet in anything but a sum. The sums are then recorded again
with a weight on each term, which gives Σ_b ω_b f_b. Its derivatives in ω are the f_b themselves, so
one sweep serves every block.
"""

from typing import NamedTuple

import numpy as np

from relaplace.support.kernels.jit import helper, int64, kernel, unchecked
from relaplace.support.types import Bytes, Floats, Ids
from relaplace.tape.compiler.templates.totals import LONG_SUM
from relaplace.tape.scalar.operations import DOT, GUARDED_DOT, SUBTRACT, SUM
from relaplace.tape.tracing.listing import Arrays
from relaplace.tape.tracing.sites import current_site
from relaplace.tape.tracing.trace import Trace

# What a value is: zero whatever the inputs, free of random inputs, or moving with them.
_ZERO, _STILL, _MOVING = 0, 1, 2
# How the objective reads a node: through sums alone, within a function, or both.
_ADDED, _BOUND = 1, 2
_MIXED = -1  # the owner of a sum over several blocks


class _Marks(NamedTuple):
    state: Bytes
    size: Bytes  # the terms of a sum, up to LONG_SUM
    role: Bytes
    owner: Ids  # a node of the same block, and at last the first of them


class Blocks:
    """Those of the first `count` random inputs. `of` is the block of each."""

    def __init__(self, trace: Trace, root: int, count: int) -> None:
        self._trace, self._root = trace, int(trace.rows(SUM, np.array([root], np.int32)))
        (values, kinds), stored, first = trace.evaluated(), trace.stored(), 1 + trace.n_fixed
        start, operands = trace.spelled(trace.pieces())
        self._arrays = Arrays(stored.op.copy(), start, operands, stored.constants.copy())
        state, size, role = np.zeros((3, len(trace)), np.uint8)
        state[1:first], state[first : first + count] = _STILL, _MOVING
        self._marks = _Marks(state, size, role, np.arange(len(trace), dtype=np.int32))
        role[self._root] = _ADDED
        _survey(self._arrays, self._marks, values, kinds, first + trace.n_random)
        owners = self._marks.owner[first : first + count]
        self._firsts, self.of = np.unique(owners, return_inverse=True)

    def weighted(self, weights: Ids) -> int:
        """Record Σ_b ω_b f_b. Long sums keep their form, so that their templates are found."""
        trace, (op, start, operands, constants), marks = self._trace, self._arrays, self._marks
        is_open = (marks.role == _ADDED) & ((marks.owner == _MIXED) | (marks.size >= LONG_SUM))
        is_open[self._root] = True
        nodes = np.flatnonzero(is_open)
        widths = start[nodes + 1] - start[nodes]
        ends, code = np.cumsum(widths), np.repeat(op[nodes], widths)
        within = np.arange(ends[-1]) - np.repeat(ends - widths, widths)
        ids = operands[np.repeat(start[nodes], widths) + within]
        state = np.where(ids > 0, marks.state[ids.clip(0)], constants[(-ids).clip(0)] != 0)
        other = np.where(code >= DOT, np.arange(len(ids)) + 1 - 2 * (within & 1), 0)
        partner = np.where(code >= DOT, state[other], _STILL)
        # Of two factors that both move, one takes the weight: not a mask, which must stay a mask.
        leads = (within & 1) == (code == GUARDED_DOT)
        carries = (state == _MOVING) & ((partner == _STILL) | ((partner == _MOVING) & leads))
        kept = np.where(carries | ((code >= DOT) & carries[other]), ids, 0)
        is_inner = carries & is_open[ids.clip(0)]
        terms = ids[carries & ~is_inner]
        blocks = np.searchsorted(self._firsts, marks.owner[terms])
        kept[carries & ~is_inner] = trace.rows(DOT, np.column_stack([terms, weights[blocks]]))
        kept[is_inner] = len(trace) + np.searchsorted(nodes, ids[is_inner])
        trace.scalars(
            op[nodes].tobytes(), ends.tolist(), kept.astype(np.int32).tobytes(), current_site()
        )
        return len(trace) - 1


@kernel
def _survey(arrays: Arrays, given: _Marks, values: Floats, kinds: Bytes, first: int) -> None:
    """`first` is the node that follows the inputs."""
    trace, marks, last = unchecked(arrays), unchecked(given), len(values)
    for node in range(first, last):
        op, state, size = trace.op[node], _STILL, 0
        if op <= GUARDED_DOT or (not kinds[node] and values[node] == 0.0):
            state = _ZERO
        for at in range(trace.start[node], trace.start[node + 1]):
            own, partner = _states(trace, marks, int64(node), int64(at))
            if partner != _ZERO and kinds[node]:
                state = max(state, own)
            if own == _MOVING and partner == _STILL and op <= GUARDED_DOT:
                size += max(marks.size[trace.operands[at]], 1)
        state = _STILL if not kinds[node] and values[node] != 0.0 else state
        marks.state[node], marks.size[node] = state, min(size, LONG_SUM)
    for node in range(last - 1, first - 1, -1):
        if marks.role[node] and trace.op[node] > GUARDED_DOT:
            marks.role[node] |= _BOUND
        begin = trace.start[node]
        for at in range(begin, trace.start[node + 1] if marks.role[node] else 0):
            own, partner = _states(trace, marks, int64(node), int64(at))
            operand = int64(trace.operands[at])
            if own != _MOVING or partner == _ZERO:
                continue
            if marks.role[node] & _BOUND:
                marks.role[operand] |= _BOUND
                _join(marks, operand, int64(node))
            elif partner == _MOVING:
                marks.role[operand] |= _BOUND
                _join(marks, operand, int64(trace.operands[begin + ((at - begin) ^ 1)]))
            else:
                marks.role[operand] |= _ADDED
    for node in range(last):
        marks.owner[node] = marks.owner[marks.owner[node]]
    for node in range(first, last):
        owner = 0
        for at in range(
            trace.start[node], trace.start[node + 1] if marks.role[node] == _ADDED else 0
        ):
            own, partner = _states(trace, marks, int64(node), int64(at))
            if own == _MOVING and partner != _ZERO:
                found = marks.owner[trace.operands[at]]
                owner = marks.owner[node] = found if owner == 0 or owner == found else _MIXED


@helper
def _states(trace: Arrays, marks: _Marks, node: int, at: int) -> tuple[int, int]:
    """That of an operand, and that of the factor that it is multiplied by, if any."""
    begin, is_product = trace.start[node], SUBTRACT < trace.op[node] <= GUARDED_DOT
    partner = _state(trace, marks, int64(begin + ((at - begin) ^ 1))) if is_product else _STILL
    return _state(trace, marks, at), partner


@helper
def _state(trace: Arrays, marks: _Marks, at: int) -> int:
    operand = trace.operands[at]
    return int64(marks.state[operand]) if operand > 0 else int64(trace.constants[-operand] != 0.0)


@helper
def _join(marks: _Marks, a: int, b: int) -> None:
    """Unite two sets. Each points to its first node, by paths that are spliced on the way (Rem)."""
    owner = marks.owner
    while owner[a] != owner[b]:
        if owner[a] < owner[b]:
            a, b = b, a
        above, owner[a] = owner[a], owner[b]
        if above == a:
            return
        a = above
