"""The matrix work of Gaussian densities, as external calls."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from relaplace.sparse import Factor, analyse
from relaplace.support.cores import in_background
from relaplace.support.types import Floats, Indices
from relaplace.tape.numpy_api.products import call
from relaplace.tape.tracing.calls import Call, Pullback, failed
from relaplace.tape.tracing.traced import Traced

_BACKGROUND_FLOPS = 1e6


def run(function: Call, x: Any) -> Any:
    if isinstance(x, Traced):
        return call(function, [x])
    return function.value(np.asarray(x, float))


class DenseInverse(Call):
    """From the lower triangle of a covariance, by rows, to that of its inverse and then log det."""

    name = "the Cholesky factorisation, which needs a positive definite matrix,"

    def __init__(self, order: int) -> None:
        self.lower = np.tri(order, dtype=bool)
        self.places = np.zeros((order, order), np.intp)  # of each entry within the triangle
        self.places[self.lower] = self.places.T[self.lower] = np.arange(self.lower.sum())
        self._twice = (2.0 - np.eye(order))[self.lower]

    def linearise(self, x: Floats) -> tuple[Floats, Pullback]:
        factor, status = lapack.dpotrf(x[self.places].T, lower=True, overwrite_a=True)
        if status or not np.isfinite(log_determinant := 2 * np.log(np.diag(factor)).sum()):
            return failed(x, len(x) + 1)
        packed = lapack.dpotri(factor, lower=True, overwrite_c=True)[0][self.lower]

        def pullback(weights: Floats) -> Any:
            inverse, spread = packed[self.places], (weights[:-1] / self._twice)[self.places]
            return self._twice * (weights[-1] * packed - (inverse @ spread @ inverse)[self.lower])

        return np.append(packed, log_determinant), pullback

    def push(self, x: Floats, direction: Floats) -> Floats:
        packed = self.linearise(x)[0][:-1]
        inverse = packed[self.places]
        change = -(inverse @ direction[self.places] @ inverse)[self.lower]
        return np.append(change, (self._twice * packed) @ direction)


class SparseLogDeterminant(Call):
    """From weights c to log det Σ cₖ Mₖ. Its slope in cₖ is tr(Q⁻¹ Mₖ), by the selected inverse."""

    name = "the Cholesky factorisation, which needs a positive definite precision matrix,"

    def __init__(self, n: int, rows: Indices, columns: Indices, basis: Any) -> None:
        """The columns of `basis` are the entries of each Mₖ, in these places."""
        keys = np.maximum(rows, columns).astype(np.int64) * n + np.minimum(rows, columns)
        pattern, places = np.unique(np.append(keys, np.arange(n) * (n + 1)), return_inverse=True)
        halves = np.where(rows == columns, 1.0, 0.5), (places[: len(keys)], np.arange(len(keys)))
        self._basis = sparse.csc_array(sparse.csr_array(halves, (len(pattern), len(keys))) @ basis)
        rows, columns = np.divmod(pattern, n)
        self._twice = np.where(rows == columns, 1.0, 2.0)
        self._analysis = analyse(n, rows, columns)
        self._diagonal = np.flatnonzero(rows == columns)
        self._spare: list[Factor] = []
        self._last: tuple[Floats, tuple[Floats, Pullback]] | None = None

    def factor(self, x: Floats) -> Factor | None:
        try:
            factor = self._spare.pop()
        except IndexError:
            factor = Factor(self._analysis)
        if factor.factorise(entries := self._basis @ x):
            # A singular matrix, such as an intrinsic field's, may leave a pivot of rounding error.
            pivots = factor.pivots()
            if (pivots > 1e-14 * len(pivots) * entries[self._diagonal]).all():
                return factor
        self._spare.append(factor)
        return None

    def value(self, x: Floats) -> Floats:
        factor = self.factor(x)
        return np.array([factor.log_determinant() if factor else np.nan])

    def linearise(self, x: Floats) -> tuple[Floats, Pullback]:
        if (last := self._last) and np.array_equal(x, last[0]):
            return last[1]
        if (factor := self.factor(x)) is None:
            return failed(x, 1)
        value = np.array([factor.log_determinant()])

        def find_slope() -> Any:
            slope = self._basis.T @ (self._twice * factor.inverse_entries())
            self._spare.append(factor)
            return slope

        # The slope is nearly always wanted, and the inner search leaves a core free meanwhile.
        slope = in_background(find_slope, self._analysis.flops > _BACKGROUND_FLOPS)
        self._last = last = x.copy(), (value, lambda weights: weights[0] * slope.result())
        return last[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None, "_spare": []}

    def push(self, x: Floats, direction: Floats) -> Floats:
        return np.array([self.linearise(x)[1](np.ones(1)) @ direction])
