"""Templates laid out in flat arrays, for one kernel to sweep a tile of lanes at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace.support.types import Bools, Bytes, Floats, Indices, Nodes
from relaplace.tape.compiler.graph import FIRST_INPUT
from relaplace.tape.compiler.stage import FIXED_ONLY, Code
from relaplace.tape.compiler.unit import Unit
from relaplace.tape.scalar.operations import DOT
from relaplace.tape.scalar.vector_functions import HAS_VECTOR_FORM
from relaplace.tape.tracing.blocks import Lanes, spread
from relaplace.tape.tracing.listing import Listing

# A template's plan has its lanes, the edges of its stages, and then the edges of its kinds of port.
COUNT, STAGES = 0, 1
SHARED, VARYING, DATA, TOTAL, FIRST, SECOND, END = range(8, 15)
PLAN = END + 1
# How a node is found: afresh in each tile, or in the first alone. Any other is kept, at that place.
AFRESH, UNIFORM = -1, -2
TABLE = -1  # the step of a port whose places are listed
_SPEED_UP = 6  # of a term in a tile, with its share of the loads, over a scalar one
_FUNCTION, _LISTED = 8, 3  # terms, in time


class Port(NamedTuple):
    """A template's node, and the place among the program's values of each of its lanes."""

    node: int
    scale: float
    places: Lanes


class Template(NamedTuple):
    size: int  # lanes
    listing: Listing
    unit: Unit
    inputs: list[Port]
    data: dict[int, Floats]  # by node
    gradient: list[Port]
    hessian: list[Port]


class Tables(NamedTuple):
    plans: Indices
    how: Indices  # for each node
    moves: Bytes  # whether it depends on more than data
    node: Indices  # for each port
    scale: Floats
    base: Indices  # its first place, or where its places begin in `listed`
    step: Indices
    listed: Nodes
    data: Floats
    slots: Indices  # the edges of the gradient's and of the Hessian's, and the end of all nodes


class Tiles(NamedTuple):
    code: Code
    tables: Tables
    kept: int  # values that are stored from one sweep to the next, as they are slow to work out
    terms: int  # over all lanes
    effort: int  # the same, with functions and listed places counted as the time that they take
    sources: list[tuple[Listing, Unit]]
    scattered: int  # the end of the places that two lanes may both add to

    @property
    def cost(self) -> float:
        """That of a sweep, in scalar terms."""
        return self.terms / _SPEED_UP

    @property
    def has_slots(self) -> bool:
        """Whether the gradient or the Hessian has any but the first, which belongs nowhere."""
        return bool(self.tables.slots[2] > self.tables.slots[0] + 2)

    def templates(self) -> Iterator[Template]:
        """As they were given, but for their derivatives' ports."""
        tables = self.tables
        for plan, source in zip(tables.plans.reshape(-1, PLAN).tolist(), self.sources, strict=True):
            count, inputs, data = plan[COUNT], [], {}
            for k in range(plan[SHARED], plan[TOTAL]):
                node, base, step = (
                    int(tables.node[k] - plan[STAGES]),
                    int(tables.base[k]),
                    tables.step[k],
                )
                if k >= plan[DATA]:
                    data[node] = tables.data[base : base + count]
                elif step == TABLE:
                    inputs.append(
                        Port(node, 1.0, tables.listed[base : base + count].view(np.int32))
                    )
                else:
                    inputs.append(Port(node, 1.0, range(base, base + count) if step else base))
            yield Template(count, *source, inputs, data, [], [])


def laid_out(templates: list[Template], slots: list[int]) -> Tiles:
    codes, plans, hows, moves, ports, index, data = ([] for _ in range(7))  # type: ignore[var-annotated]
    nodes = terms = listed = stored = kept = work = calls = 0
    for count, _, unit, inputs, own, gradient, hessian in templates:
        number = np.arange(unit.stages[-1], dtype=np.uint32)
        number[FIRST_INPUT:] += nodes
        code, total = unit.code, Port(int(unit.outputs.node[0]), unit.outputs.scale[0], 0)
        renumbered = code._replace(left=number[code.left], right=number[code.right])
        codes.append(renumbered._replace(start=code.start[:-1] + np.uint32(terms)))
        shared, varying = (
            [x for x in inputs if (type(x.places) is int) is k] for k in (True, False)
        )
        columns = [
            Port(node, 1.0, range(stored + k * count, stored + (k + 1) * count))
            for k, node in enumerate(own)
        ]
        plans += [count, *(nodes + edge for edge in unit.stages)]
        for kind in (shared, varying, columns, [total], gradient, hessian):
            plans.append(len(ports))
            for node, scale, places in kind:
                if isinstance(places, int):
                    ports.append((number[node], scale, places, 0))
                elif isinstance(places, range) and places.step == 1:
                    ports.append((number[node], scale, places.start, 1))
                else:
                    ports.append((number[node], scale, listed, TABLE))
                    index.append(spread(places, count))
                    listed += count
        plans.append(len(ports))
        varies = downstream(unit, [*own, *(port.node for port in varying)])
        is_kept = varies & (code.op > DOT) & ~HAS_VECTOR_FORM[code.op]
        is_kept[: unit.stages[FIXED_ONLY]] = False
        places = kept + count * (np.cumsum(is_kept) - 1)
        hows.append(np.where(is_kept, places, np.where(varies, AFRESH, UNIFORM)))
        moves.append(downstream(unit, [port.node for port in inputs]))
        data += own.values()
        nodes, terms, stored = (
            nodes + len(number),
            terms + len(code.coef),
            stored + len(own) * count,
        )
        kept += count * int(is_kept.sum())
        work += count * (int(np.diff(code.start)[varies].sum()) + 30 * int(is_kept.sum()))
        calls += count * int(np.sum(varies & (code.op > DOT)))
    whole = Code(*map(np.concatenate, zip(*codes, strict=True)))
    node, scale, base, step = np.array(ports).T
    tables = Tables(
        *(np.array(plans), np.concatenate(hows), np.concatenate(moves).view(np.uint8)),
        *(node.astype(np.int64), scale.copy(), base.astype(np.int64), step.astype(np.int64)),
        np.concatenate([np.empty(0, np.int32), *index], dtype=np.int32).view(np.uint32),
        np.concatenate([np.empty(0), *data]),
        np.array(slots),
    )
    whole = whole._replace(start=np.append(whole.start, np.uint32(terms)))
    return Tiles(
        whole,
        tables,
        kept,
        work,
        work + _FUNCTION * calls + _LISTED * listed,
        [x[1:3] for x in templates],
        max(slots[3], int(tables.listed.max(initial=0)) + 1),
    )


def downstream(unit: Unit, sources: list[int]) -> Bools:
    """These nodes, and those whose values depend on them."""
    op, start, _, left, right, _ = (each.tolist() for each in unit.code)
    found: Any = [False] * len(op)
    for node in sources:
        found[node] = True
    for node in range(unit.stages[FIXED_ONLY], len(op)):
        for at in range(start[node], start[node + 1]):
            found[node] |= found[left[at]] or (op[node] == DOT and found[right[at]])
    return np.array(found)
