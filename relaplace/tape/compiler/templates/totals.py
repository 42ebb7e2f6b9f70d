"""Open an objective's long sums, and sort their terms into groups that look alike."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relaplace.support.kernels.jit import int64, kernel, unchecked
from relaplace.support.types import Bytes, Floats, Ids, Indices
from relaplace.tape.scalar.operations import DOT, FIRST_FUNCTION, FIXED, INPUT, SUBTRACT, SUM
from relaplace.tape.scalar.vectors import TILE
from relaplace.tape.tracing.blocks import Lanes, compact, ends, picked, spread
from relaplace.tape.tracing.listing import Arrays, node_at
from relaplace.tape.tracing.trace import LONG, Trace

FEWEST = 6 * TILE  # lanes of a template
_ROW = 3  # terms, beyond which a sum is taken to be of a row
LONG_SUM = 64  # terms; a power of two, and the most that a size counts
_MOST_OPENED = 4  # for each node of the trace, since a sum that is used twice is opened twice
_HOLDS_ARRAY = 128  # added to the size of a sum with a short array's total in it, as in a loop
_CONSTANT = 1  # the signature of one


class Terms(NamedTuple):
    """Σ weight · Π factors, over some lanes."""

    size: int  # lanes
    weight: float | Floats
    factors: tuple[Lanes, ...]

    def at(self, places: Any) -> "Terms":
        weight = self.weight[places] if isinstance(self.weight, np.ndarray) else self.weight
        factors = (picked(each, places) for each in self.factors)
        return Terms(
            len(places), weight, tuple(x if type(x) is int else compact(x) for x in factors)
        )


class Survey:
    """For each node that is spelled out, whether it is a long sum, and a signature of its form."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self._kinds = trace, trace.evaluated()[1]
        self._sizes, self._signs = np.zeros(len(trace), np.uint8), np.zeros(len(trace), np.uint32)
        for part in trace.pieces():
            if isinstance(part, range):
                _survey(
                    trace.stored(), self._kinds, self._sizes, self._signs, part.start, part.stop
                )

    def labels(self, lanes: Lanes) -> Any:
        """A number that is the same for lanes that were worked out alike."""
        if isinstance(lanes, int) or self.trace.block_of(*ends(lanes)):
            return 0
        nodes = spread(lanes, 1).clip(0)
        labels = self._signs[nodes].astype(np.int64)
        if self.trace.blocks:
            blocks = np.searchsorted(np.ravel([x[:2] for x in self.trace.blocks]), nodes, "right")
            labels = np.where(blocks & 1, -blocks, labels)
        return np.where(self._kinds[nodes] == 0, _CONSTANT, labels)

    def opened(self, terms: Terms) -> list[Terms]:
        """The terms within lanes that are all sums, as an array's rows may be. Otherwise none."""
        first, *others = terms.factors
        found = (
            None if isinstance(first, int) or ends(first)[0] <= 0 else self.trace.operation(first)
        )
        if not found or found[0] > SUBTRACT:
            return []
        if len(found[1]) > _ROW:
            row = compact(np.stack([spread(each, terms.size) for each in found[1]], axis=1).ravel())
            wide = terms.at(np.repeat(np.arange(terms.size), len(found[1])))
            return [wide._replace(factors=(row, *wide.factors[1:]))]
        signs = [1.0, -1.0] if found[0] == SUBTRACT else [1.0] * len(found[1])
        return [
            Terms(terms.size, sign * terms.weight, (x, *others))
            for sign, x in zip(signs, found[1], strict=True)
        ]

    def terms(self, root: int) -> list[Terms]:
        """All those of a sum. There are none if it is short, or too tangled to open."""
        trace, sizes, kinds = self.trace, self._sizes.data, self._kinds.data
        if root <= 0 or not sizes[root] & LONG_SUM:
            return []
        op, start, operands, constants = (each.data for each in trace.stored())
        found: list[Terms] = []
        singles: dict[int, list[tuple[Any, ...]]] = {}  # by the number of their factors
        waiting: list[tuple[int, float, tuple[int, ...]]] = [(root, 1.0, ())]
        for _ in range(_MOST_OPENED * len(trace)):
            if not waiting:
                break
            node, weight, factors = waiting.pop()
            if node <= 0 or sizes[node] < LONG_SUM:
                singles.setdefault(len(factors), []).append((weight, node, *factors))
                continue
            own, code = operands[start[node] : start[node + 1]], op[node]
            if len(own) >= LONG_SUM:
                ids = np.array(own, np.int32).reshape(-1, 1 + (code == DOT))
                if code == SUM and (is_long := self._sizes[ids[:, 0].clip(0)] & LONG_SUM > 0).any():
                    waiting += [(each, weight, factors) for each in ids[is_long, 0].tolist()]
                    ids = ids[~is_long]
                if len(ids):
                    found.append(Terms(len(ids), weight, (*map(compact, ids.T), *factors)))
            elif code == SUBTRACT:
                waiting += (own[0], weight, factors), (own[1], -weight, factors)
            elif code == SUM:
                for each in own:
                    waiting.append((each, weight, factors))
            else:
                for a, b in zip(own[::2], own[1::2], strict=True):
                    a, b = (b, a) if _is_multiplier(sizes, kinds, a, b) else (a, b)
                    if b <= 0 and 1e-100 < abs(weight * constants[-b]) < 1e100:
                        waiting.append((a, weight * constants[-b], factors))
                    elif _is_multiplier(sizes, kinds, b, a):
                        waiting.append((a, weight, (*factors, b)))
                    else:
                        singles.setdefault(1 + len(factors), []).append((weight, a, b, *factors))
        else:
            return []
        found = self._merged(found)
        for rows in singles.values():
            weights, *columns = np.array(rows[::-1]).T
            found.append(Terms(len(rows), weights, tuple(compact(np.int32(x)) for x in columns)))
        return found

    def _merged(self, arrays: list[Terms]) -> list[Terms]:
        """Short arrays that look alike as one, as those of a loop's steps do."""
        alike: dict[Any, list[Terms]] = {}
        for terms in reversed(arrays):
            form = self._signs[max(ends(terms.factors[0])[1], 0)], len(terms.factors)
            alike.setdefault(form if terms.size < LONG else id(terms), []).append(terms)
        return [_end_to_end(same) if same[1:] else same[0] for same in alike.values()]


def _end_to_end(same: list[Terms]) -> Terms:
    sizes = [each.size for each in same]
    columns = zip(*([spread(x, each.size) for x in each.factors] for each in same), strict=True)
    factors = tuple(compact(np.concatenate(column)) for column in columns)
    return Terms(sum(sizes), np.repeat([each.weight for each in same], sizes), factors)


def _is_multiplier(sizes: Any, kinds: Any, node: int, other: int) -> bool:
    """Whether a node is free of random inputs, and multiplies a long sum."""
    is_fixed = node <= 0 or (kinds[node] <= FIXED and sizes[node] < LONG_SUM)
    return is_fixed and other > 0 and sizes[other] >= LONG_SUM


def groups(labels: Indices, least: int) -> Iterator[Indices]:
    """The places of each label that is common enough, and then those of all the rest."""
    _, owner, counts = np.unique(labels, return_inverse=True, return_counts=True)
    order, last = np.argsort(owner, kind="stable"), np.cumsum(counts)
    for k in np.flatnonzero(counts >= least):
        yield order[last[k] - counts[k] : last[k]]
    yield np.flatnonzero(counts[owner] < least)


def added_up(trace: Trace, parts: list[Terms]) -> int:
    """Record the sum of these terms."""
    pairs: list[Ids] = [np.empty((0, 2), np.int32)]
    for count, weight, factors in parts:
        product, *others = (spread(each, count) for each in factors)
        for other in others:
            product = trace.rows(DOT, np.column_stack([product, other]))
        pairs.append(np.column_stack([trace.constants(np.full(count, weight)), product]))
    return int(trace.rows(DOT, flat)) if len(flat := np.concatenate(pairs, axis=None)) else 0


@kernel
def _survey(
    arrays: Arrays, kinds: Bytes, sizes: Bytes, signs: NDArray[np.uint32], first: int, last: int
) -> None:
    trace = unchecked(arrays)
    for node in range(first, last):
        op, begin, end = (
            int64(trace.op[node]),
            int64(trace.start[node]),
            int64(trace.start[node + 1]),
        )
        size = flags = 0
        sign = op + 256 * int64(kinds[node]) + 1024 * (end - begin)
        for at in range(begin, min(end, begin + 2 * LONG_SUM)):
            operand = node_at(trace, at)
            sign = sign * 1_000_003 + (signs[operand] if kinds[operand] else _CONSTANT)
            sign ^= (sign & 0xFFFFFFFF) >> 15
            if op != DOT or kinds[node_at(trace, begin + ((at - begin) ^ 1))] <= FIXED:
                size += max(sizes[operand] & ~_HOLDS_ARRAY, op != DOT)
                flags |= sizes[operand] & _HOLDS_ARRAY
        size = LONG_SUM if end - begin >= LONG_SUM else min(size, LONG_SUM)
        flags |= _HOLDS_ARRAY if op == SUM and end - begin > _ROW else 0
        sizes[node] = size | flags if op <= DOT and kinds[node] else 0
        signs[node] = op if INPUT < op < FIRST_FUNCTION else sign
