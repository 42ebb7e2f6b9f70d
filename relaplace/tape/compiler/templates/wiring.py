"""Compile the templates of repeated terms, and wire them to the rest of the program.

A template reads its leaves from the program's values, and adds its derivatives to slots there.
Those are seeds of the edge pushing, so a leaf may be any node, and not only an input.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace.support.types import Floats, Ids, Nodes
from relaplace.tape.compiler.differentiate import Seeds
from relaplace.tape.compiler.graph import FIRST_INPUT, ONE, GraphFullError, append_nodes
from relaplace.tape.compiler.merge import IS_STEP
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.compiler.stage import FIXED_ONLY, HESSIAN, VALUE
from relaplace.tape.compiler.templates.repeats import Leaf, Repeat
from relaplace.tape.compiler.templates.slots import Slots
from relaplace.tape.compiler.templates.tiles import Port, Template
from relaplace.tape.compiler.unit import NO_SEEDS, Builder, Unit
from relaplace.tape.scalar.operations import DOT, RANDOM
from relaplace.tape.tracing.blocks import Lanes, as_index, compact, ends, shifted, spread
from relaplace.tape.tracing.calls import MatrixProduct
from relaplace.tape.tracing.listing import Listing
from relaplace.tape.tracing.trace import Trace


class Product(NamedTuple):
    """A matrix product that only templates read. Its results follow the program's nodes."""

    call: MatrixProduct
    operands: Outputs
    results: slice


class _Compiled(NamedTuple):
    size: int  # lanes
    listing: Listing
    unit: Unit
    leaves: dict[int, Leaf]  # those that it uses, by their nodes in it


class Wiring:
    """`roots` are the trace's values that the templates need, and `exact` some of those."""

    def __init__(self, trace: Trace, repeats: list[Repeat], hessian: bool) -> None:
        self._trace, self._inputs = trace, trace.n_fixed + trace.n_random
        self._compiled = [_compile(each, hessian) for each in repeats]
        self._products: dict[int, Any] = {}
        needed, exact = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
        for _, _, unit, leaves in self._compiled:
            for leaf in leaves.values():
                if leaf.product:
                    self._products[leaf.product] = trace.operands_of(leaf.product)
                elif leaf.kind and not self._are_inputs(leaf.lanes):
                    needed.append(_distinct(leaf.lanes))
                    exact += needed[-1:] if IS_STEP[unit.code.op].any() else []
        self._ids, self.exact = np.unique(np.concatenate(needed)), np.concatenate(exact)
        self.roots = np.concatenate([self._ids, *self._products.values()], dtype=np.int32)

    def _are_inputs(self, lanes: Lanes) -> bool:
        low, high = ends(lanes)
        return low > 0 and high <= self._inputs

    def connect(self, builder: Builder, first: int) -> Seeds:
        """`first` is the place of the roots among the builder's values."""
        graph, self._first = builder.graph, first
        own = slice(first, first + len(self._ids))
        scale, node = builder.values.scale[own], builder.values.node[own]
        scaled = scale != 1.0
        node[scaled] = append_nodes(graph, graph.kind[node[scaled]], (scale[scaled], node[scaled]))
        self._nodes = [
            {k: self._in_graph(leaf.lanes, node) for k, leaf in leaves.items() if _is_node(leaf)}
            for *_, leaves in self._compiled
        ]
        expected = self._trace.n_random + len(self._ids)
        slots = Slots(graph, expected), Slots(graph, 2 * expected)
        self._targets = [
            _targets(each, nodes, slots)
            for each, nodes in zip(self._compiled, self._nodes, strict=True)
        ]
        self._slots = [each.placed() for each in slots]
        return Seeds(*(np.append(x[1:], y[1:]) for x, y in zip(*self._slots, strict=True)))

    def _in_graph(self, lanes: Lanes, nodes: Nodes) -> Lanes:
        if self._are_inputs(lanes):
            return shifted(lanes, FIRST_INPUT - 1)
        found = nodes[np.searchsorted(self._ids, spread(lanes, 1))].astype(np.int32)
        return int(found[0]) if isinstance(lanes, int) else found

    def wired(
        self, values: Outputs, number: Nodes, size: int
    ) -> tuple[list[Template], list[Product], list[int]]:
        """Once the program has `size` nodes. Also the edges of the two kinds of slot."""
        nodes_end, products, offsets, at = size, [], {}, self._first + len(self._ids)
        for node, operands in self._products.items():
            call: Any = self._trace.calls[node]
            block: Any = self._trace.block_of(node + 1, node + 1)
            own, results = slice(at, at := at + len(operands)), block.last - block.first
            given = Outputs(values.scale[own], number[values.node[own]])
            offsets[node] = size - block.first
            products.append(Product(call, given, slice(size, size := size + results)))
        edges = [int(number[each.weight[0]]) for each in self._slots]
        templates = []
        for (count, listing, unit, leaves), nodes, targets in zip(
            self._compiled, self._nodes, self._targets, strict=True
        ):
            inputs = [
                Port(
                    k,
                    1.0,
                    shifted(x.lanes, offsets[x.product])
                    if x.product
                    else _renumbered(nodes[k], number),
                )
                for k, x in leaves.items()
                if x.kind
            ]
            data = {k: leaf.lanes for k, leaf in leaves.items() if not leaf.kind}
            outputs = (
                [port._replace(places=shifted(port.places, edge)) for port in ports]
                for ports, edge in zip(targets, edges, strict=True)
            )
            templates.append(Template(count, listing, unit, inputs, data, *outputs))
        return templates, products, [*edges, edges[1] + len(self._slots[1].weight), nodes_end]


def compile_template(listing: Listing, hessian: bool, also: Any = ()) -> Unit:
    root, capacity = np.array([len(listing.values) - 1], np.int32), 1 << 17
    while True:
        with contextlib.suppress(GraphFullError):
            builder = Builder(listing, root, capacity := 2 * capacity, also=also)
            return builder.finish(1, NO_SEEDS if hessian else None)[0]


def _compile(repeat: Repeat, hessian: bool) -> _Compiled:
    unit = compile_template(repeat.template, hessian)
    used = unit.used(HESSIAN)
    leaves = {k: leaf for k, leaf in enumerate(repeat.leaves, FIRST_INPUT) if used[k]}
    return _Compiled(repeat.size, repeat.template, unit, leaves)


def _is_node(leaf: Leaf) -> bool:
    return bool(leaf.kind) and not leaf.product


def _distinct(lanes: Lanes) -> Ids:
    if not isinstance(lanes, np.ndarray):
        return spread(lanes, 1)
    low, high = ends(lanes)
    used = np.zeros(high - low + 1, np.bool_)
    used[lanes - low] = True
    return (low + np.flatnonzero(used)).astype(np.int32)


def _renumbered(nodes: Lanes, number: Nodes) -> Lanes:
    found = number[as_index(nodes)]
    return int(found) if isinstance(nodes, int) else compact(found.astype(np.int32))


def _targets(
    compiled: _Compiled, nodes: dict[int, Lanes], slots: tuple[Slots, Slots]
) -> tuple[list[Port], list[Port]]:
    """The slots of the gradient's lanes, and those of the Hessian's."""
    count, _, unit, _ = compiled
    nonzero, first = _nonzero(compiled), unit.random.start
    moving = np.arange(unit.stages[-1]) >= unit.stages[VALUE]
    moving[unit.random] = True

    def ports(own: Slots, outputs: Outputs, rows: Any, columns: Any) -> Iterator[Port]:
        for scale, node, row, column in zip(*outputs, rows, columns, strict=True):
            if scale == 0.0:
                continue
            a, b = nodes[first + row], int(ONE) if column is None else nodes[first + column]
            lanes = 1 if type(a) is type(b) is int and np.any(nonzero[node]) else count
            wanted = np.ones(lanes, np.bool_) & (nonzero[node] if lanes > 1 else True)
            a, b = spread(a, lanes), spread(b, lanes)
            found = own.of(a, b, wanted, RANDOM * int(moving[node]))
            yield Port(int(node), float(scale), compact(found))
            # Where two leaves are one node, their entry falls on the diagonal from both sides.
            if row != column and (twice := a == b).any():
                yield Port(int(node), float(scale), compact(found * twice))

    inputs = range(len(unit.gradient.node))
    gradient = ports(slots[0], unit.gradient, inputs, [None] * len(inputs))
    return list(gradient), list(ports(slots[1], unit.hessian, unit.rows, unit.columns))


def _nonzero(compiled: _Compiled) -> list[Any]:
    """For each node, the lanes in which no zero in the data makes it zero."""
    *_, unit, leaves = compiled
    found: list[Any] = [True] * unit.stages[-1]
    data: dict[int, Floats] = {k: x.lanes for k, x in leaves.items() if not x.kind}
    if not unit.n_random or not (gaps := [k for k in data if not data[k].all()]):
        return found
    for k in gaps:
        found[k] = data[k] != 0
    op, start, _, left, right, _ = (each.tolist() for each in unit.code)
    for node in range(unit.stages[FIXED_ONLY], unit.stages[HESSIAN + 1]):
        terms = [(found[left[at]], found[right[at]]) for at in range(start[node], start[node + 1])]
        if op[node] <= DOT and not any(a is True and b is True for a, b in terms):
            found[node] = np.logical_or.reduce([a & b for a, b in terms])
    return found
