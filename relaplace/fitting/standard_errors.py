"""Standard errors by the delta method, with the fixed effects' uncertainty carried through.

For a quantity φ(θ, u), with V = D Dᵀ the covariance of θ:

    Var φ = φ_u H⁻¹ φ_uᵀ + G V Gᵀ,    G = φ_θ − φ_u H⁻¹ f_uθ

G D is taken a column at a time, and H⁻¹ only where it is needed, so the cost is linear in the
number of quantities.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from relaplace.definition.basis import Basis
from relaplace.laplace import Marginal
from relaplace.laplace.variances import chunk_of, variances
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import Program
from relaplace.tape.runtime.jacobian import Chunk, stacked
from relaplace.tape.runtime.replay import Replay


class Directions(NamedTuple):
    """Moves in the fixed effects, as columns."""

    spread: Floats  # D
    flat: Floats  # a quantity that one of these moves by its standard error is not determined
    held: Floats  # these are on a bound; a quantity that only they move has no standard error


class Correction(NamedTuple):
    """What changes when the reports are means over the random effects, not values at the mode."""

    values: Floats
    in_random: sparse.csr_array  # the mean of φ_u
    carried: Floats  # what is added to G D, transposed
    drawn: Floats  # the variance over draws, for those that were averaged so, and otherwise NaN
    rivals: Floats  # the mean over draws, where that is far from the value, and otherwise NaN


class Linearised:
    """Every quantity of a model, where `marginal` was last evaluated: θ, u, and then the reports.

    `values` holds the engine's coordinates. Slopes and errors are those of the natural values.
    """

    def __init__(
        self,
        marginal: Marginal,
        reports: Program,
        basis: Basis,
        theta: Floats,
        correction: Correction | None = None,
    ) -> None:
        self._marginal, self._replay, self._u = marginal, Replay(reports), marginal.inner.u
        self._basis, self._correction = basis, correction
        reported = self._replay.at(np.append(theta, self._u)).outputs()
        self.values = np.concatenate(
            [theta, self._u, correction.values if correction else reported]
        )
        self._n_fixed, self._n_free = len(theta), len(theta) + len(self._u)

    def slope(self, direction: Floats) -> Floats:
        """G · direction."""
        mode = self._marginal.mode_slope(direction)
        free = self._basis.natural(np.append(direction, mode))
        if len(self.values) == self._n_free:
            return free
        return np.append(free, self._replay.push(direction, mode))

    def _carried(self, spread: Floats) -> Iterator[Floats]:
        """The columns of G D."""
        for k, direction in enumerate(spread.T):
            column = self.slope(direction)
            if self._correction:
                column[self._n_free :] += self._correction.carried[k]
            yield column

    def _rows(self) -> Iterator[Chunk]:
        """φ_u for the reports."""
        if self._correction:
            return iter([chunk_of(self._correction.in_random)])
        return self._replay.linearisation().rows(self._replay.program.outputs)

    def _drawn(self) -> Floats:
        drawn = np.full(len(self.values), np.nan)
        drawn[self._n_free :] = self._correction.drawn if self._correction else np.nan
        return drawn

    def standard_errors(self, directions: Directions) -> Floats:
        variance = np.zeros(len(self.values))
        if len(self._u):
            factor, forms = self._marginal.factor, variances(self._marginal, self._rows())
            variance[self._n_fixed :] = np.append(factor.inverse_diagonal(), forms)
            if len(mixed := self._basis.slots[self._basis.slots >= self._n_fixed]):
                rows = self._basis.operator(self._n_free)[mixed][:, self._n_fixed :]
                variance[mixed] = [row @ factor.solve(row) for row in rows.toarray()]
            variance = np.where(np.isnan(drawn := self._drawn()), variance, drawn)
        for column in self._carried(directions.spread):
            variance += column**2
        se = np.sqrt(np.maximum(variance, 0.0))
        undetermined = ~np.isfinite(self.values) | ~np.isfinite(se)
        for direction in directions.flat.T:
            undetermined |= np.abs(self.slope(direction)) > se
        for direction in directions.held.T:
            undetermined |= (se == 0) & (self.slope(direction) != 0)
        if (unused := self._marginal.joint.unused).any():
            undetermined |= self.in_random()[:, unused].count_nonzero(axis=1) > 0
        return np.where(undetermined, np.nan, se)

    def in_random(self) -> sparse.csr_array:
        """φ_u for every quantity."""
        free = self._basis.operator(self._n_free)[:, self._n_fixed :]
        return sparse.vstack([free, stacked(self._rows(), len(self._u))], format="csr")

    def covariance(self, rows: np.ndarray, spread: Floats) -> Floats:
        """That of the chosen quantities. Of one that was averaged over draws, only the variance."""
        columns = [column[rows] for column in self._carried(spread)]
        carried, within = np.reshape(columns, (len(columns), len(rows))), np.zeros((1, 1))
        if len(self._u) and len(rows):
            chosen, solve = self.in_random()[rows], self._marginal.factor.solve
            parts = np.array_split(np.arange(len(rows)), 1 + len(rows) // 64)
            within = np.hstack([chosen @ solve(chosen[part].T.toarray("C")) for part in parts])
            for k in np.flatnonzero(~np.isnan(drawn := self._drawn()[rows])):
                within[k] = within[:, k] = np.nan
                within[k, k] = drawn[k]
        covariance = carried.T @ carried + within
        return (covariance + covariance.T) / 2


def joint_precision(marginal: Marginal, hessian: Floats, basis: Basis) -> sparse.csc_array:
    """[[V⁻¹ + f_θu H⁻¹ f_uθ, f_θu], [f_uθ, H]], where `hessian` is V⁻¹."""
    program, m = marginal.joint.program, len(marginal.inner.u)
    if not m:
        return sparse.csc_array(hessian)
    entries = marginal.replay.hessian() * marginal.joint.halves
    half = sparse.coo_array((entries, (program.rows, program.columns)), shape=(m, m))
    columns = [marginal.replay.push(unit, 0.0, gradient=True) for unit in np.eye(len(hessian))]
    cross = np.reshape(columns, (len(hessian), m))
    explained = [cross @ marginal.factor.solve(column) for column in columns]
    corner = hessian + np.reshape(explained, hessian.shape)
    blocks = [[(corner + corner.T) / 2, cross], [cross.T, half + half.T]]
    whole = sparse.block_array([[sparse.coo_array(b) for b in row] for row in blocks], format="csc")
    if not len(basis.slots):
        return whole
    inverse = basis.operator(len(hessian) + m, inverse=True)
    return sparse.csc_array(inverse.T @ whole @ inverse)
