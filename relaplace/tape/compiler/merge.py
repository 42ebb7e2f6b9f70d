"""Decide which of a trace's nodes are needed, and which can be merged into the sum that reads them.

Merging saves nodes, but may change the rounding. How much change is allowed depends on the reader:

- What a step reads, such as `floor` or a comparison, is EXACT: each operation rounds as in NumPy.
- Other sums are ORDERED. They add in NumPy's order, so `(y - mean) - u` and `(1 - p) + 1e-20`
  lose nothing. The factors of a product may be regrouped, which costs a last digit at most.
- A long TOTAL, such as the objective, is added in any order, with like terms gathered.
"""

import math
from typing import NamedTuple

import numpy as np

from relaplace.support.kernels.jit import helper, inlined, int64, kernel, spliced, unchecked
from relaplace.support.types import Bools, Bytes, Floats, Ids
from relaplace.tape.compiler.graph import BLOCK, EXACT, ORDERED, TOTAL, is_moderate
from relaplace.tape.scalar.operations import CODES, DOT, FIXED, GUARDED_DOT, RANDOM
from relaplace.tape.tracing.listing import Arrays, Listing, is_quotient, node_at

UNUSED, ABSORBED, KEPT = 0, 1, 2
# A larger multiplier is not spread over a sum: c (a − b) is exactly zero where c a − c b + d ≠ d.
_LARGEST_SPREAD = 1e3
_EXTREME = 1e150  # a constant beyond this may belong with a reciprocal that is out of range
_STEPS = "sign floor floor_divide remainder rint less less_equal equal"
IS_STEP = np.isin(np.arange(256), [CODES[name] for name in _STEPS.split()])


class Plan(NamedTuple):
    """For each node of a trace, up to the last root."""

    fate: Bytes
    care: Bytes  # TOTAL, ORDERED or EXACT
    kind: Bytes  # zero for a constant, which is folded and so stays UNUSED
    value: Floats  # at the point of recording
    weight: Floats  # its multiplier in the sum that absorbs it
    terms: Bytes  # that it would have if it absorbed all it could, up to BLOCK + 1
    rounded: Bytes  # whether one of those terms has a rounding error of its own
    curved: Bytes  # whether anything but a sum lies between it and a root
    room: Bytes  # how many terms it may add to an ordered sum


def plan_for(listing: Listing, roots: Ids, exact: Ids) -> Plan:
    """`exact` are those of the roots that a step elsewhere may read."""
    nodes, values, kinds = np.maximum(roots, 0), listing.values, listing.kinds
    size = int(nodes.max(initial=0)) + 1
    fate, care, terms, rounded, curved, room = np.zeros((6, size), np.uint8)
    fate[nodes[kinds[nodes] != 0]] = KEPT
    care[exact.clip(0)] = EXACT
    kinds, values = kinds[:size], values[:size]
    plan = Plan(fate, care, kinds, values, np.ones(size), terms, rounded, curved, room)
    _decide(listing.arrays, plan, IS_STEP)
    return plan


@kernel
def _decide(arrays: Arrays, result: Plan, is_step: Bools) -> None:
    trace, plan = unchecked(arrays), unchecked(result)
    for node in range(1, len(result.fate)):
        _count_terms(trace, plan, node)
    for node in range(len(result.fate) - 1, 0, -1):
        if plan.fate[node] == UNUSED:
            continue
        op, begin, end = trace.op[node], int64(trace.start[node]), int64(trace.start[node + 1])
        if plan.fate[node] == KEPT:
            plan.weight[node], plan.room[node] = 1.0, BLOCK
            if plan.care[node] != EXACT:
                is_total = not plan.curved[node] or _width(trace, node) > BLOCK
                plan.care[node] = TOTAL if is_total and plan.terms[node] > BLOCK else ORDERED
        is_sum = op <= DOT and not needs_division(trace, plan, node)
        first = begin + (_width(trace, node) == 2 and op != DOT and leads(trace, plan, begin + 1))
        for at in range(begin, end):
            operand = node_at(trace, at)
            if not plan.kind[operand]:
                continue
            factor = _multiplier(trace, plan, node, at) if is_sum else math.nan
            plan.curved[operand] |= plan.curved[node] | (factor != factor)
            plan.care[operand] = EXACT if is_step[op] else max(plan.care[operand], plan.care[node])
            plan.weight[operand] = plan.weight[node] * factor
            # Only the term that comes first in an ordered sum can be a sum itself.
            is_first = at == first or (op == DOT and at == begin + 1)
            spare = int64(plan.room[node]) + 1 - _width(trace, node)
            plan.room[operand] = max(spare, 1) if is_first else 1
            merges = plan.fate[operand] == UNUSED and _can_absorb(trace, plan, node, operand)
            plan.fate[operand] = ABSORBED if merges else KEPT


@inlined
def _width(trace: Arrays, node: int) -> int:
    """The number of a sum's own terms."""
    count = int64(trace.start[node + 1] - trace.start[node])
    return count >> 1 if DOT <= trace.op[node] <= GUARDED_DOT else count


@inlined
def _multiplier(trace: Arrays, plan: Plan, node: int, at: int) -> float:
    """The constant by which a sum multiplies an operand, or NaN if it multiplies by a variable."""
    if trace.op[node] != DOT:
        return 1.0
    begin = trace.start[node]
    return _constant(trace, plan, trace.operands[begin + ((at - begin) ^ 1)])


@inlined
def _constant(trace: Arrays, plan: Plan, operand: int) -> float:
    """The value of a constant, or NaN for a variable."""
    if operand <= 0:
        return float(trace.constants[-operand])
    return math.nan if plan.kind[operand] else float(plan.value[operand])


@spliced
def _count_terms(trace: Arrays, plan: Plan, node: int) -> None:
    op, begin, end = trace.op[node], int64(trace.start[node]), int64(trace.start[node + 1])
    count, rounded = 1, end > begin
    if op <= DOT and plan.kind[node]:
        count, rounded = _width(trace, node), False
        for at in range(begin, end):
            operand = node_at(trace, at)
            if plan.kind[operand]:
                factor = _multiplier(trace, plan, node, at)
                count += plan.terms[operand] - 1 if factor == factor else 0
                rounded |= plan.rounded[operand] != 0 or abs(factor) != 1.0
    plan.terms[node], plan.rounded[node] = min(count, BLOCK + 1), rounded


@inlined
def leads(trace: Arrays, plan: Plan, at: int) -> bool:
    """Whether the second of two terms is to be added first, as it has more terms to absorb."""
    first, second = node_at(trace, at - 1), node_at(trace, at)
    return bool(plan.terms[second] > max(plan.terms[first], 1))


@helper
def needs_division(trace: Arrays, plan: Plan, node: int) -> bool:
    """Whether the node is a quotient for which a product with the reciprocal will not do."""
    if not is_quotient(trace, node):
        return False
    begin = trace.start[node]
    above, inverse = trace.operands[begin], trace.operands[begin + 1]
    if plan.care[node] == EXACT:
        return True
    # A reciprocal's derivatives hold its square and cube, which overflow long before a quotient's.
    if plan.kind[inverse] & RANDOM and not is_moderate(plan.value[inverse]):
        return True
    constant = _constant(trace, plan, above if plan.kind[inverse] else inverse)
    return 0.0 < abs(constant) < 1 / _EXTREME or abs(constant) > _EXTREME


@spliced
def _can_absorb(trace: Arrays, plan: Plan, node: int, operand: int) -> bool:
    size, care, terms = abs(plan.weight[operand]), plan.care[node], plan.terms[operand]
    if trace.op[operand] > DOT or not is_moderate(size) or needs_division(trace, plan, operand):
        return False
    if care == TOTAL:
        # A short sum of values with no error, such as y − mean, may cancel with none.
        is_rounded = terms > BLOCK or plan.rounded[operand] != 0
        return bool(terms == 1 or (size <= _LARGEST_SPREAD and is_rounded))
    width = _width(trace, operand)
    if width == 1 and care != EXACT:
        return True
    if terms >= 3 and plan.kind[operand] == FIXED and plan.kind[node] & RANDOM:
        return False  # so that it stays outside the inner loop
    return bool(size == 1.0 and width <= plan.room[operand])
