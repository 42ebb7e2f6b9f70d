"""The mean of a program's outputs to second order, when its random inputs scatter about a point.

Each node ψ(a, b, …) moves by its first partials times the moves of its arguments, and by an offset
of ½ Σ ψ_ab Cov(a, b). Summed along the tape, that is ∇φᵀ E δu + ½ tr(Cov(u) ∇²φ), and ∇²φ is never
formed. The log of a long sum needs only the variance of that sum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from relaplace.support.types import Bytes, Floats, Indices
from relaplace.tape.compiler.program import Program, compile_program
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.compiler.stage import GRADIENT, VALUE
from relaplace.tape.runtime import sweeps
from relaplace.tape.runtime.jacobian import Linearisation
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.scalar.operations import CODES, DOT, FIRST_FUNCTION, SUM
from relaplace.tape.tracing.calls import Call
from relaplace.tape.tracing.trace import Trace

# Of pairs of linear combinations of the random inputs: a matrix, and two rows of it for each pair.
Covariances = Callable[[sparse.csr_array, Indices, Indices], Floats]

_STEP = 0.05  # standard deviations, for the second differences of an external function
_WIDE = 0.5  # an argument's sd, in the units over which its function bends, that strains this
_BY_SIZE = [
    CODES[name] for name in ("log", "log2", "log10", "reciprocal", "divide", "sqrt", "power")
]


class Expected(NamedTuple):
    shift: Floats  # of each output, from its value at the point
    linearisation: Linearisation  # in which every node has its mean
    is_strained: bool  # whether any function's argument varies so widely that it may be poor


class Expansion:
    def __init__(self, replay: Replay) -> None:
        """`replay` is at any point where the program is defined."""
        self._program = program = replay.program
        code, first, last = program.code, program.stages[VALUE], program.stages[GRADIENT]
        terms = np.arange(code.start[first], code.start[last])
        owner = np.repeat(np.arange(first, last), np.diff(code.start[first : last + 1]))
        random = np.arange(program.stages[-1]) >= first
        random[program.random] = True
        both = (code.op[owner] == DOT) & random[code.left[terms]] & random[code.right[terms]]
        products, is_argument = terms[both], code.op[owner] >= FIRST_FUNCTION
        self._arguments, functions = terms[is_argument], owner[is_argument]
        given = self._given(replay.linearisation())
        self._second = Replay(_sum_of(code.op[functions], functions, given))
        second = self._second.program
        a, b = self._arguments[second.rows], self._arguments[second.columns]
        self._kept = kept = random[code.left[a]] & random[code.left[b]]
        scales = np.where(a == b, 0.5, 1.0) * code.coef[a] * code.coef[b]
        self._scales = np.append(scales[kept], code.coef[products])
        self._owners = np.append(functions[second.rows][kept], owner[both])
        ends = code.left[a[kept]], code.left[products], code.left[b[kept]], code.right[products]
        self._nodes, places = np.unique(np.concatenate(ends), return_inverse=True)
        self._pairs = places.reshape(2, -1)

    def _given(self, here: Linearisation) -> Floats:
        code = self._program.code
        return code.coef[self._arguments] * here.values[code.left[self._arguments]]

    def at(self, replay: Replay, shift: Floats, covariances: Covariances) -> Expected:
        """Where the random inputs have a mean that is `shift` from the replay's point."""
        program, here = self._program, replay.linearisation()
        weights, partials = self._scales.copy(), self._second.at(self._given(here)).hessian()
        weights[: self._kept.sum()] *= partials[self._kept]
        rows = here.matrix(Outputs(np.ones(len(self._nodes)), self._nodes))
        spread = covariances(rows, *self._pairs)
        parts = np.where((spread == 0) | (weights == 0), 0.0, weights * spread)
        offsets = np.bincount(self._owners, parts, program.stages[GRADIENT]).astype(float)
        for node, count, call in program.calls:
            if node >= program.stages[VALUE]:
                offsets[node + 1 : node + 1 + count] = _of_call(here, node, call, covariances)[
                    :count
                ]
        tangents, moved = np.zeros_like(here.values), here.values.copy()
        tangents[program.random] = shift
        moved[program.random] += shift
        sweeps.with_offsets(here.code, here.values, tangents, moved, offsets, program.stages[VALUE])
        sweeps.forward(here.code, moved, program.stages[GRADIENT], program.stages[-1])
        is_late = any(node >= program.stages[VALUE] for node, _, _ in program.calls)
        is_strained = is_late or self._is_strained(here, spread)
        shift = program.outputs.scale * tangents[program.outputs.node]
        return Expected(shift, here._replace(values=moved), is_strained)

    def _is_strained(self, here: Linearisation, spread: Floats) -> bool:
        """A function changes its shape over a unit of its argument, or over its size."""
        code, own = self._program.code, self._pairs[0] == self._pairs[1]
        own &= code.op[self._owners] >= FIRST_FUNCTION
        sd = np.sqrt(2 * self._scales[own] * spread[own])
        size = np.sqrt(2 * self._scales[own]) * abs(here.values[self._nodes[self._pairs[0, own]]])
        return bool(
            (sd > _WIDE * np.where(np.isin(code.op[self._owners[own]], _BY_SIZE), size, 1)).any()
        )


def _sum_of(ops: Bytes, owners: Indices, arguments: Floats) -> Program:
    """The sum of these functions, each of arguments of its own. Its Hessian holds all of theirs."""
    trace, parts = Trace(np.empty(0), arguments), [np.zeros(1, np.int32)]
    for op in np.unique(ops).tolist():
        ids = 1 + np.flatnonzero(ops == op).astype(np.int32)
        parts.append(trace.rows(op, ids.reshape(len(np.unique(owners[ids - 1])), -1)))
    return compile_program(trace, trace.rows(SUM, np.concatenate(parts)[None]), hessian=True)


def _of_call(here: Linearisation, node: int, call: Call, covariances: Covariances) -> Floats:
    """The offsets of its results, by differences along the axes of its arguments' covariance."""
    terms = slice(*here.code.start[node : node + 2])
    scale, nodes = here.code.coef[terms], here.code.left[terms]
    x, pairs = scale * here.values[nodes], np.indices((len(nodes), len(nodes))).reshape(2, -1)
    matrix = covariances(here.matrix(Outputs(scale, nodes)), *pairs).reshape(len(x), len(x))
    sd = np.sqrt(np.diag(matrix))
    shares, axes = np.linalg.eigh(np.nan_to_num(matrix / np.outer(sd, sd)))
    moves, centre = (sd[:, None] * axes * np.sqrt(shares.clip(0))).T[shares > 1e-12], call.value(x)

    def over(step: float) -> Floats:
        bends = (call.value(x + d) + call.value(x - d) - 2 * centre for d in step * moves)
        return sum(bends, 0 * centre) / (2 * step**2)

    # The wider step is that of a three-point quadrature, which a kink does not upset.
    narrow, wide = over(_STEP), over(3**0.5)
    return np.where(abs(narrow - wide) > 0.5 * abs(wide), wide, narrow)
