"""Compile one listing: a template, or all that the templates leave of a trace."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relaplace.support.types import Bools, Ids, Indices, Nodes
from relaplace.tape.compiler.differentiate import Derivatives, Seeds, differentiate
from relaplace.tape.compiler.graph import FIRST_INPUT, new_graph
from relaplace.tape.compiler.simplify import Outputs, simplify
from relaplace.tape.compiler.stage import FIXED_ONLY, GRADIENT, VALUE, Code, arrange
from relaplace.tape.scalar.operations import RANDOM, RESULT, SMOOTH
from relaplace.tape.tracing.calls import Call
from relaplace.tape.tracing.listing import Listing

NO_SEEDS = Seeds(*np.empty((3, 0), np.uint32))
_NOTHING = Outputs(np.empty(0), np.empty(0, np.uint32))


@dataclass(frozen=True)
class Unit:
    code: Code
    fixed: slice  # the nodes of each kind of input
    random: slice
    stages: list[int]  # the first node of each stage
    calls: list[tuple[int, int, Call]]  # each external call's node, and how many results follow it
    outputs: Outputs
    gradient: Outputs  # in the random inputs
    hessian: Outputs
    rows: Indices  # of the Hessian's entries, which are in its lower triangle
    columns: Indices
    has_constant_hessian: bool  # which is the same for all values of the random inputs

    @property
    def n_fixed(self) -> int:
        return int(self.fixed.stop - self.fixed.start)

    @property
    def n_random(self) -> int:
        return int(self.random.stop - self.random.start)

    def used(self, stage: int) -> Bools:
        """For each input, whether the outputs up to a stage are it or read it."""
        used, end = np.zeros(self.random.stop, np.bool_), self.code.start[self.stages[stage + 1]]
        outputs = [
            each.node for each in (self.outputs, self.gradient, self.hessian)[: 1 + stage - VALUE]
        ]
        for nodes in (*outputs, self.code.left[:end], self.code.right[:end]):
            used[nodes[(nodes < len(used)) & (nodes >= FIRST_INPUT)]] = True
        return used


class Builder:
    """Once it is made, `values` are the roots in its `graph`, to which more nodes may be added."""

    def __init__(
        self, listing: Listing, roots: Ids, capacity: int, exact: Any = (), also: Any = ()
    ) -> None:
        """`also` are the nodes of fixed inputs that derivatives are to be taken in too."""
        self._listing, self._capacity, self._has_more = listing, capacity, len(also) > 0
        self.graph = new_graph(listing.n_fixed, listing.n_random, capacity)
        self.graph.kind[list(also)] = RANDOM | SMOOTH
        built = simplify(listing, roots, np.asarray(exact, np.int32), self.graph)
        self.values, self._sources, self._strict = built

    def finish(self, count: int, seeds: Seeds | None) -> tuple[Unit, Nodes]:
        """The first `count` values are outputs, and with seeds there are derivatives of the first.

        Also gives each graph node's number in the unit.
        """
        graph, fixed = self.graph, slice(FIRST_INPUT, FIRST_INPUT + self._listing.n_fixed)
        random = slice(fixed.stop, fixed.stop + self._listing.n_random)
        found = Derivatives(_NOTHING, _NOTHING, np.empty(0, np.int64), np.empty(0, np.int64))
        if seeds:
            inputs = range(fixed.start if self._has_more else random.start, random.stop)
            found = differentiate(graph, self.values, seeds, inputs, self._capacity)
        wanted = self.values, found.gradient, found.hessian
        code, stages, number = arrange(graph, wanted, self._strict)
        values, gradient, entries = (Outputs(each.scale, number[each.node]) for each in wanted)

        calls, last = [], stages[VALUE if seeds else GRADIENT]
        others = np.append(np.flatnonzero(code.op[: last if self._sources else 0] != RESULT), last)
        for built, source in sorted(self._sources.items(), key=lambda pair: number[pair[0]]):
            if (node := int(number[built])) >= stages[FIXED_ONLY]:
                results = int(others[np.searchsorted(others, node) + 1]) - node - 1
                calls.append((node, results, self._listing.calls[source]))
        outputs = Outputs(values.scale[:count], values.node[:count])
        is_constant = not (graph.kind[found.hessian.node] & RANDOM).any()
        derivatives = gradient, entries, found.rows, found.columns, is_constant
        return Unit(code, fixed, random, stages, calls, outputs, *derivatives), number
