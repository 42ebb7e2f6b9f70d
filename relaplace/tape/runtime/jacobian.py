"""Sparse Jacobians in the random inputs, a row at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from relaplace.support.types import Floats, Indices
from relaplace.tape.compiler.graph import ONE
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.compiler.stage import VALUE, Code
from relaplace.tape.runtime import sweeps
from relaplace.tape.scalar.operations import SUM

_CHUNK = 1 << 20  # entries held at once

Chunk = tuple[Indices, Indices, Floats]  # compressed rows: their starts, columns and entries


class Linearisation(NamedTuple):
    """A program at one point, with the value of every node and of every partial."""

    program: Program
    code: Code  # in which each call on random inputs has become its own tangent plane
    values: Floats

    def rows(self, outputs: Outputs) -> Iterator[Chunk]:
        (scale, node), program = outputs, self.program
        size, room = len(self.values), _CHUNK + program.n_random
        work = np.zeros(size), np.zeros(size, np.bool_), np.zeros(size + 1, np.int64)
        bounds = program.random.start, program.random.stop, program.stages[VALUE]
        while len(node):
            rows = np.zeros(len(node) + 1, np.int64), np.empty(room, np.int64), np.empty(room)
            done = sweeps.jacobian_rows(self.code, self.values, (scale, node), bounds, rows, work)
            filled = rows[0][done]
            yield rows[0][: done + 1], rows[1][:filled], rows[2][:filled]
            scale, node = scale[done:], node[done:]

    def matrix(self, outputs: Outputs) -> sparse.csr_array:
        return stacked(self.rows(outputs), self.program.n_random)


def stacked(chunks: Iterable[Chunk], width: int) -> sparse.csr_array:
    parts = [sparse.csr_array(x[::-1], (len(x[0]) - 1, width)) for x in chunks]
    return sparse.vstack([sparse.csr_array((0, width)), *parts], format="csr")


def with_planes(code: Code, values: Floats, slopes: dict[int, Floats]) -> Code:
    """`slopes` has the Jacobian of each call, by its node. Its results become sums."""
    op, widths, places, coefs, lefts = code.op.copy(), np.diff(code.start), [], [], []
    coef, left, right = code.coef.copy(), code.left.copy(), code.right.copy()
    for call, matrix in slopes.items():
        terms, results = slice(*code.start[call : call + 2]), call + 1 + np.arange(len(matrix))
        matrix, own = matrix * code.coef[terms], code.start[results]
        # A result's own term becomes the constant.
        coef[own] = values[results] - matrix @ values[code.left[terms]]
        left[own], right[own], op[results] = ONE, ONE, SUM
        rows, columns = np.nonzero(matrix)
        widths[results] += np.count_nonzero(matrix, axis=1).astype(widths.dtype)
        places.append(own[rows].astype(np.int64))
        coefs.append(matrix[rows, columns])
        lefts.append(code.left[terms][columns])
    at, start = np.concatenate(places), np.append(0, np.cumsum(widths)).astype(code.start.dtype)
    coef = np.insert(coef, at, np.concatenate(coefs))
    left = np.insert(left, at, np.concatenate(lefts))
    return Code(op, start, coef, left, np.insert(right, at, ONE), code.strict)
