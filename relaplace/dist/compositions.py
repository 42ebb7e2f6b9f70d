"""Distributions of shares and counts over categories, such as ages. The last axis is one draw."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import special

from relaplace.dist import formulas
from relaplace.dist.counts import snapped, whole_trials
from relaplace.dist.family import (
    NONNEGATIVE,
    POSITIVE,
    SUM_TOLERANCE,
    Family,
    Generator,
    guard,
    guards,
    one_of,
)
from relaplace.dist.gaussian.vectors import MultivariateNormal
from relaplace.support.types import Shape
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import lift


class _Composition(Family):
    event_ndim = 1

    def _vector(self, value: Any) -> Any:
        value = lift(value)
        if not value.ndim:
            what = f"{self.name} needs a value for each category."
            raise mistake(what, "Give an array.")
        return value

    def batch_shape(self) -> Shape:
        return super().batch_shape()[:-1]

    def map_by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        return self.map_parameters(lambda value: function(value, 1))

    def guards(self) -> list[Any]:
        return [each.sum(axis=-1) for each in super().guards()]

    def _check_categories(self, x: Any) -> None:
        name, count = self.name, self.parameter_arrays()[0].shape[-1]
        if x.shape[-1:] != (count,):
            what = f"{name} has {count} categories, but the values have shape {x.shape}."
            raise mistake(what, "Put the categories along the last axis.")


class Counts(_Composition):
    """The total is that of the values, so only drawing needs to be told it.

    The values need not be whole, as when they are shares times an effective sample size.
    """

    discrete = True
    support_text = "numbers from zero up"
    total: Any = 1

    def sample(self, rng: Any = None, size: int | Shape | None = None, *, n: Any = 1) -> Any:
        """Draws that each add up to n.

        If n is not whole, the nearest number of trials is drawn, one at the least, and scaled to n.
        """
        n, sized = snapped(lift(n)), copy.copy(self)
        sized.total = trials = whole_trials(np.where(n > 0, np.maximum(np.rint(n), 1.0), n))
        shape = np.broadcast_shapes(self.batch_shape(), np.shape(n)) if size is None else size
        draws = Family.sample(sized, rng, shape)
        return draws if np.all(trials == n) else draws * (n / np.maximum(trials, 1))[..., None]

    def outside(self, x: Any) -> Any:
        return (x < 0) | (x == np.inf)

    def _log_orderings(self, x: Any) -> Any:
        return formulas.log_factorial(x.sum(axis=-1)) - formulas.log_factorial(x).sum(axis=-1)


class Multinomial(Counts):
    """Counts in categories whose probabilities p add up to one."""

    arguments = ("p",)
    valid_ranges = (NONNEGATIVE,)

    def __init__(self, p: Any) -> None:
        self.p = self._vector(p)

    def guards(self) -> list[Any]:
        return super().guards() + guards(SUM_TOLERANCE - abs(self.p.sum(axis=-1) - 1))

    def log_density(self, x: Any) -> Any:
        self._check_categories(x)
        n, p = x.sum(axis=-1), self.p

        def large() -> Any:
            """Poisson counts, given their total."""
            mean = n[..., None] * p
            each = np.where(x == 0, -mean, formulas.log_poisson(x, formulas.log_ratio(mean, x)))
            return each.sum(axis=-1) - formulas.log_poisson(n, 0.0)

        def small() -> Any:
            return self._log_orderings(x) + special.xlogy(x, p).sum(axis=-1)

        return formulas.choose(formulas.is_large(n), large, small)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.multinomial(self.total, self.p / self.p.sum(axis=-1, keepdims=True), shape)


def _shares(rng: Generator, alpha: Any, shape: Shape) -> Any:
    """Normalised gammas, drawn as logs so that a small alpha does not underflow."""
    shape += alpha.shape[-1:]
    logs = np.log(rng.gamma(alpha + 1, 1.0, shape)) - rng.exponential(1.0, shape) / alpha
    return special.softmax(logs, axis=-1)


class _Shares(_Composition):
    support_text = "positive shares that add up to one"

    def outside(self, x: Any) -> Any:
        return (x < 0) | (abs(x.sum(axis=-1, keepdims=True) - 1) > SUM_TOLERANCE)

    def unobservable(self, x: Any) -> Any:
        return self.outside(x) | (x == 0)


class LogisticNormal(_Shares):
    """Shares in proportion to p · exp(e), where e is normal with mean zero (Francis 2014).

    Give `sd` for independent errors, which broadcasts with p, or their covariance `cov`. If that
    has one row fewer than there are categories, it is of the logs of the shares over the last.
    """

    arguments = ("p", "cov")
    valid_ranges = (POSITIVE,)

    def __init__(self, p: Any, sd: Any = None, *, cov: Any = None) -> None:
        self.p, (sd, cov) = self._vector(p), one_of("LogisticNormal", sd=sd, cov=cov)
        n = self.p.shape[-1]
        if cov is None:
            if sd.shape[-1:] not in ((), (1,), (n,)):
                what = f"LogisticNormal has {n} categories, and an sd of shape {sd.shape}."
                raise mistake(
                    what, "Its last axis is the categories'. For rows, write sd[:, None]."
                )
            squares = (sd * sd + guard(sd)) * np.ones(n)
            cov = squares[..., :-1, None] * np.eye(n - 1) + squares[..., -1:, None]
        elif cov.shape[-2:] == (n, n):
            cov = cov[..., :-1, :] - cov[..., -1:, :]
            cov = cov[..., :-1] - cov[..., -1:]
        if n < 2 or cov.shape[-2:] != (n - 1, n - 1):
            what = f"LogisticNormal has {n} categories, and a covariance of shape {cov.shape}."
            raise mistake(what, "Give two or more, and a row and a column for each.")
        self.cov = cov

    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.p.shape[:-1], self.cov.shape[:-2])

    def map_by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        mapped = copy.copy(self)
        mapped.p, mapped.cov = function(self.p, 1), function(self.cov, 2)
        return mapped

    def of_ratios(self) -> MultivariateNormal:
        return MultivariateNormal(log_ratios(self.p), self.cov)

    def outside(self, x: Any) -> Any:
        return super().outside(x) | (x == 0)

    def log_density(self, x: Any) -> Any:
        self._check_categories(x)
        return self.of_ratios().log_density(log_ratios(x)) - np.log(x).sum(axis=-1)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        ratios = self.of_ratios().draw(rng, shape)
        return special.softmax(np.append(ratios, np.zeros((*shape, 1)), -1), axis=-1)


def log_ratios(shares: Any) -> Any:
    """Of each but the last, to the last."""
    logs = np.log(shares)
    return logs[..., :-1] - logs[..., -1:]


class Dirichlet(_Shares):
    """Shares that add up to one, with means alpha / sum(alpha)."""

    arguments = ("alpha",)
    valid_ranges = (POSITIVE,)

    def __init__(self, alpha: Any) -> None:
        self.alpha = self._vector(alpha)

    def log_density(self, x: Any) -> Any:
        self._check_categories(x)
        alpha, whole = self.alpha, self.alpha.sum(axis=-1, keepdims=True)
        each = formulas.choose(
            x == 0,
            lambda: special.xlogy(alpha - 1, x) + np.log(whole),
            lambda: formulas.log_gamma(x, alpha, alpha / whole) - np.log(x),
        )
        return each.sum(axis=-1) - formulas.log_peak(whole[..., 0])

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return _shares(rng, self.alpha, shape)


class DirichletMultinomial(Counts):
    """Counts in categories whose probabilities are Dirichlet(alpha)."""

    arguments = ("alpha",)
    valid_ranges = (NONNEGATIVE,)

    def __init__(self, alpha: Any) -> None:
        self.alpha = self._vector(alpha)

    def log_density(self, x: Any) -> Any:
        self._check_categories(x)
        n, alpha = x.sum(axis=-1), self.alpha

        def small() -> Any:
            whole = alpha.sum(axis=-1, keepdims=True)
            each = np.where(x == 0, 0.0, x * np.log(alpha / whole) + formulas.log_rising(alpha, x))
            normaliser = formulas.log_rising(whole[..., 0], n)
            return self._log_orderings(x) + each.sum(axis=-1) - normaliser

        return formulas.choose(formulas.is_large(n), lambda: formulas.log_polya(x, alpha), small)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.multinomial(self.total, _shares(rng, self.alpha, shape), shape)
