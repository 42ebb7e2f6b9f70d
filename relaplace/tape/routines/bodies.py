"""Read back what a function recorded, as one short list of steps for all the elements like it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace.support.types import Floats, Ids, Indices
from relaplace.tape.ancestry.excerpt import read_by
from relaplace.tape.scalar import operations as ops
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import Traced, ids_of

VARIABLE, LEAF, NUMBER, CODE = range(-4, 0)  # steps that have no operation
_POWER = ops.CODES["power"]


class Body(NamedTuple):
    """Each step is an operation with the places of its operands. The variables come first."""

    steps: tuple[tuple[int, Any], ...]
    outputs: tuple[int, ...]


class Alike(NamedTuple):
    body: Body
    rows: Indices
    leaves: Ids  # for each row, the values that the function takes from outside


class Recorded:
    """One run of a function, on variables that stand for any value."""

    def __init__(self, name: str, trace: Trace, function: Callable[[Any], Any], at: Floats) -> None:
        self._name, self._trace, self._first = name, trace, len(trace)
        with _variables(name, trace, at) as (self.variables, bit):
            result = function(Traced(trace, self.variables.copy()[()]))
        if result is None:
            raise mistake(f"the function given to {name} returns nothing.", "Return its value.")
        self.outputs = np.asarray(ids_of(trace, result), np.int32)
        self._start, self._operands = trace.spelled(trace.pieces(self._first))
        self._op = trace.stored().op[self._first :].copy()
        self._varies = trace.evaluated()[1][self._first :] & bit > 0

    def _is_inner(self, ids: Any) -> Any:
        return (ids >= self._first) & self._varies[np.maximum(ids - self._first, 0)]

    def systems(self) -> Indices:
        """A label for each variable. They have the same one if some output needs them together."""
        from scipy.sparse import coo_array, csgraph

        size, live = len(self._op), self._live()
        readers = np.repeat(np.arange(size), np.diff(self._start))
        edges = self._is_inner(self._operands) & live[readers]
        own = self._is_inner(outputs := self.outputs.ravel())
        a = np.append(readers[edges], np.flatnonzero(own))
        b = np.append(self._operands[edges], outputs[own]) - self._first
        graph = coo_array((np.ones(len(a), np.bool_), (a, b)), (size, size))
        return csgraph.connected_components(graph, directed=False)[1][: self.variables.size]

    def _live(self) -> Any:
        return read_by(self._trace, self.outputs, zeros_cut=False)[self._first :]

    def alike(self, variables: Ids, outputs: Ids) -> Iterator[Alike]:
        """The rows of these, in groups that were worked out by the same steps."""
        rows = np.arange(len(outputs))
        while len(rows):
            body, paths = self._follow(variables[rows[0]].tolist(), outputs[rows[0]].tolist())
            ends = np.concatenate([variables[rows], outputs[rows]], axis=1)
            same, leaves = self._matching(body, paths, ends)
            yield Alike(body, rows[same], leaves)
            rows = np.delete(rows, same)

    def _follow(self, variables: list[int], outputs: list[int]) -> tuple[Body, list[int]]:
        """The steps of one row, and the id of each."""
        steps: list[tuple[int, Any]] = [(VARIABLE, k) for k in range(len(variables))]
        place = {node: k for k, node in enumerate(variables)}
        first, waiting = self._first, [(node, LEAF) for node in outputs[::-1]]
        while waiting:
            node, role = waiting[-1]
            if node in place:
                waiting.pop()
                continue
            if node < first or not self._varies[node - first]:
                step = self._outer(node, role)
            else:
                op, given = self._operation(node)
                if missing := [pair for pair in _roles(op, given) if pair[0] not in place]:
                    waiting += missing[::-1]
                    continue
                step = op, tuple(place[each] for each in given)
            place[node] = len(steps)
            steps.append(step)
        return Body(tuple(steps), tuple(place[each] for each in outputs)), list(place)

    def _outer(self, node: int, role: int) -> tuple[int, Any]:
        if role == CODE:
            return CODE, next(code for code, end in self._trace.routines.items() if end == node)
        if role == NUMBER and node <= 0 and (value := float(self._trace.values(node))) in range(5):
            return NUMBER, value
        return LEAF, None

    def _operation(self, node: int) -> tuple[int, list[int]]:
        at = node - self._first
        if at < self.variables.size:
            raise mistake(
                f"an element of the function given to {self._name} reads another element's x.",
                "Each is an integral of its own. With scalar limits, x is a scalar.",
            )
        if (op := int(self._op[at])) in (ops.CALL, ops.RESULT):
            what = f"the function given to {self._name} passes x to an external function."
            raise mistake(what, "Write that part in plain NumPy.")
        return op, self._operands[self._start[at] : self._start[at + 1]].tolist()

    def _matching(self, body: Body, paths: list[int], ends: Ids) -> tuple[Indices, Ids]:
        """Which rows have the steps of the first, and their leaves."""
        leaves = [k for k, step in enumerate(body.steps) if step[0] == LEAF]
        if len(ends) == 1:
            return np.zeros(1, np.int64), np.array([[paths[k] for k in leaves]], np.int32)
        same, ids = np.ones(len(ends), np.bool_), dict[int, Any]()

        def meet(step: int, found: Ids) -> None:
            same[:] &= ids.setdefault(step, found) == found

        count = ends.shape[1] - len(body.outputs)
        for step, found in zip((*range(count), *body.outputs), ends.T, strict=True):
            meet(step, found)
        for k in range(len(body.steps) - 1, count - 1, -1):
            (op, given), own = body.steps[k], np.where(same, ids[k], paths[k])
            if op < 0:
                same &= ~self._is_inner(own)
                same &= op == LEAF or self._equals(op, own, paths[k])
                continue
            at = np.maximum(own - self._first, 0)
            same &= self._is_inner(own) & (self._op[at] == op) & (at >= self.variables.size)
            same &= self._start[at + 1] - self._start[at] == len(given)
            begin = self._start[np.where(same, at, paths[k] - self._first)]
            for position, step in enumerate(given):
                meet(step, self._operands[begin + position])
        found = np.array([ids[k][same] for k in leaves], np.int32).reshape(len(leaves), same.sum())
        return np.flatnonzero(same), found.T

    def _equals(self, role: int, ids: Ids, first: int) -> Any:
        if role == CODE:
            return ids == first
        return (ids <= 0) & (self._trace.values(ids) == self._trace.values(first))


def _roles(op: int, given: list[int]) -> list[tuple[int, int]]:
    """A small whole exponent is a part of the steps, so that its power can be products."""
    if op == ops.ROUTINE:
        return [(given[0], CODE), (given[1], LEAF)]
    return [(node, NUMBER if op == _POWER and k else LEAF) for k, node in enumerate(given)]


@contextlib.contextmanager
def _variables(name: str, trace: Trace, at: Floats) -> Iterator[tuple[Ids, int]]:
    """Their ids, and the bit in the kind of all that depends on them."""
    bit = ops.FIRST_VARIABLE << trace.depth
    if not bit & ops.VARIABLES:
        what = f"{name} is the fifth of roots and integrals that lie one within another."
        raise mistake(what, "Four are the most. Solve for several unknowns in one rl.root.")
    ids = trace.rows(ops.SUM, trace.constants(at)[..., None])
    trace.evaluated()[1][ids] = bit
    trace.depth += 1
    try:
        yield ids, bit
    finally:
        trace.depth -= 1
