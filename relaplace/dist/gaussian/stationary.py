"""Gaussian series by their autocovariance: along a line, or around a circle."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from relaplace.dist.gaussian.determinants import run
from relaplace.dist.gaussian.matrices import require_symmetric
from relaplace.dist.gaussian.vectors import Gaussian, MultivariateNormal
from relaplace.support.types import Floats, Shape
from relaplace.tape.numpy_api.matrices.linalg import circulant, toeplitz
from relaplace.tape.numpy_api.products import is_fixed_only
from relaplace.tape.tracing.calls import Call, Pullback, failed
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import lift

_LONG = 100  # the length from which Durbin's recursion is quicker than a dense factorisation


class _Stationary(MultivariateNormal):
    """It has mean zero. The whole covariance is formed only for what needs it."""

    arguments = ("autocovariance",)
    mean = np.float64(0.0)

    def __init__(self, autocovariance: Any) -> None:
        self.autocovariance = lift(autocovariance)
        if self.autocovariance.ndim != 1 or not self.autocovariance.size:
            what = f"the autocovariance of {self.name} has shape {self.autocovariance.shape}."
            raise mistake(what, "Give the first row of the covariance matrix, from lag zero.")

    @property
    def cov(self) -> Any:
        return toeplitz(self.autocovariance)

    def length(self) -> int:
        return len(self.autocovariance)

    def batch_shape(self) -> Shape:
        return ()

    def map_by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        return self.map_parameters(lambda value: function(value, 1))


class Toeplitz(_Stationary):
    """A stationary series with mean zero, by its covariances at the lags from 0 to n − 1."""

    def log_density(self, x: Any) -> Any:
        self.check_length(x)
        if self.length() < _LONG or not is_fixed_only(x, self.autocovariance):
            return super().log_density(x)
        found, n = run(_Durbin(), self.autocovariance), self.length()
        first, second = (_correlation(x, each) for each in _generators(found[:-1]))
        square = (first * first - second * second).sum(axis=-1) / found[0]
        return -0.5 * (square + found[-1] + n * np.log(2 * np.pi))


def _generators(a: Any) -> tuple[Any, Any]:
    """With a = T⁻¹ e₁, a₀ T⁻¹ = A Aᵀ − B Bᵀ (Gohberg and Semencul 1972).

    A and B are the lower triangular Toeplitz matrices that have these first columns.
    """
    return a, np.concatenate([[0.0], a[:0:-1]])


def _correlation(x: Any, a: Any) -> Any:
    """Σⱼ aⱼ xⱼ₊ₖ for each k, along the last axis."""
    size = 1 << (2 * len(a)).bit_length()
    return np.fft.irfft(np.fft.rfft(x, size) * np.fft.rfft(a, size).conj(), size)[..., : len(a)]


class _Durbin(Call):
    """From the first row of T to a = T⁻¹ e₁, and then log det T."""

    name = "Durbin's recursion, which needs a positive definite autocovariance,"

    def linearise(self, x: Floats) -> tuple[Floats, Pullback]:
        n, a, variances = len(x), np.eye(1, len(x))[0], np.full(len(x), x[0])
        for k in range(1, n):
            reflection = -(a[:k] @ x[k:0:-1]) / variances[k - 1]
            a[1 : k + 1] += reflection * a[k - 1 :: -1]
            variances[k] = variances[k - 1] * (1 - reflection) * (1 + reflection)
        if not (variances > 0).all():
            return failed(x, n + 1)
        a, lags = a / variances[-1], np.arange(n)

        def pullback(weights: Floats) -> Floats:
            first, second = (
                _correlation(_correlation(weights[:-1], each)[::-1], each)[::-1]
                for each in _generators(a)
            )
            solved = (first - second) / a[0]
            sums = ((n - lags) * _correlation(a, a) - 2 * _correlation(a, lags * a)) / a[0]
            moved = _correlation(a, solved) + _correlation(solved, a)
            return (2 * weights[-1] * sums - moved) * np.where(lags, 1.0, 0.5)

        return np.append(a, np.log(variances).sum()), pullback


class Circulant(_Stationary):
    """A series with mean zero around a circle, by the first row of its covariance matrix.

    The covariances at lags k and n − k are the same, and are given twice.
    """

    def __init__(self, autocovariance: Any) -> None:
        super().__init__(autocovariance)
        row = self.autocovariance
        pairs = np.broadcast_arrays(row[0], row[1:], row[:0:-1], row[0])
        require_symmetric(self.name, np.stack(pairs, axis=-1).reshape(-1, 2, 2))

    def _filtered(self, x: Any, power: float) -> Any:
        """The covariance to a power, times x."""
        gains, n = np.fft.rfft(self.autocovariance).real ** power, self.length()
        if is_fixed_only(x):
            return np.fft.irfft(np.fft.rfft(x) * gains, n)
        return x @ circulant(np.fft.irfft(gains, n))

    def times_precision(self, x: Any) -> tuple[Any, Any]:
        return self._filtered(x, -1.0), -np.log(np.fft.fft(self.autocovariance).real).sum()

    def log_density(self, x: Any) -> Any:
        return Gaussian.log_density(self, x)

    def colour(self, z: Any) -> Any:
        if not (np.fft.rfft(self.autocovariance).real >= 0).all():
            what = "the covariance of a Circulant is not positive definite."
            raise mistake(what, "Its Fourier transform must be positive.")
        return self._filtered(z, 0.5)

    def whiten(self, x: Any) -> Any:
        return self._filtered(x, -0.5)
