"""Differentiate a function's body, and write it with its derivatives as a routine's code."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from relaplace.tape.routines import machine
from relaplace.tape.routines.bodies import CODE, LEAF, NUMBER, VARIABLE, Body
from relaplace.tape.scalar.operations import (
    CODES,
    COPY,
    DOT,
    FIRST_FUNCTION,
    GUARDED_DOT,
    INPUT,
    NAMES,
    OUTCOME,
    ROUTINE,
    SUBTRACT,
    SUM,
)
from relaplace.tape.scalar.rules import Expression, partials_of

ZERO, ONE = 0, 1
_ABSOLUTE, _POWER = CODES["absolute"], CODES["power"]


class Formulas:
    """Nodes, each of which is made once: an operation, its operands, and any number that it needs.

    A product is a DOT as the model wrote it, and a GUARDED_DOT, in which zero wins, otherwise.
    """

    def __init__(self, body: Body) -> None:
        self.nodes: list[tuple[int, tuple[int, ...], Any]] = []
        self.reads: list[int] = []  # for each node, a bit for each input that it depends on
        self._places: dict[Any, int] = {}
        self._slopes: dict[int | None, dict[int, int]] = {}
        self._partials = functools.cache(self._partials_of)
        self.variables: list[int] = []
        self.leaves: list[int] = []
        self.number(0.0), self.number(1.0)
        built: list[Any] = []
        for op, given in body.steps:
            built.append(self._step(op, given if op < 0 else [built[k] for k in given]))
        self.outputs: list[int] = [built[k] for k in body.outputs]
        self.varying = self.bits(self.variables)

    def bits(self, nodes: Iterable[int]) -> int:
        return sum(self.reads[node] for node in nodes)

    def _node(self, op: int, operands: Sequence[int] = (), detail: Any = None) -> int:
        key = op, tuple(operands), detail
        if key not in self._places:
            reads = 1 << len(self.variables) + len(self.leaves) if op == INPUT else 0
            for operand in operands:
                reads |= self.reads[operand]
            self._places[key] = len(self.nodes)
            self.nodes.append(key)
            self.reads.append(reads)
        return self._places[key]

    def number(self, value: float) -> int:
        return self._node(COPY, (), value)

    def _plus(self, a: int, b: int) -> int:
        return a + b if ZERO in (a, b) else self._node(SUM, sorted((a, b)))

    def _times(self, a: int, b: int, op: int = GUARDED_DOT) -> int:
        return a * b if min(a, b) <= ONE else self._node(op, sorted((a, b)))

    def _total(self, terms: Iterable[int]) -> int:
        return functools.reduce(self._plus, terms, ZERO)

    def _step(self, op: int, given: Any) -> Any:
        """A node. Or, on the way to a routine within this one, its code or a list of its cells."""
        if op in (VARIABLE, LEAF):
            node = self._node(INPUT, (), len(self.nodes))
            (self.variables if op == VARIABLE else self.leaves).append(node)
            return node
        if op in (NUMBER, CODE):
            return self.number(given) if op == NUMBER else given
        if op == SUM:
            return self._total(given)
        if op in (DOT, GUARDED_DOT):
            return self._total(
                self._times(a, b, op) for a, b in zip(given[::2], given[1::2], strict=True)
            )
        if op == COPY:
            return [*given[1], given[0]] if isinstance(given[1], list) else [given[0]]
        if op == ROUTINE:
            return self._node(op, given[1][: machine.header(given[0], machine.GIVEN)], given[0])
        if op == OUTCOME:
            return self._node(op, given[1:], len(given[0]) - 1 - len(self.nodes[given[1]][1]))
        exponent = self.nodes[given[-1]]
        if op == _POWER and exponent[0] == COPY:
            return functools.reduce(self._times, [given[0]] * int(exponent[2]), ONE)
        return self._node(op, given)

    def _partials_of(self, node: int) -> Sequence[int]:
        op, operands, _ = self.nodes[node]
        if op >= FIRST_FUNCTION:
            names = dict(zip("xyw", operands, strict=False), z=node)
            return [self._built(each, names) for each in partials_of(NAMES[op])]
        if op in (SUM, SUBTRACT):
            return ONE, ONE if op == SUM else self.number(-1.0)
        return operands[::-1] if op in (DOT, GUARDED_DOT) else [ZERO] * len(operands)

    def _built(self, expression: Expression, names: dict[str, int]) -> int:
        if not isinstance(expression, tuple):
            return names[expression] if isinstance(expression, str) else self.number(expression)
        name, operands = expression[0], [self._built(each, names) for each in expression[1:]]
        if name in "+*":
            return (self._plus if name == "+" else self._times)(*operands)
        return self._node(CODES[name], operands)

    def _carried(
        self, root: int, bits: int, known: dict[int, int], rule: Callable[..., int]
    ) -> int:
        """What a rule makes of a node, from what it made of the operands with these bits."""
        waiting = [root] if self.reads[root] & bits else []
        while waiting:
            node = waiting[-1]
            pairs = zip(self.nodes[node][1], self._partials(node), strict=True)
            own = [(a, partial) for a, partial in pairs if self.reads[a] & bits and partial != ZERO]
            if node in known or not (missing := [a for a, _ in own if a not in known]):
                if waiting.pop() not in known:
                    known[node] = rule(node, [(known[a], partial) for a, partial in own])
            else:
                waiting += missing
        return known.get(root, ZERO)

    def slope(self, node: int, along: int) -> int:
        """Its derivative in an input."""

        def chain(_: int, pairs: list[tuple[int, int]]) -> int:
            return self._total(self._times(*pair) for pair in pairs)

        known = self._slopes.setdefault(along, {along: ONE})
        return self._carried(node, self.reads[along], known, chain)

    def noise(self, node: int) -> int:
        """A bound on how far it moves, in roundings, as those of the variables and its steps do."""

        def bound(own: int, pairs: list[tuple[int, int]]) -> int:
            parts = (own, *(self._times(*pair) for pair in pairs))
            return self._total(self._node(_ABSOLUTE, [part]) for part in parts if part != ZERO)

        return self._carried(node, self.varying, self._slopes.setdefault(None, {}), bound)

    def needed(self, roots: Iterable[int]) -> list[int]:
        """All that these read, in order."""
        found = set(roots)
        for node in range(len(self.nodes) - 1, -1, -1):
            if node in found:
                found.update(self.nodes[node][1])
        return sorted(found)

    def code(self, kind: int, given: int, results: int, lists: Sequence[Sequence[int]]) -> bytes:
        """In the layout of `machine`. `given` are the cells that it takes besides the leaves."""
        inputs = [*self.leaves, *self.variables]
        steps = [x for x in self.needed(itertools.chain(*lists)) if self.nodes[x][0] != INPUT]
        steps.sort(key=lambda node: bool(self.reads[node] & self.varying))
        place, size = {node: k for k, node in enumerate(inputs)}, len(inputs)
        rows, calls, uniform = [[INPUT, 0.0, 0, 0]] * size, [], size
        for node in steps:
            op, operands, detail = self.nodes[node]
            own = [place[each] for each in operands]
            place[node] = own[0] + 1 + detail if op == OUTCOME else len(rows)
            if op == ROUTINE:
                calls.append((len(rows), own, detail))
                rows += [
                    [op, 0, 0, 0],
                    *[[INPUT, 0.0, 0, 0]] * machine.header(detail, machine.FOUND),
                ]
            elif op != OUTCOME:
                rows.append([op, detail, 0, 0] if op == COPY else [op, *(own + own[-1:] * 2)[:3]])
            uniform = uniform if self.reads[node] & self.varying else len(rows)
        ends = machine.STEPS + 4 * len(rows) + np.cumsum([0, *map(len, lists)])
        tail: list[float] = [place[node] for each in lists for node in each]
        for row, own, inner in calls:
            tail += [*own, *np.frombuffer(inner)]
            last = ends[0] + len(tail) - 1
            rows[row] = [ROUTINE, last, last + 1 - len(inner) // 8 - len(own), len(own)]
        counts = kind, len(self.leaves) + given, results, len(self.leaves), len(self.variables)
        bounds = np.pad(ends, (0, machine.STEPS - machine.LISTS - len(ends)), "edge")
        whole = np.concatenate([counts, [uniform, len(rows)], bounds, np.ravel(rows), tail, [0.0]])
        whole[-1] = len(whole)
        return whole.tobytes()
