"""Gaussian vectors, series and fields. The last axis is one draw."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from relaplace.dist.continuous import LOG_ROOT_TWO_PI, Normal
from relaplace.dist.family import Family, Generator, guard
from relaplace.dist.gaussian.determinants import DenseInverse, run
from relaplace.dist.gaussian.matrices import require_symmetric
from relaplace.support.types import Shape
from relaplace.tape.numpy_api.matrices import elimination
from relaplace.tape.numpy_api.products import is_fixed_only
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.sparse_matrix import is_sparse
from relaplace.tape.tracing.traced import lift

_SMALL = 8  # up to this order, a factorisation on the tape is faster than a call to LAPACK


class Gaussian(Family):
    """One that can be a factor of a `Separable`."""

    event_ndim = 1

    @abstractmethod
    def length(self) -> int | None:
        """That of one draw, if it has one of its own."""

    @abstractmethod
    def times_precision(self, x: Any) -> tuple[Any, Any]:
        """Q x along the last axis, and log det Q."""

    @abstractmethod
    def colour(self, z: Any) -> Any:
        """Draws with mean zero, from standard normal ones along the last axis."""

    @abstractmethod
    def whiten(self, x: Any) -> Any:
        """Independent standard normal values from such draws, each led by the one in its place."""

    def rank(self, n: int) -> int:
        """That of the precision, for vectors of this length."""
        return n

    def check_length(self, x: Any) -> None:
        if not x.ndim or self.length() not in (None, x.shape[-1]):
            raise mistake(
                f"{self.name} is for vectors of length {self.length() or 'one or more'}"
                f", but the values have shape {x.shape}.",
                "The last axis is one draw.",
            )

    def log_density(self, x: Any) -> Any:
        self.check_length(x)
        weighted, log_determinant = self.times_precision(x)
        constant = self.rank(x.shape[-1]) * LOG_ROOT_TWO_PI
        return 0.5 * (log_determinant - (x * weighted).sum(axis=-1)) - constant

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return self.colour(rng.standard_normal((*shape, self.length() or 0)))


class MultivariateNormal(Gaussian):
    """The normal distribution of a vector, by its dense covariance matrix."""

    arguments: tuple[str, ...] = ("mean", "cov")

    def __init__(self, mean: Any, cov: Any) -> None:
        self.mean, self.cov = lift(mean), lift(cov.toarray() if is_sparse(cov) else cov)
        shape, length = self.cov.shape, self.mean.shape[-1:]
        if len(shape) < 2 or shape[-1] != shape[-2] or length not in ((), (1,), shape[-1:]):
            raise mistake(
                f"MultivariateNormal has a mean of shape {self.mean.shape} and a covariance of "
                f"shape {shape}.",
                "The covariance must be square, and match the mean's last axis.",
            )
        require_symmetric("MultivariateNormal", self.cov)

    def length(self) -> int:
        return int(self.cov.shape[-1])

    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.mean.shape[:-1], self.cov.shape[:-2])

    def map_by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        mapped = copy.copy(self)
        mapped.mean, mapped.cov = function(self.mean, 1), function(self.cov, 2)
        return mapped

    def _is_large(self) -> bool:
        return self.cov.ndim == 2 and self.length() > _SMALL and is_fixed_only(self.cov)

    def times_precision(self, x: Any) -> tuple[Any, Any]:
        cov, n = self.cov, self.length()
        if self._is_large():
            inverse = DenseInverse(n)
            results = run(inverse, cov[inverse.lower])
            return x @ results[inverse.places], -results[-1]
        lower = elimination.cholesky(cov)
        whitener = elimination.substitute(lower, np.eye(n))
        weighted = np.swapaxes(whitener, -1, -2) @ whitener @ x[..., None]
        return weighted[..., 0], -2 * np.log(np.diagonal(lower, 0, -2, -1)).sum(axis=-1)

    def log_density(self, x: Any) -> Any:
        self.check_length(x)
        if self._is_large():
            return super().log_density(x - self.mean)
        # A sum of squares has no parts that cancel, as those of xᵀ Q x do near a correlation of ±1.
        lower = elimination.cholesky(self.cov)
        scores = elimination.substitute(lower, (x - self.mean)[..., None])[..., 0]
        constant = (np.log(np.diagonal(lower, 0, -2, -1)) + LOG_ROOT_TWO_PI).sum(axis=-1)
        return -0.5 * (scores * scores).sum(axis=-1) - constant

    def log_density_given(self, x: Any, present: Any) -> Any:
        """The summed density of the elements present: rows with one pattern share a submatrix."""
        n, cov, total = self.length(), self.cov, 0.0
        residuals, patterns = (x - self.mean).reshape(-1, n), present.reshape(-1, n)
        if cov.ndim > 2:
            cov = np.broadcast_to(cov, (*x.shape, n)).reshape(-1, n, n)
        for kept in np.unique(patterns[patterns.any(axis=1)], axis=0):
            rows = (patterns == kept).all(axis=1)
            part = (cov if cov.ndim == 2 else cov[rows])[..., kept, :][..., kept]
            total = total + MultivariateNormal(0.0, part).logpdf(residuals[rows][:, kept]).sum()
        return total

    def colour(self, z: Any) -> Any:
        return (np.linalg.cholesky(self.cov) @ z[..., None])[..., 0]

    def whiten(self, x: Any) -> Any:
        return (np.linalg.inv(np.linalg.cholesky(self.cov)) @ x[..., None])[..., 0]

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return self.mean + super().draw(rng, shape)


class AR1(Gaussian):
    """A stationary series with mean zero, marginal `sd`, and correlation `phi` between neighbours.

    It has no length of its own, so the `size` given to `sample` is the whole shape.
    """

    arguments = ("phi", "sd")

    def __init__(self, phi: Any, sd: Any = 1.0) -> None:
        self.phi, self.sd = lift(phi), lift(sd)
        try:
            self.batch_shape()
        except ValueError:
            what = f"AR1 has a phi of shape {self.phi.shape} and an sd of shape {self.sd.shape}."
            remedy = "Give one of each for each series, with no axis for time."
            raise mistake(what, remedy) from None

    def length(self) -> None:
        return None

    def _per_series(self, x: Any) -> tuple[Any, Any]:
        self.check_length(x)
        self._check_series(x.shape)
        return self.phi[..., None], self.sd[..., None]

    def _check_series(self, shape: Shape) -> None:
        for name, given in (("phi", self.phi.shape), ("sd", self.sd.shape)):
            # One series may be judged under several values, unless those could be one a time.
            pairs = zip(given[::-1], shape[-2::-1], strict=False)
            fits = all(own in (1, n) or (n == 1 and own != shape[-1]) for own, n in pairs)
            if len(given) >= len(shape) or not fits:
                raise mistake(
                    f"the {name} of AR1 has shape {given}, for values of shape {shape}.",
                    "Give one phi and sd for each series, with no axis for time. For an sd that "
                    "changes over time, multiply a series whose sd is 1.",
                )

    def _in_range(self) -> Any:
        """Zero or NaN, for a series too short for any step to notice phi."""
        return guard(1 - self.phi, 1 + self.phi, self.sd)

    def log_density(self, x: Any) -> Any:
        phi, sd = self._per_series(x)
        steps = Normal(phi * x[..., :-1], sd * np.sqrt((1 - phi) * (1 + phi))).logpdf(x[..., 1:])
        first = Normal(0.0, sd).logpdf(x[..., :1]).sum(axis=-1)
        return first + (steps.sum(axis=-1) if x.shape[-1] > 1 else self._in_range())

    def log_density_given(self, x: Any, present: Any) -> Any:
        """Across a gap of k steps, the correlation is phi^k."""
        phi, sd = (np.broadcast_to(each, x.shape)[present] for each in self._per_series(x))
        series, time = np.divmod(np.flatnonzero(present), x.shape[-1])
        follows, values = np.diff(series, prepend=-1) == 0, x[present]
        link = np.where(follows, phi ** np.where(follows, np.diff(time, prepend=0), 1), 0.0)
        steps = Normal(link * np.roll(values, 1), sd * np.sqrt(1 - link**2)).logpdf(values)
        return steps.sum() + np.sum(self._in_range())

    def times_precision(self, x: Any) -> tuple[Any, Any]:
        phi, sd = self._per_series(x)
        share, n = (1 - phi) * (1 + phi), x.shape[-1]
        steps = (x[..., 1:] - phi * x[..., :-1]) / share
        ahead = np.concatenate([steps, np.zeros((*x.shape[:-1], 1))], axis=-1)
        weighted = (np.concatenate([x[..., :1], steps], axis=-1) - phi * ahead) / sd**2
        log_determinant = -2 * n * np.log(sd) - (n - 1) * np.log(share)
        return weighted, log_determinant[..., 0] + self._in_range()

    def colour(self, z: Any) -> Any:
        x, innovation = np.array(z), np.sqrt(1 - self.phi**2)
        for t in range(1, z.shape[-1]):
            x[..., t] = self.phi * x[..., t - 1] + innovation * z[..., t]
        return self.sd[..., None] * x

    def whiten(self, x: Any) -> Any:
        phi, sd = self._per_series(x)
        steps = (x[..., 1:] - phi * x[..., :-1]) / np.sqrt((1 - phi) * (1 + phi))
        return np.concatenate([x[..., :1], steps], axis=-1) / sd

    def draw(self, rng: Generator, shape: Shape) -> Any:
        if shape in ((), self.batch_shape()):
            raise no_length(self)
        self._check_series(shape)
        return self.colour(rng.standard_normal(shape))


def no_length(series: Gaussian) -> Exception:
    what = f"{series.name} has no length of its own."
    return mistake(what, "Give the whole shape: sample(rng, size=...).")
