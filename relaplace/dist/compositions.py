"""Distributions of shares and counts over categories, such as ages. The last axis is one draw."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import special

from relaplace.dist.base import Distribution, Generator, Shape, guard, log_rising
from relaplace.dist.discrete import log_factorial, not_counts
from relaplace.tape.sites import mistake
from relaplace.tape.traced import lift

_SUM_TOLERANCE = 1e-6


class _Composition(Distribution):
    _event_ndim = 1

    def _vector(self, value: Any) -> Any:
        value = lift(value)
        if not value.ndim:
            what = f"{type(self).__name__} needs a value for each category."
            raise mistake(what, "Give an array.")
        return value

    def _batch_shape(self) -> Shape:
        return super()._batch_shape()[:-1]

    def _by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        return self._map(lambda value: function(value, 1))

    def _check_categories(self, x: Any) -> None:
        name, count = type(self).__name__, self._leaves()[0].shape[-1]
        if x.shape[-1:] != (count,):
            what = f"{name} has {count} categories, but the values have shape {x.shape}."
            raise mistake(what, "Put the categories along the last axis.")


class Counts(_Composition):
    """The total is that of the values, so only drawing needs to be told it."""

    _discrete = True
    _support = "whole numbers from zero up"
    _total: Any = 1

    def sample(self, rng: Any = None, size: int | Shape | None = None, *, n: Any = 1) -> Any:
        """Draws that each add up to n."""
        sized = copy.copy(self)
        sized._total = np.rint(n).astype(np.int64)
        shape = np.broadcast_shapes(self._batch_shape(), np.shape(n)) if size is None else size
        return Distribution.sample(sized, rng, shape)

    def _outside(self, x: Any) -> Any:
        return not_counts(x)

    def _log_orderings(self, x: Any) -> Any:
        self._check_categories(x)
        return log_factorial(x.sum(axis=-1)) - log_factorial(x).sum(axis=-1)


class Multinomial(Counts):
    """Counts in categories whose probabilities p add up to one."""

    _arguments = ("p",)

    def __init__(self, p: Any) -> None:
        self.p = self._vector(p)

    def _log_density(self, x: Any) -> Any:
        valid = guard(self.p).sum(axis=-1) + guard(_SUM_TOLERANCE - abs(self.p.sum(axis=-1) - 1))
        return self._log_orderings(x) + special.xlogy(x, self.p).sum(axis=-1) + valid

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.multinomial(self._total, self.p / self.p.sum(axis=-1, keepdims=True), shape)


def _shares(rng: Generator, alpha: Any, shape: Shape) -> Any:
    """Normalised gammas, drawn as logs so that a small alpha does not underflow."""
    shape += alpha.shape[-1:]
    logs = np.log(rng.gamma(alpha + 1, 1.0, shape)) - rng.exponential(1.0, shape) / alpha
    return special.softmax(logs, axis=-1)


class Dirichlet(_Composition):
    """Shares that add up to one, with means alpha / sum(alpha)."""

    _arguments = ("alpha",)
    _support = "positive shares that add up to one"

    def __init__(self, alpha: Any) -> None:
        self.alpha = self._vector(alpha)

    def _outside(self, x: Any) -> Any:
        return (x < 0) | (abs(x.sum(axis=-1, keepdims=True) - 1) > _SUM_TOLERANCE)

    def _unobservable(self, x: Any) -> Any:
        return self._outside(x) | (x == 0)

    def _log_density(self, x: Any) -> Any:
        self._check_categories(x)
        alpha = self.alpha
        each = special.xlogy(alpha - 1, x) - special.gammaln(alpha) + guard(alpha)
        return each.sum(axis=-1) + special.gammaln(alpha.sum(axis=-1))

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return _shares(rng, self.alpha, shape)


class DirichletMultinomial(Counts):
    """Counts in categories whose probabilities are Dirichlet(alpha)."""

    _arguments = ("alpha",)

    def __init__(self, alpha: Any) -> None:
        self.alpha = self._vector(alpha)

    def _log_density(self, x: Any) -> Any:
        orderings, alpha = self._log_orderings(x), self.alpha
        whole = alpha.sum(axis=-1, keepdims=True)
        each = np.where(x == 0, 0.0, x * np.log(alpha / whole) + log_rising(alpha, x))
        together = log_rising(whole[..., 0], x.sum(axis=-1))
        return orderings + (each + guard(alpha)).sum(axis=-1) - together

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.multinomial(self._total, _shares(rng, self.alpha, shape), shape)
