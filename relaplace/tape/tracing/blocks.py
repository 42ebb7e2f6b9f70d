"""One operation on long arrays, kept whole. Each of its elements is a lane."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace.support.types import Bools, Floats, Ids
from relaplace.tape.scalar.operations import DOT

# An id for each lane: one for them all, evenly spaced ones, or any.
Lanes = int | range | Ids


class Block(NamedTuple):
    """Nodes [first, last), which apply one operation to the lanes of its operands."""

    first: int
    last: int
    op: int
    operands: tuple[Lanes, ...]

    @property
    def is_product(self) -> bool:
        return self.op == DOT and len(self.operands) == 2

    def operands_at(self, nodes: Any) -> tuple[Lanes, ...]:
        """Those of some of its nodes."""
        places = shifted(nodes, -self.first)
        return tuple(picked(each, places) for each in self.operands)


def compact(ids: Any) -> Lanes:
    """The shortest form of a flat array of ids."""
    first, count = int(ids[0]), len(ids)
    step = int(ids[min(1, count - 1)]) - first
    if int(ids[-1]) != first + step * (count - 1) or (ids[1:] - ids[:-1] != step).any():
        return ids
    return range(first, first + step * count, step) if step else first


def spread(lanes: Lanes, count: int) -> Ids:
    """The longest form."""
    if isinstance(lanes, range):
        return np.arange(lanes.start, lanes.stop, lanes.step, dtype=np.int32)
    return np.full(count, lanes, np.int32) if isinstance(lanes, int) else lanes


def ends(lanes: Lanes) -> tuple[int, int]:
    """The least id, and the greatest."""
    if isinstance(lanes, int):
        return lanes, lanes
    if isinstance(lanes, range):
        return min(lanes[0], lanes[-1]), max(lanes[0], lanes[-1])
    return int(lanes.min()), int(lanes.max())


def shifted(lanes: Any, by: int) -> Any:
    if isinstance(lanes, range):
        return range(lanes.start + by, lanes.stop + by, lanes.step)
    return lanes + by


def as_index(lanes: Lanes) -> Any:
    """For NumPy. No id may be negative."""
    if isinstance(lanes, range):
        return slice(lanes.start, lanes.stop if lanes.stop >= 0 else None, lanes.step)
    return lanes


def picked(lanes: Lanes, places: Any) -> Lanes:
    """The ids of some lanes."""
    if isinstance(lanes, int):
        return lanes
    if isinstance(lanes, range) and not isinstance(places, range):
        return lanes.start + lanes.step * places
    return lanes[as_index(places)]


def look_up(lanes: Lanes, of_nodes: Any, constants: Floats | None) -> Any:
    """What a table holds for each lane, perhaps as a view. Without `constants`, those have zero."""
    low, high = ends(lanes)
    if low > 0:
        return of_nodes[as_index(lanes)]
    if constants is None:
        return of_nodes[0] if high <= 0 else of_nodes[spread(lanes, 1).clip(0)]
    if high <= 0:
        if isinstance(lanes, range):
            return constants[as_index(range(-lanes.start, -lanes.stop, -lanes.step))]
        return constants[-lanes]
    ids = spread(lanes, 1)
    return np.where(ids > 0, of_nodes[ids.clip(0)], constants[(-ids).clip(0)])


def mark(lanes: Lanes, chosen: Bools, marks: Bools) -> None:
    """Mark the nodes in the chosen lanes."""
    if isinstance(lanes, int):
        marks[max(lanes, 0)] |= chosen.any()
    elif (span := ends(lanes))[0] > 0 and isinstance(lanes, range):
        marks[as_index(lanes)] |= chosen
    elif span[1] > 0:
        marks[spread(lanes, 1)[chosen].clip(0)] = True


def pieces(blocks: list[Block], first: int, last: int) -> Iterator[Block | range]:
    """These blocks, which lie within nodes [first, last), and the runs of nodes between them."""
    for block in blocks:
        if first < block.first:
            yield range(first, block.first)
        yield block
        first = block.last
    if first < last:
        yield range(first, last)
