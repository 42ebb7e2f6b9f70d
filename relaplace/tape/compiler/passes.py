"""Plan the evaluation of a stage. Vectorised code leaves long runs of independent nodes.

A run of one function goes through NumPy's vector version of it. A run too long for the cache waits
on memory, and two threads wait side by side. Neither choice depends on the number of cores.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from relaplace.support.jit import kernel, unchecked
from relaplace.support.types import Bools, Floats, Indices
from relaplace.tape.compiler.stage import Code
from relaplace.tape.scalar.operations import CODES, DOT

_LONG = 2000  # the nodes from which a run repays a call from Python
_SHARED = 400_000  # the terms from which it repays a thread


def _expit(x: Floats, out: Floats) -> None:
    small = np.exp(-np.abs(x))
    np.divide(np.maximum(x >= 0.0, small), 1.0 + small, out)


def _softplus(x: Floats, out: Floats) -> None:
    np.add(np.log1p(np.exp(-np.abs(x))), np.maximum(x, 0.0), out)


VECTOR: dict[int, Callable[[Floats, Floats], object]] = {
    CODES[name]: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "tanh")
} | {CODES["expit"]: _expit, CODES["softplus"]: _softplus}
_HAS_VECTOR = np.isin(np.arange(256), list(VECTOR))


class Pass(NamedTuple):
    """Nodes [first, last). A second thread takes those from `middle`."""

    first: int
    middle: int
    last: int
    vector: bool


def plan(code: Code, first: int, last: int) -> list[Pass]:
    """The passes that evaluate nodes [first, last), in order."""
    runs = np.empty(((last - first) // _LONG, 2), np.int64)
    passes = []
    for begin, end in runs[: _find_runs(code, _HAS_VECTOR, first, last, runs)].tolist():
        low, high, vector = int(code.start[begin]), int(code.start[end]), code.op[begin] in VECTOR
        shared = high - low >= _SHARED
        if shared or vector:
            middle = int(np.searchsorted(code.start, np.uint32((low + high) // 2)))
            passes.append(Pass(first, begin, begin, False))
            passes.append(Pass(begin, middle if shared else end, end, vector))
            first = end
    return [each for each in (*passes, Pass(first, last, last, False)) if each.first < each.last]


@kernel
def _find_runs(arrays: Code, has_vector: Bools, first: int, last: int, runs: Indices) -> int:
    """Long runs in which no node reads another, and a vector function stands alone."""
    code, begin, found = unchecked(arrays), first, 0
    for node in range(first + 1, last + 1):
        ends = node == last
        if not ends:
            op, leader = code.op[node], code.op[begin]
            ends = op != leader and (has_vector[op] or has_vector[leader])
            for at in range(code.start[node], code.start[node + 1]):
                ends |= code.left[at] >= begin or (op == DOT and code.right[at] >= begin)
        if ends:
            if node - begin >= _LONG:
                runs[found, 0], runs[found, 1] = begin, node
                found += 1
            begin = node
    return found
