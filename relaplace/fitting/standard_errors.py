"""Standard errors by the delta method, with the fixed effects' uncertainty carried through.

For a quantity φ(θ, u), with V = D Dᵀ the covariance of θ:

    Var φ = φ_u H⁻¹ φ_uᵀ + G V Gᵀ,    G = φ_θ − φ_u H⁻¹ f_uθ

G D is taken a column at a time, and H⁻¹ only where it is needed, so the cost is linear in the
number of quantities.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from relaplace.definition.basis import Basis
from relaplace.definition.compiled import Compiled
from relaplace.laplace import Marginal
from relaplace.support.types import Floats
from relaplace.tape.runtime.replay import Replay


class Directions(NamedTuple):
    """Moves in the fixed effects, as columns."""

    spread: Floats  # D
    flat: Floats  # a quantity that one of these moves by its standard error is not determined
    held: Floats  # these are on a bound; a quantity that only they move has no standard error


class Linearised:
    """Every quantity of a model, where `marginal` was last evaluated: θ, u, and then the reports.

    `values` holds the engine's coordinates. Slopes and errors are those of the natural values.
    """

    def __init__(self, marginal: Marginal, model: Compiled, theta: Floats) -> None:
        self._marginal, self._replay, self._u = marginal, Replay(model.reports), marginal.inner.u
        self._basis = model.parameters.basis
        self._replay.at(np.append(theta, self._u))
        self.values = np.concatenate([theta, self._u, self._replay.outputs()])
        self._n_fixed, self._n_free = len(theta), len(theta) + len(self._u)

    def slope(self, direction: Floats) -> Floats:
        """G · direction."""
        mode = self._marginal.mode_slope(direction)
        free = self._basis.natural(np.append(direction, mode))
        if len(self.values) == self._n_free:
            return free
        return np.append(free, self._replay.push(direction, mode))

    def standard_errors(self, directions: Directions) -> Floats:
        variance = np.zeros(len(self.values))
        if len(self._u):
            factor = self._marginal.factor
            forms = [factor.quadratic_forms(*rows) for rows in self._replay.jacobian()]
            variance[self._n_fixed :] = np.concatenate([factor.inverse_diagonal(), *forms])
            if len(mixed := self._basis.slots[self._basis.slots >= self._n_fixed]):
                rows = self._basis.operator(self._n_free)[mixed][:, self._n_fixed :]
                variance[mixed] = [row @ factor.solve(row) for row in rows.toarray()]
        for direction in directions.spread.T:
            variance += self.slope(direction) ** 2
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
        m = len(self._u)
        chunks = [
            sparse.csr_array((entries, columns, start), shape=(len(start) - 1, m))
            for start, columns, entries in self._replay.jacobian()
        ]
        free = self._basis.operator(self._n_free)[:, self._n_fixed :]
        return sparse.vstack([free, *chunks], format="csr")

    def covariance(self, rows: np.ndarray, spread: Floats) -> Floats:
        """That of the chosen quantities."""
        carried = np.reshape([self.slope(each)[rows] for each in spread.T], (-1, len(rows)))
        covariance = carried.T @ carried
        if len(self._u):
            chosen = self.in_random()[rows]
            for k in np.flatnonzero(np.diff(chosen.indptr)):
                covariance[k] += chosen @ self._marginal.factor.solve(chosen[[k]].toarray()[0])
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
