"""A numeric Cholesky factor, refilled many times on one analysis."""

import math

import numpy as np

from relaplace.sparse import cholmod
from relaplace.sparse.cholesky import factorise
from relaplace.sparse.inverse import invert
from relaplace.sparse.quadratic import quadratic_forms
from relaplace.sparse.solve import substitute, substitute_block
from relaplace.sparse.symbolic import Analysis, place
from relaplace.support.types import Floats, Indices

_BLOCK = 16  # columns, from which they are solved together


class Factor:
    """P A Pᵀ = L Lᵀ. Vectors and entries go in and come out in A's own order.

    A matrix may stand in place of a vector, for each of its columns.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self._order = np.empty_like(analysis.position)
        self._order[analysis.position] = np.arange(len(self._order))
        self.values = np.empty(analysis.size)
        self._inverse = np.empty(analysis.size)
        self._inverted = False
        self._work = np.empty(max(analysis.workspace, 1))
        self._status = np.zeros(1, np.int32)
        pattern = analysis.for_cholmod
        self._cholmod = cholmod.Numeric(analysis.position, *pattern) if pattern else None

    def factorise(self, entries: Floats, shift: Floats | None = None) -> bool:
        """Factorise A + diag(shift), and say whether it is positive definite."""
        analysis, values = self.analysis, self.values
        self._inverted = False
        values.fill(0.0)
        if self._cholmod:
            if (lower := self._cholmod.factorise(entries, shift)) is not None:
                place(analysis, lower, values)
            return lower is not None
        values[analysis.slots] = entries
        if shift is not None:
            values[analysis.diagonal] += shift
        return all(
            factorise(analysis.layout, values, self._work, self._status, begin, end)
            for begin, end in analysis.stretches
        )

    def copy_from(self, other: "Factor") -> None:
        self.values[:], self._inverted = other.values, False

    def pivots(self) -> Floats:
        """The squares of L's diagonal: what elimination leaves of each of A's diagonal entries."""
        return np.square(self.values[self.analysis.diagonal])

    def log_determinant(self) -> float:
        return float(np.log(self.pivots()).sum())

    def solve(self, b: Floats) -> Floats:
        """A⁻¹ b."""
        return self._substitute(b[self._order], True, True)[self.analysis.position]

    def whiten(self, b: Floats) -> Floats:
        """L⁻¹ P b, which is standard normal if b has covariance A."""
        return self._substitute(b[self._order], True, False)

    def colour(self, z: Floats) -> Floats:
        """Pᵀ L⁻ᵀ z, which has covariance A⁻¹ if z is standard normal."""
        return self._substitute(z.copy(), False, True)[self.analysis.position]

    def inverse_entries(self) -> Floats:
        """A⁻¹ at each of A's entries."""
        return self._selected_inverse()[self.analysis.slots]

    def inverse_diagonal(self) -> Floats:
        return self._selected_inverse()[self.analysis.diagonal]

    def quadratic_forms(
        self, start: Indices, indices: Indices, entries: Floats, effort: float = math.inf
    ) -> Floats:
        """xᵀ A⁻¹ x for each row x of a compressed sparse matrix with no repeated index.

        It is −∞ for a row that would take more than `effort` steps, and a few for each entry.
        """
        n, forms = len(self._order), np.empty(len(start) - 1)
        vectors = start.astype(np.int64, copy=False), self.analysis.position[indices], entries
        work = np.zeros(n), np.zeros(n, np.bool_), np.zeros(n + 1, np.int64)
        inverse = self._selected_inverse()
        quadratic_forms(self.analysis.layout, self.values, inverse, vectors, forms, work, effort)
        return forms

    def _substitute(self, x: Floats, forward: bool, backward: bool) -> Floats:
        layout = self.analysis.layout
        if x.ndim == 1:
            substitute(layout, self.values, x, self._work, forward, backward)
        elif x.shape[1] < _BLOCK:
            for column in x.T:
                column[:] = self._substitute(column.copy(), forward, backward)
        else:
            x = np.ascontiguousarray(x)
            work = np.empty(x.shape[1] * int(layout.supernodes["height"].max(initial=1)))
            substitute_block(layout, self.values, x, work, forward, backward)
        return x

    def _selected_inverse(self) -> Floats:
        if not self._inverted:
            buffers = self.values, self._inverse, self._work, self._status
            for begin, end in reversed(self.analysis.stretches):
                invert(self.analysis.layout, *buffers, begin, end)
            self._inverted = True
        return self._inverse
