"""Distributions of one count."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from relaplace.dist.counts import not_counts, poisson, snapped, whole_trials
from relaplace.dist.family import NONNEGATIVE, POSITIVE, PROBABILITY, Generator, Univariate, one_of
from relaplace.dist.formulas import (
    choose,
    is_large,
    log1mexp,
    log_factorial,
    log_failure,
    log_poisson,
    log_polya,
    log_ratio,
    log_rising,
    log_sum,
)
from relaplace.support import memory
from relaplace.support.types import Shape
from relaplace.tape.numpy_api.autograd_boxes import operation
from relaplace.tape.numpy_api.special_functions import family, log_f_tail
from relaplace.tape.numpy_api.ufuncs import guarded_product
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, lift

_BYTES_PER_TERM = 80  # of the sums that make the tails of a beta-binomial


class _Count(Univariate):
    discrete = has_atom_at_zero = True
    support_text = "whole numbers from zero up"

    def outside(self, x: Any) -> Any:
        return not_counts(x)

    def _largest(self) -> Any:
        return np.inf

    def ends(self) -> tuple[Any, Any]:
        return 0.0, self._largest()

    @abstractmethod
    def _inner_tail(self, k: Any, upper: bool) -> Any:
        """The log tail at a whole number from zero up to, but not at, the largest."""

    @abstractmethod
    def _log_positive(self) -> Any:
        """log P(X > 0), which needs no incomplete function."""

    def log_tail(self, x: Any, upper: bool) -> Any:
        k = np.floor(x)
        below, above = k < 0, k >= self._largest()
        if upper and not isinstance(k, Traced) and k.ndim == 0 and k == 0:
            inner = self._log_positive()
        else:
            inner = self._inner_tail(np.where(below | above, 0.0, k), upper)
        return choose(below | above, lambda: np.where(below == upper, 0.0, -np.inf), lambda: inner)


class ByMean(_Count):
    mean: Any
    log_mean: Any

    def _expected(self) -> Any:
        return np.exp(self.log_mean) if self.mean is None else self.mean

    def _log_excess(self, x: Any) -> Any:
        """log(mean / x)."""
        return self.log_mean - np.log(x) if self.mean is None else log_ratio(self.mean, x)

    def _power_of_mean(self, x: Any) -> Any:
        """x log(mean) − log x!, where a zero count allows a zero mean."""
        if self.mean is None:
            return guarded_product(x, self.log_mean) - log_factorial(x)
        return special.xlogy(x, self.mean) - log_factorial(x)


class Poisson(ByMean):
    """The Poisson distribution, by its mean or the log of it."""

    arguments = ("mean", "log_mean")
    valid_ranges = (NONNEGATIVE,)

    def __init__(self, mean: Any = None, *, log_mean: Any = None) -> None:
        self.mean, self.log_mean = one_of("Poisson", mean=mean, log_mean=log_mean)

    def log_density(self, x: Any) -> Any:
        return choose(
            is_large(x),
            lambda: log_poisson(x, self._log_excess(x)),
            lambda: self._power_of_mean(x) - self._expected(),
        )

    def _inner_tail(self, k: Any, upper: bool) -> Any:
        return log_f_tail(k + 1, np.inf, self._log_excess(k + 1), not upper)

    def _log_positive(self) -> Any:
        return log_failure(self._log_excess(1.0))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return poisson(rng, self._expected(), shape)


class NegativeBinomial(ByMean):
    """Counts with variance mean + mean² / size. At an infinite `size` it is the Poisson."""

    arguments = ("mean", "log_mean", "size")
    valid_ranges = (NONNEGATIVE, None, POSITIVE)

    def __init__(self, mean: Any = None, size: Any = None, *, log_mean: Any = None) -> None:
        self.mean, self.log_mean = one_of("NegativeBinomial", mean=mean, log_mean=log_mean)
        if size is None:
            raise mistake("NegativeBinomial needs a size.", "Its variance is mean + mean² / size.")
        self.size = lift(size)

    def log_density(self, x: Any) -> Any:
        def small() -> Any:
            mean, size = self._expected(), self.size
            spread = operation("scaled_log1p", size, mean) + x * np.log1p(mean / size)
            return self._power_of_mean(x) + log_rising(size, x) - spread

        def large() -> Any:
            return family("log_f_density", x, self.size, self._log_excess(x)) - np.log(x)

        return choose(is_large(x), large, small)

    def _inner_tail(self, k: Any, upper: bool) -> Any:
        return log_f_tail(k + 1, self.size, self._log_excess(k + 1), not upper)

    def _log_positive(self) -> Any:
        mean, size = self._expected(), self.size
        tiny = mean < 1e-17 * np.minimum(size, 1.0)
        usual = log1mexp(-operation("scaled_log1p", size, mean))
        return np.where(tiny, self._log_excess(1.0), usual)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        size = np.minimum(self.size, 1e100)
        return poisson(rng, rng.gamma(size, self._expected() / size, shape), shape)


class _OutOfTrials(_Count):
    n: Any
    support_text = "whole numbers from zero up to n"

    def _largest(self) -> Any:
        return self.n

    def outside(self, x: Any) -> Any:
        return not_counts(x) | (snapped(x) > self.n)

    def _log_choices(self, x: Any) -> Any:
        return log_factorial(self.n) - log_factorial(x) - log_factorial(self.n - x)

    def _trials(self, n: Any) -> Any:
        n = lift(n)
        if not isinstance(n, np.ndarray | np.floating):
            return n
        n = snapped(n)
        if np.any(wrong := (n < 0) | (n == np.inf)):
            what = f"{self.name} has n = {np.asarray(n)[wrong][0]:.6g} trials."
            raise mistake(what, "Give a number from zero up, or NaN in a row that is missing.")
        return n


class Binomial(_OutOfTrials):
    """Successes in n trials, by their probability or its logit."""

    arguments = ("n", "p", "logit")
    valid_ranges = (NONNEGATIVE, PROBABILITY)

    def __init__(self, n: Any, p: Any = None, *, logit: Any = None) -> None:
        self.n = self._trials(n)
        self.p, self.logit = one_of("Binomial", p=p, logit=logit)

    def _log_odds(self) -> Any:
        return self.logit if self.p is None else special.logit(self.p)

    def log_density(self, x: Any) -> Any:
        failures, p = self.n - x, self.p

        def small() -> Any:
            if p is not None:
                outcomes = special.xlogy(x, p) + special.xlog1py(failures, -p)
            else:
                outcomes = sum(
                    np.where(count == 0, 0.0, count * special.log_expit(logit))
                    for count, logit in ((x, self.logit), (failures, -self.logit))
                )
            return outcomes + self._log_choices(x)

        def large() -> Any:
            t = self._log_odds() - log_ratio(x, failures)
            return family("log_f_density", x, failures, t) + np.log(1 / x + 1 / failures)

        many = is_large(self.n)
        if isinstance(many, Traced) or many.any():
            many = many & (x > 0) & (failures > 0)
        return choose(many, large, small)

    def _inner_tail(self, k: Any, upper: bool) -> Any:
        a, b = k + 1, self.n - k
        return log_f_tail(a, b, self._log_odds() - log_ratio(a, b), not upper)

    def _log_positive(self) -> Any:
        logit = self._log_odds()
        log_hazard = np.where(logit < -40, logit, np.log(-special.log_expit(-logit)))
        return log_failure(np.log(self.n) + log_hazard)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        n = whole_trials(self.n)
        if self.p is not None:
            return rng.binomial(n, self.p, shape)
        # The rarer outcome is drawn, since the other's probability may round to 1.
        rarer = rng.binomial(n, special.expit(-abs(self.logit)), shape)
        return np.where(self.logit > 0, n - rarer, rarer)


class BetaBinomial(_OutOfTrials):
    """Successes in n trials whose probability is Beta(a, b)."""

    arguments = ("n", "a", "b")
    valid_ranges = (NONNEGATIVE, POSITIVE, POSITIVE)

    def __init__(self, n: Any, a: Any, b: Any) -> None:
        self.n, self.a, self.b = self._trials(n), lift(a), lift(b)

    def log_density(self, x: Any) -> Any:
        a, b, failures = self.a, self.b, self.n - x

        def small() -> Any:
            binomial = self._log_choices(x) - x * np.log1p(b / a) - failures * np.log1p(a / b)
            return binomial + log_rising(a, x) + log_rising(b, failures) - log_rising(a + b, self.n)

        def large() -> Any:
            pairs = (x, failures), (a, b)
            return log_polya(*(np.stack(np.broadcast_arrays(*pair), axis=-1) for pair in pairs))

        return choose(is_large(self.n), large, small)

    def _inner_tail(self, k: Any, upper: bool) -> Any:
        if isinstance(self.n, Traced):
            raise mistake("the cdf of a BetaBinomial needs n to be data.", "Use logpdf.")
        largest = np.nanmax(self.n, initial=0.0)
        terms = (largest + 1) * np.prod(np.broadcast_shapes(self.batch_shape(), k.shape))
        memory.require(
            int(terms) * _BYTES_PER_TERM,
            f"the cdf of a BetaBinomial, which sums over every count up to n = {largest:.3g},",
            "With so many trials, x / n is all but Beta(a, b): use that.",
        )
        counts = np.arange(largest + 1)
        each = self.map_parameters(lambda value: value[..., None])
        logs = np.where(counts > each.n, -np.inf, each.log_density(counts))
        below = counts <= k[..., None]
        # The larger tail is one minus the smaller, which keeps the digits of a log near zero.
        wanted = log_sum(np.where(below != upper, logs, -np.inf))
        other = log_sum(np.where(below == upper, logs, -np.inf))
        return np.where(np.isnan(k), np.nan, np.where(other < wanted, log1mexp(other), wanted))

    def _log_positive(self) -> Any:
        return log1mexp(self.log_density(np.float64(0.0)))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.binomial(whole_trials(self.n), rng.beta(self.a, self.b, shape), shape)
