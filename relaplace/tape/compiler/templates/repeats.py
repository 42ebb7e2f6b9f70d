"""Find the terms of an objective that repeat, and write the form of each kind once.

The terms of a long sum are followed back together, as lanes. While all were worked out alike, that
is one step of their template. It ends at leaves: data, inputs, and values that are left to the rest
of the program. An array operation and a Python loop give the same template.
"""

import math
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace.support.types import Floats, Ids
from relaplace.tape.compiler.templates import totals
from relaplace.tape.compiler.templates.totals import Survey, Terms, added_up, groups
from relaplace.tape.scalar import operations as ops
from relaplace.tape.tracing.blocks import Lanes, compact, ends, look_up, spread
from relaplace.tape.tracing.calls import MatrixProduct
from relaplace.tape.tracing.listing import RECIPROCAL, Arrays, Listing
from relaplace.tape.tracing.trace import Trace

LEAST_WORK = 3000  # the operands, over all lanes, from which a template repays its compile
_MOST_STEPS, _MOST_RANDOM = 300, 40  # of a template, and its random leaves
_MOST_FORMS = 8  # that a step's lanes may take, before they are split by it
_WASTE = 150  # steps that may be followed in vain, as in a recursion, and more in a longer trace

# Yields the lanes of each operand, is sent its id, and ends with the id of its own step.
Steps = Generator[Lanes, int, int]


class Leaf(NamedTuple):
    """An input of a template: the ids of its lanes, or their data if its kind is zero."""

    kind: int
    lanes: Any
    product: int = 0  # the node of a matrix product that they are all results of


class Repeat(NamedTuple):
    """The sum of a template's last node over all lanes."""

    size: int  # lanes
    template: Listing  # whose inputs are the leaves
    leaves: list[Leaf]


class _UnlikeError(Exception):
    """The lanes differ, as their labels show. With none, their template would be of no use."""


@np.errstate(all="ignore")
def separated(trace: Trace, root: int) -> tuple[list[Repeat], int]:
    """The repeated terms of a value, and the id of the sum of the rest, which is recorded here."""
    survey, rest = Survey(trace), []
    found: dict[bytes, list[tuple[Terms, Repeat]]] = {}
    spare = 5 * _WASTE + len(trace) // 500
    for whole in survey.terms(root):
        allowance = min(spare, _WASTE + whole.size // 50)
        for terms, repeat, wasted in _sorted_out(survey, whole, allowance):
            spare -= wasted
            if repeat:
                found.setdefault(_form(repeat), []).append((terms, repeat))
            elif terms.size:
                rest.append(terms)
    repeats = []
    for same in found.values():
        repeat = _joined([each for _, each in same])
        if repeat.size * len(repeat.template.arrays.operands) >= LEAST_WORK:
            repeats.append(repeat)
        else:
            rest += [terms for terms, _ in same]
    return repeats, added_up(trace, rest) if repeats else root


def _sorted_out(
    survey: Survey, whole: Terms, allowance: int
) -> Iterator[tuple[Terms, Repeat | None, int]]:
    """Each part of some terms, its template if it has one, and the steps followed in vain."""
    # The terms of an array are likely to be alike, and those added one by one are not.
    waiting = [(whole, isinstance(whole.weight, float))]
    while waiting:
        terms, is_sorted = waiting.pop()
        if terms.size < totals.FEWEST or allowance < 0:
            yield terms, None, 0
            continue
        follower = _Follower(survey, terms.size)
        try:
            if not is_sorted and np.ptp(labels := survey.labels(terms.factors[0])):
                raise _UnlikeError(labels)
            yield terms, follower.repeat(terms), 0
        except _UnlikeError as unlike:
            if unlike.args:
                *alike, others = groups(unlike.args[0], totals.FEWEST)
                waiting += [(terms.at(places), True) for places in alike]
                left = terms.at(others) if len(others) else terms._replace(size=0)
            else:
                waiting += (
                    [(each, True) for each in parts] if (parts := survey.opened(terms)) else []
                )
                left = terms._replace(size=0) if parts else terms
            allowance -= follower.visits if left.size or unlike.args else follower.visits // 4
            yield left, None, follower.visits


class _Follower:
    """Writes one template. Until it is finished, its nodes are numbered as they are met."""

    def __init__(self, survey: Survey, count: int) -> None:
        self._survey, self._trace, self._count = survey, survey.trace, count
        self._values, self._kinds = self._trace.evaluated()
        self._seen: dict[Any, list[tuple[Any, int]]] = {}
        self._constants = [0.0]
        self._nodes: list[tuple[int, Any, float, int]] = []  # operation, operands, value and kind
        self.visits = self._random = 0

    def repeat(self, terms: Terms) -> Repeat:
        root = self._data(terms.weight)
        for factor in terms.factors[::-1]:
            root = self._node(ops.DOT, [self._visit(factor), root], 1.0)
        if len(self._nodes) <= 2 + len(terms.factors):  # it would only add up its leaves
            raise _UnlikeError
        inputs = [k for k, node in enumerate(self._nodes) if node[0] == ops.INPUT]
        inputs.sort(key=lambda k: self._nodes[k][3] & ops.RANDOM)
        order = inputs + [k for k, node in enumerate(self._nodes) if node[0] != ops.INPUT]
        number = {old + 1: new + 1 for new, old in enumerate(order)}
        op, given, values, kinds = zip(
            (ops.INPUT, (), 0.0, 0), *(self._nodes[k] for k in order), strict=True
        )
        leaves, steps = list(given[1 : 1 + len(inputs)]), given[1 + len(inputs) :]
        arrays = Arrays(
            np.array(op, np.uint8),
            np.cumsum([0] * (2 + len(inputs)) + [len(each) for each in steps], dtype=np.int32),
            np.array([number.get(x, x) for each in steps for x in each], np.int32),
            np.array(self._constants),
        )
        known = np.array(values), np.array(kinds, np.uint8)
        template = Listing(len(leaves) - self._random, self._random, arrays, *known, {})
        return Repeat(self._count, template, leaves)

    def _visit(self, lanes: Lanes) -> int:
        """The template's id for the value that these lanes hold."""
        # A chain of steps may be long, so they wait here and not on Python's own stack.
        waiting: list[Steps] = [self._once(lanes)]
        found: Any = None
        while waiting:
            try:
                waiting.append(self._once(waiting[-1].send(found)))
                found = None
            except StopIteration as finished:
                found = finished.value
                waiting.pop()
        return found

    def _once(self, lanes: Lanes) -> Steps:
        lanes = compact(lanes) if isinstance(lanes, np.ndarray) else lanes
        is_table = isinstance(lanes, np.ndarray)
        key = tuple(lanes[:: self._count // 3].tolist()) if isinstance(lanes, np.ndarray) else lanes
        for other, node in self._seen.setdefault(key, []):
            if not is_table or np.array_equal(other, lanes):
                return node
        self.visits += 1
        if self.visits > _MOST_STEPS:
            raise _UnlikeError
        node = yield from self._follow(lanes)
        self._seen[key].append((lanes, node))
        return node

    def _follow(self, lanes: Lanes) -> Steps:
        trace, (low, high) = self._trace, ends(lanes)
        kinds = look_up(lanes, self._kinds, None)
        kind = int(np.bitwise_or.reduce(kinds, axis=None))
        # A quotient is kept as one, with its most extreme value, in case it needs a true division.
        if low > 0 and (divisor := trace.divisor(lanes)) is not None:
            values = np.abs(look_up(lanes, self._values, None))
            least, most = float(np.min(values)), float(np.max(values))
            return self._node(RECIPROCAL, [(yield divisor)], most if least * most > 1 else least)
        if not kind:
            return self._data(look_up(lanes, self._values, trace.stored().constants))
        if product := self._product_of(low, high):
            return self._leaf(Leaf(kind, lanes, product))
        if high <= trace.n_fixed + trace.n_random or self._repeats_values(lanes, low, high):
            return self._leaf(Leaf(kind, lanes))
        found = trace.operation(lanes) if low > 0 else None
        if found and (found[0] < ops.INPUT or found[0] >= ops.FIRST_FUNCTION):
            operands = []
            for each in found[1]:
                operands.append((yield each))
            return self._node(found[0], operands, 1.0)
        if found and found[0] == ops.OUTCOME:  # so that no derivative is taken in it
            return self._node(ops.CODES["held"], [self._leaf(Leaf(kind, lanes))], 1.0)
        if not found:
            counts = np.unique(labels := self._survey.labels(lanes), return_counts=True)[1]
            if 1 < len(counts) <= _MOST_FORMS and counts.max() >= totals.FEWEST:
                raise _UnlikeError(labels)
        return self._leaf(Leaf(kind, lanes))

    def _product_of(self, low: int, high: int) -> int:
        block = self._trace.block_of(low, high)
        if block and isinstance(self._trace.calls.get(block.first - 1), MatrixProduct):
            return block.first - 1 if block.op == ops.RESULT else 0
        return 0

    def _repeats_values(self, lanes: Lanes, low: int, high: int) -> bool:
        """Whether few nodes serve many lanes, as those of groups serve their rows."""
        if not isinstance(lanes, np.ndarray) or 2 * (high - low + 1) <= self._count:
            return not isinstance(lanes, range)
        nodes = lanes if low > 0 else lanes[lanes > 0]
        used = np.zeros(high - max(low, 1) + 1, np.bool_)
        used[nodes - max(low, 1)] = True
        return bool(2 * np.count_nonzero(used) <= len(nodes))

    def _data(self, values: Any) -> int:
        first = float(np.ravel(values)[0])
        if np.ndim(values) and not (values[-1] == first and (values == first).all()):
            return self._leaf(Leaf(0, np.array(values)))
        self._constants.append(first)
        return 1 - len(self._constants)

    def _leaf(self, leaf: Leaf) -> int:
        self._random += bool(leaf.kind & ops.RANDOM)
        if self._random > _MOST_RANDOM:
            raise _UnlikeError
        self._nodes.append(
            (ops.INPUT, leaf, 1.0, ops.RANDOM if leaf.kind & ops.RANDOM else ops.FIXED)
        )
        return len(self._nodes)

    def _value(self, node: int) -> float:
        return self._constants[-node] if node <= 0 else self._nodes[node - 1][2]

    def _node(self, op: int, operands: list[int], value: float) -> int:
        kind = 0
        for operand in operands:
            kind |= self._nodes[operand - 1][3] if operand > 0 else 0
        if not kind and op == RECIPROCAL:
            value = float(1 / np.float64(self._constants[-operands[0]]))
        elif not kind:
            return self._data(math.prod(self._value(each) for each in operands))
        self._nodes.append((op, operands, value, kind))
        return len(self._nodes)


def _form(repeat: Repeat) -> bytes:
    kinds = np.array([(leaf.kind > 0, leaf.product) for leaf in repeat.leaves], np.int64)
    return b"/".join(
        each.tobytes() for each in (*repeat.template.arrays, repeat.template.kinds, kinds)
    )


def _joined(same: list[Repeat]) -> Repeat:
    """Repeats of one form, as a loop over arrays makes."""
    if len(same) == 1:
        return same[0]
    leaves = []
    for k, leaf in enumerate(same[0].leaves):
        whole: Floats | Ids = np.concatenate([spread(x.leaves[k].lanes, x.size) for x in same])
        leaves.append(leaf._replace(lanes=compact(whole) if leaf.kind else whole))
    return Repeat(sum(each.size for each in same), same[0].template, leaves)
