"""The range of values that a node can take, as far as its arithmetic shows.

Ranges go forwards from the bounds of the inputs. Signs also come backwards: where a likelihood
takes the log of a product, no factor of it can pass through zero.
"""

import math
from typing import Any

import numpy as np

from relaplace.support.kernels.jit import helper, int64, kernel, spliced, unchecked
from relaplace.support.types import Bytes, Floats, Ids
from relaplace.tape.ancestry.excerpt import read_by
from relaplace.tape.scalar.operations import CODES, COPY, DOT, GUARDED_DOT, INNER, SUBTRACT, SUM
from relaplace.tape.scalar.special import times
from relaplace.tape.tracing.blocks import Block
from relaplace.tape.tracing.listing import Arrays, node_at
from relaplace.tape.tracing.trace import Trace

Range = tuple[float, float]

_WANTED, _SIGNED = 1, 2
_EXP, _EXPM1, _LOG, _LOG1P, _SQRT = (CODES[x] for x in ("exp", "expm1", "log", "log1p", "sqrt"))
_RECIPROCAL, _MAXIMUM, _POWER, _TANH = (
    CODES[x] for x in ("reciprocal", "maximum", "power", "tanh")
)


def _among(names: str) -> Any:
    return np.isin(np.arange(256), [CODES[name] for name in names.split()])


_TAKES_POSITIVE = _among("log log2 log10 sqrt nonnegative log_ratio ratio_gap")
_SHARES = _among("expit ndtr less less_equal equal")
_LOWEST = np.where(_SHARES | _among("absolute softplus cosh hypot erfc"), 0.0, -np.inf)
_HIGHEST = np.where(_SHARES, 1.0, np.inf)


def ranges(trace: Trace, wanted: Ids, needed: Ids, bounds: Floats) -> Floats:
    """The least and the greatest value of each input and then each wanted id, as two columns.

    `needed` are the ids that must be finite. `bounds` are those of the inputs.
    """
    inputs, marks = trace.n_fixed + trace.n_random, np.zeros(len(trace), np.uint8)
    marks[wanted.clip(0)] = _WANTED
    # A branch that np.where does not take need not be finite.
    finite = read_by(trace, needed, zeros_cut=False, opaque=np.arange(256) == GUARDED_DOT)
    ends = np.empty((len(trace), 2))  # of which only the wanted rows are ever touched
    ends[1 : 1 + inputs] = bounds
    stored, values, visited = trace.stored(), trace.evaluated()[0], []
    for part in reversed(trace.pieces()):
        first, arrays = part[0], stored
        if isinstance(part, range):
            arrays = stored._replace(start=stored.start[first : part.stop + 1])
        elif _matters(part, marks[first : part.last]):
            arrays = Arrays(stored.op, *trace.spelled([part]), stored.constants)
        else:
            continue
        _pass_back(arrays, first, values, (marks, finite, _TAKES_POSITIVE), ends, 1 + inputs)
        if (marks[first : first + len(arrays.start) - 1] & _WANTED).any() or not first:
            visited.append((arrays, first))
    for arrays, first in reversed(visited):
        _pass_on(arrays, first, values, marks, ends, 1 + inputs, (_LOWEST, _HIGHEST))
    constant = np.where(wanted <= 0, trace.values(wanted), np.nan)[:, None]
    return np.vstack(
        [ends[1 : 1 + inputs], np.where(wanted[:, None] > 0, ends[wanted.clip(0)], constant)]
    )


def _matters(block: Block, marks: Bytes) -> bool:
    passes_signs = block.op <= DOT or block.op == _RECIPROCAL
    return bool(_TAKES_POSITIVE[block.op] or (marks if passes_signs else marks & _WANTED).any())


@kernel
def _pass_back(
    arrays: Arrays, low: int, values: Floats, flags: Any, ends: Floats, first: int
) -> None:
    """Over the nodes from `low`, whose starts the arrays hold. `first` is the first operation."""
    trace, (marks, finite, takes_positive) = unchecked(arrays), flags
    for node in range(low + len(arrays.start) - 2, max(low, first) - 1, -1):
        mark, op = int64(marks[node]), trace.op[node]
        begin, end = int64(trace.start[node - low]), int64(trace.start[node - low + 1])
        passed = mark & _WANTED
        if finite[node] and takes_positive[op]:
            passed |= _SIGNED
        elif mark & _SIGNED and values[node] != 0.0 and end <= begin + 2:
            a, b = trace.operands[begin], trace.operands[end - 1]
            is_excess = op == SUBTRACT and b <= 0 and min(trace.constants[-b], values[node]) >= 0
            if op == _RECIPROCAL or (op == DOT and a != b) or is_excess:
                passed |= _SIGNED
            if op <= SUBTRACT and values[node] > 0.0:
                _narrow(trace, ends, first, op, int64(a), int64(b))
        for at in range(begin, end if passed else begin):
            marks[node_at(trace, at)] |= passed


@kernel
def _pass_on(
    arrays: Arrays, low: int, values: Floats, marks: Bytes, ends: Floats, first: int, tables: Any
) -> None:
    trace = unchecked(arrays)
    for node in range(max(low, 1), low + len(arrays.start) - 1):
        if node >= first and marks[node] & _WANTED:
            begin, end = int64(trace.start[node - low]), int64(trace.start[node - low + 1])
            least, most = _of_node(trace, ends, trace.op[node], begin, end, tables)
            if trace.op[node] == INNER:
                least, most = _of_inner(trace, ends, begin)
            ends[node, 0] = least if least == least else -math.inf
            ends[node, 1] = most if most == most else math.inf
        if marks[node] & _SIGNED and values[node] > 0 and (node < first or marks[node] & _WANTED):
            ends[node, 0] = max(ends[node, 0], 0.0)


@spliced
def _narrow(trace: Arrays, ends: Floats, first: int, op: int, a: int, b: int) -> None:
    """An input's range, from a positive sum or difference of it and a constant, as in 1 − φ."""
    if a <= 0 < b < first and op == SUBTRACT:
        ends[b, 1] = min(ends[b, 1], trace.constants[-a])
    elif min(a, b) <= 0 < max(a, b) < first and op == SUM:
        ends[max(a, b), 0] = max(ends[max(a, b), 0], -trace.constants[-min(a, b)])


@helper
def _of_operand(trace: Arrays, ends: Floats, at: int) -> Range:
    operand = trace.operands[at]
    if operand > 0:
        return ends[operand, 0], ends[operand, 1]
    return trace.constants[-operand], trace.constants[-operand]


@helper
def _product(x: Range, y: Range) -> Range:
    ac, ad, bc, bd = times(x[0], y[0]), times(x[0], y[1]), times(x[1], y[0]), times(x[1], y[1])
    return min(min(ac, ad), min(bc, bd)), max(max(ac, ad), max(bc, bd))


@spliced
def _of_inner(trace: Arrays, ends: Floats, begin: int) -> Range:
    low = high = 0.0
    for k in range(int(trace.constants[-trace.operands[begin + 2]])):
        a, b = trace.operands[begin] - k, trace.operands[begin + 1] - k
        least, most = _product((ends[a, 0], ends[a, 1]), (ends[b, 0], ends[b, 1]))
        low, high = low + least, high + most
    return low, high


@spliced
def _of_node(trace: Arrays, ends: Floats, op: int, begin: int, end: int, tables: Any) -> Range:
    low = high = 0.0
    if op == SUM:
        for at in range(begin, end):
            a, b = _of_operand(trace, ends, at)
            low, high = low + a, high + b
        return low, high
    if op == DOT or op == GUARDED_DOT:
        for at in range(begin, end, 2):
            least, most = _product(_of_operand(trace, ends, at), _of_operand(trace, ends, at + 1))
            is_square = trace.operands[at] == trace.operands[at + 1]
            low += max(least, 0.0) if is_square else least
            high += most
        return low, high
    (a, b), (c, d) = _of_operand(trace, ends, begin), _of_operand(trace, ends, end - 1)
    low, high = tables[0][op], tables[1][op]
    if op == COPY:
        low, high = a, b
    elif op == SUBTRACT:
        low, high = a - d, b - c
    elif op == _EXP or op == _EXPM1:
        low, high = math.exp(a) - (op == _EXPM1), math.exp(b) - (op == _EXPM1)
    elif op == _LOG or op == _LOG1P:
        low, high = math.log(a + (op == _LOG1P)), math.log(b + (op == _LOG1P))
    elif op == _TANH:
        low, high = math.tanh(a), math.tanh(b)
    elif op == _MAXIMUM:
        low, high = max(a, c), max(b, d)
    elif op == _RECIPROCAL and a >= 0.0:
        low, high = 1.0 / b, 1.0 / abs(a)
    elif op == _SQRT:
        low, high = 0.0, math.sqrt(b)
    elif op == _POWER and (a >= 0.0 or (c == d and c % 2 != 1.0)):
        low, high = 0.0, 1.0 if a >= 0.0 and b <= 1.0 and c >= 0.0 else math.inf
    return low, high
