"""Coordinates in which linear coefficients are not nearly collinear.

The powers of a calendar year differ from one another only in their last digits, and the Hessian
squares that. So a coefficient whose column of the design is nearly a combination of earlier ones is
replaced by the coefficient of what is left of that column, as centring a covariate would do. The
change has determinant one, so it does not alter a restricted likelihood.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from relaplace.support.types import Bools, Floats, Indices
from relaplace.tape.runtime.design import Design

_COLLINEAR = 0.01  # the share of a column that is left, below which it is replaced
_ALIASED = 1e-14  # the share of the columns that made it, below which the rest is rounding


@dataclass(frozen=True)
class Basis:
    """The free values in `slots` are `matrix` times the coordinates that the engine works in."""

    slots: Indices
    matrix: Floats  # unit upper triangular
    aliased: Indices  # the coordinates that move no row of the design

    @property
    def replaced(self) -> Indices:
        return self.slots[np.count_nonzero(self.matrix, axis=0) > 1]

    def natural(self, coordinates: Any) -> Any:
        """The free values, along the last axis of plain or traced coordinates."""
        if not len(self.slots):
            return coordinates
        values = coordinates.copy()
        values[..., self.slots] = coordinates[..., self.slots] @ self.matrix.T
        return values

    def coordinates(self, values: Floats) -> Floats:
        if not len(self.slots):
            return values
        found = values.copy()
        found[self.slots] = linalg.solve_triangular(self.matrix, values[self.slots])
        return found

    def operator(self, size: int, *, inverse: bool = False) -> sparse.csr_array:
        """The whole change as a matrix, over `size` values."""
        identity = np.eye(len(self.slots))
        block = linalg.solve_triangular(self.matrix, identity) if inverse else self.matrix
        rows, columns = np.nonzero(change := block - identity)
        entries = change[rows, columns], (self.slots[rows], self.slots[columns])
        return sparse.eye_array(size, format="csr") + sparse.csr_array(entries, (size, size))

    def moved_by(self, chosen: Bools) -> Bools:
        """The free values that some chosen coordinates move."""
        moved = chosen.copy()
        moved[self.slots] = self.matrix[:, chosen[self.slots]].any(axis=1)
        return moved

    def joined(self, other: "Basis") -> "Basis":
        """With one over other slots."""
        matrix = linalg.block_diag(self.matrix, other.matrix)
        slots = np.append(self.slots, other.slots)
        return Basis(slots, matrix, np.append(self.aliased, other.aliased))


NATURAL = Basis(np.empty(0, np.intp), np.empty((0, 0)), np.empty(0, np.intp))


def decorrelating(design: Design, unbounded: Indices, bounded: Indices) -> Basis:
    """By Gram–Schmidt. A bounded value must stay a coordinate, so its column is never an axis."""
    slots = np.append(unbounded, bounded)
    columns = design.columns(slots) if len(slots) > 1 else np.full((1, 1), np.nan)
    if not np.isfinite(sizes := np.linalg.norm(columns, axis=0)).all():
        return NATURAL
    matrix, aliased = np.eye(len(slots)), np.zeros(len(slots), np.bool_)
    # The rows of `axes` are orthonormal, and each is the columns weighted by a row of `weights`.
    axes, weights, rank = np.zeros(columns.T.shape), np.zeros_like(matrix), 0
    for k in np.flatnonzero(sizes).tolist():
        rest, mix = columns[:, k], matrix[:, k]
        for _ in range(2):
            overlap = axes[:rank] @ rest
            rest, mix = rest - overlap @ axes[:rank], mix - overlap @ weights[:rank]
        left = np.linalg.norm(rest)
        if left < _ALIASED * np.abs(mix) @ sizes:
            matrix[:, k], aliased[k] = _sparsest(columns, sizes, mix, k), True
            continue
        if left < _COLLINEAR * sizes[k]:
            matrix[:, k] = mix
        if k < len(unbounded):
            axes[rank], weights[rank], rank = rest / left, mix / left, rank + 1
    kept = (np.count_nonzero(matrix, axis=0) > 1) | (np.count_nonzero(matrix, axis=1) > 1)
    return Basis(slots[kept], matrix[kept][:, kept], slots[aliased])


def _sparsest(columns: Floats, sizes: Floats, mix: Floats, k: int) -> Floats:
    """The same null vector, without the entries that only rounding gave it."""
    for least in 10.0 ** -np.arange(3, 14, 2):
        used = (np.abs(mix) * sizes > least * sizes[k]) & (np.arange(len(mix)) != k)
        lean = np.eye(1, len(mix), k)[0]
        for _ in range(2):
            fitted = np.linalg.lstsq(columns[:, used] / sizes[used], columns @ lean, 1e-17)[0]
            lean[used] -= fitted / sizes[used]
        if np.linalg.norm(columns @ lean) < _ALIASED * np.abs(lean) @ sizes:
            return lean
    return mix
