"""A numeric Cholesky factor, refilled many times on one analysis."""

import math
from typing import NamedTuple

import numpy as np

from relaplace.sparse import cholmod, tridiagonal
from relaplace.sparse.cholesky import factorise
from relaplace.sparse.inverse import invert
from relaplace.sparse.layout import Layout
from relaplace.sparse.parallel import threads
from relaplace.sparse.quadratic import dense_forms, quadratic_forms
from relaplace.sparse.solve import substitute, substitute_block
from relaplace.sparse.symbolic import Analysis, place
from relaplace.sparse.tree import inverted
from relaplace.support.kernels.references import address_of
from relaplace.support.types import Floats, Indices

_BLOCK = 16  # columns, from which they are solved together
_DENSE_FLOPS = 1e7  # up to which quadratic forms take no notice of zeros


class Exposed(NamedTuple):
    """A small factor's arrays, for a kernel that calls ours at their `addresses`."""

    layout: Layout
    values: Floats
    inverse: Floats
    work: Floats
    status: np.ndarray
    slots: Indices
    diagonal: Indices
    position: Indices
    addresses: Indices  # of `factorise`, `invert` and `substitute`


class Factor:
    """P A Pᵀ = L Lᵀ. Vectors and entries go in and come out in A's own order.

    A matrix may stand in place of a vector, for each of its columns.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self._order = inverted(analysis.position)
        self.values = np.empty(analysis.size)
        self._inverse = np.empty(analysis.size)
        self._inverted = False
        count = analysis.schedule.threads if analysis.schedule else 1
        self._works = [_aligned(analysis.workspace) for _ in range(count)]
        self._status = np.zeros(1, np.int32)
        pattern = analysis.for_cholmod
        self._cholmod = cholmod.Numeric(analysis.position, *pattern) if pattern else None

    def factorise(self, entries: Floats, shift: Floats | None = None) -> bool:
        """Factorise A + diag(shift), and say whether it is positive definite."""
        analysis, values = self.analysis, self.values
        self._inverted = False
        if self._cholmod:
            values.fill(0.0)
            if (lower := self._cholmod.factorise(entries, shift)) is not None:
                place(analysis, lower, values)
            return lower is not None
        if plan := analysis.schedule:
            n = len(self._order)
            permuted = np.empty(0) if shift is None else np.full(n, shift, float)[self._order]
            entries = _plain(entries).reshape(len(analysis.slots))
            matrix = plan.entries, analysis.slots, entries, permuted
            return threads.run(threads.factorise_tasks, plan, self._works, values, *matrix)
        values.fill(0.0)
        values[analysis.slots] = entries
        if shift is not None:
            values[analysis.diagonal] += shift
        if analysis.starts is not None:
            return tridiagonal.factorise(analysis.starts, values)
        count = len(analysis.layout.supernodes)
        return factorise(analysis.layout, values, self._works[0], self._status, 0, count)

    def exposed(self) -> Exposed:
        own, values, work, status = self.analysis, self.values, self._works[0], self._status
        addresses = [
            address_of(factorise, own.layout, values, work, status, 0, 0),
            address_of(invert, own.layout, values, values, work, status, 0, 0),
            address_of(substitute, own.layout, values, values, work, True, True),
        ]
        places = own.slots, own.diagonal, own.position, np.array(addresses)
        return Exposed(own.layout, values, self._inverse, work, status, *places)

    def changed(self, *, inverted: bool) -> None:
        """After a kernel has worked in its exposed arrays."""
        self._inverted = inverted

    def copy_from(self, other: "Factor") -> None:
        self.values[:], self._inverted = other.values, False

    def pivots(self) -> Floats:
        """The squares of L's diagonal: what elimination leaves of each of A's diagonal entries."""
        return np.square(self.values.take(self.analysis.diagonal))

    def log_determinant(self) -> float:
        return float(np.log(self.pivots()).sum())

    def solve(self, b: Floats) -> Floats:
        """A⁻¹ b."""
        if (starts := self.analysis.starts) is not None and b.shape == self._order.shape:
            x = np.empty(len(b))
            tridiagonal.solve(starts, self.values, self._order, _plain(b), x)
            return x
        return self._substitute(b.take(self._order, 0), True, True).take(self.analysis.position, 0)

    def whiten(self, b: Floats) -> Floats:
        """L⁻¹ P b, which is standard normal if b has covariance A."""
        return self._substitute(b[self._order], True, False)

    def colour(self, z: Floats) -> Floats:
        """Pᵀ L⁻ᵀ z, which has covariance A⁻¹ if z is standard normal."""
        return self._substitute(z.copy(), False, True)[self.analysis.position]

    def inverse_entries(self) -> Floats:
        """A⁻¹ at each of A's entries."""
        return self._selected_inverse().take(self.analysis.slots)

    def inverse_diagonal(self) -> Floats:
        return self._selected_inverse()[self.analysis.diagonal]

    def quadratic_forms(
        self, start: Indices, indices: Indices, entries: Floats, effort: float = math.inf
    ) -> Floats:
        """xᵀ A⁻¹ x for each row x of a compressed sparse matrix with no repeated index.

        It may be −∞ for a row that would take more than `effort` steps, and a few for each entry.
        """
        n, forms = len(self._order), np.empty(len(start) - 1)
        vectors = start.astype(np.int64, copy=False), self.analysis.position[indices], entries
        if 0 < n * n * (len(forms) + 50) < _DENSE_FLOPS:
            return dense_forms(self.analysis.layout, self.values, vectors)
        work = np.zeros(n), np.zeros(n, np.bool_), np.zeros(n + 1, np.int64)
        inverse = self._selected_inverse()
        quadratic_forms(self.analysis.layout, self.values, inverse, vectors, forms, work, effort)
        return forms

    def _substitute(self, x: Floats, forward: bool, backward: bool) -> Floats:
        layout, plan = self.analysis.layout, self.analysis.schedule
        if x.ndim == 1 and forward and backward and plan and plan.halves:
            threads.solve_by_halves(plan, self.values, x, self._works)
        elif x.ndim == 1:
            substitute(layout, self.values, x, self._works[0], forward, backward)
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
            layout = self.analysis.layout
            if self.analysis.starts is not None:
                tridiagonal.invert(self.analysis.starts, self.values, self._inverse)
            elif plan := self.analysis.schedule:
                threads.run(threads.invert_tasks, plan, self._works, self.values, self._inverse)
            else:
                buffers = self.values, self._inverse, self._works[0], self._status
                invert(layout, *buffers, 0, len(layout.supernodes))
            self._inverted = True
        return self._inverse


def _plain(x: Floats) -> Floats:
    """Any other kind of array would have a kernel compiled again."""
    x = np.ascontiguousarray(x, float)
    return x if x.flags.writeable else x.copy()


def _aligned(size: int) -> Floats:
    """An array that begins with a line of the cache."""
    spare = np.empty(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :]
