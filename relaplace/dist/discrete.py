"""Distributions of one count."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from relaplace.dist.base import Generator, Shape, Univariate, guard, log_rising, one_of
from relaplace.tape.sites import mistake
from relaplace.tape.traced import Traced, lift
from relaplace.tape.ufuncs import operation


def log_factorial(x: Any) -> Any:
    return special.gammaln(x + 1)


def not_counts(x: Any) -> Any:
    return (x < 0) | (abs(x - np.rint(x)) > 1e-12 * abs(x))


class _Count(Univariate):
    _discrete = _has_atom_at_zero = True
    _support = "whole numbers from zero up"

    def _outside(self, x: Any) -> Any:
        return not_counts(x)

    def _largest(self) -> Any:
        return np.inf

    def _range(self) -> tuple[Any, Any]:
        return 0.0, self._largest()

    @abstractmethod
    def _inner_tail(self, k: Any, upper: bool) -> Any:
        """The tail at a whole number from zero up to, but not at, the largest."""

    def _tail(self, x: Any, upper: bool) -> Any:
        k = np.floor(x)
        below, above = k < 0, k >= self._largest()
        inner = self._inner_tail(np.where(below | above, 0.0, k), upper)
        return np.where(below, float(upper), np.where(above, float(not upper), inner))


class _ByMean(_Count):
    mean: Any
    log_mean: Any

    def _expected(self) -> Any:
        return np.exp(self.log_mean) if self.mean is None else self.mean

    def _power_of_mean(self, x: Any) -> Any:
        """x log(mean) − log x!, where a zero count allows a zero mean."""
        if self.mean is None:
            return np.where(x == 0, 0.0, x * self.log_mean) - log_factorial(x)
        return special.xlogy(x, self.mean) + guard(self.mean) - log_factorial(x)


class Poisson(_ByMean):
    """The Poisson distribution, by its mean or the log of it."""

    _arguments = ("mean", "log_mean")

    def __init__(self, mean: Any = None, *, log_mean: Any = None) -> None:
        self.mean, self.log_mean = one_of("Poisson", mean=mean, log_mean=log_mean)

    def _log_density(self, x: Any) -> Any:
        return self._power_of_mean(x) - self._expected()

    def _inner_tail(self, k: Any, upper: bool) -> Any:
        return (special.gammainc if upper else special.gammaincc)(k + 1, self._expected())

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.poisson(self._expected(), shape)


class NegativeBinomial(_ByMean):
    """Counts with variance mean + mean² / size. As `size` grows it becomes the Poisson."""

    _arguments = ("mean", "log_mean", "size")

    def __init__(self, mean: Any = None, size: Any = None, *, log_mean: Any = None) -> None:
        self.mean, self.log_mean = one_of("NegativeBinomial", mean=mean, log_mean=log_mean)
        if size is None:
            raise mistake("NegativeBinomial needs a size.", "Its variance is mean + mean² / size.")
        self.size = lift(size)

    def _log_density(self, x: Any) -> Any:
        mean, size = self._expected(), self.size
        spread = operation("scaled_log1p", size, mean) + x * np.log1p(mean / size)
        return self._power_of_mean(x) + log_rising(size, x) - spread + guard(size)

    def _inner_tail(self, k: Any, upper: bool) -> Any:
        share = self._expected() / (self._expected() + self.size)
        return (special.betainc if upper else special.betaincc)(k + 1, self.size, share)

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.poisson(rng.gamma(self.size, self._expected() / self.size, shape), shape)


class _OutOfTrials(_Count):
    n: Any
    _support = "whole numbers from zero up to n"

    def _largest(self) -> Any:
        return self.n

    def _outside(self, x: Any) -> Any:
        return not_counts(x) | (x > self.n)

    def _log_choices(self, x: Any) -> Any:
        return log_factorial(self.n) - log_factorial(x) - log_factorial(self.n - x)

    def _whole_trials(self) -> Any:
        if not_counts(self.n).any():
            raise mistake("n must be a whole number, to draw from it.", "Round it first.")
        return np.rint(self.n).astype(np.int64)


class Binomial(_OutOfTrials):
    """Successes in n trials, by their probability or its logit."""

    _arguments = ("n", "p", "logit")

    def __init__(self, n: Any, p: Any = None, *, logit: Any = None) -> None:
        self.n = lift(n)
        self.p, self.logit = one_of("Binomial", p=p, logit=logit)

    def _probability(self) -> Any:
        return special.expit(self.logit) if self.p is None else self.p

    def _log_density(self, x: Any) -> Any:
        failures, p = self.n - x, self.p
        if p is not None:
            outcomes = special.xlogy(x, p) + special.xlog1py(failures, -p) + guard(p, 1 - p)
        else:
            outcomes = sum(
                np.where(count == 0, 0.0, count * special.log_expit(logit))
                for count, logit in ((x, self.logit), (failures, -self.logit))
            )
        return outcomes + self._log_choices(x)

    def _inner_tail(self, k: Any, upper: bool) -> Any:
        tail = special.betainc if upper else special.betaincc
        return tail(k + 1, self.n - k, self._probability())

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.binomial(self._whole_trials(), self._probability(), shape)


class BetaBinomial(_OutOfTrials):
    """Successes in n trials whose probability is Beta(a, b)."""

    _arguments = ("n", "a", "b")

    def __init__(self, n: Any, a: Any, b: Any) -> None:
        self.n, self.a, self.b = lift(n), lift(a), lift(b)

    def _log_density(self, x: Any) -> Any:
        a, b, failures = self.a, self.b, self.n - x
        binomial = self._log_choices(x) - x * np.log1p(b / a) - failures * np.log1p(a / b)
        spread = log_rising(a, x) + log_rising(b, failures) - log_rising(a + b, self.n)
        return binomial + spread + guard(a, b)

    def _inner_tail(self, k: Any, upper: bool) -> Any:
        if isinstance(self.n, Traced):
            raise mistake("the cdf of a BetaBinomial needs n to be data.", "Use logpdf.")
        counts = np.arange(np.nanmax(self.n, initial=0.0) + 1)
        masses = np.exp(self._map(lambda value: value[..., None]).logpdf(counts))
        wanted = counts > k[..., None] if upper else counts <= k[..., None]
        return np.sum(np.where(wanted, masses, 0.0), axis=-1)

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.binomial(self._whole_trials(), rng.beta(self.a, self.b, shape), shape)
