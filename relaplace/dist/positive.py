"""Distributions of one number from zero up."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from relaplace.dist.continuous import Normal
from relaplace.dist.counts import poisson
from relaplace.dist.family import NONNEGATIVE, POSITIVE, Bounds, Generator, Univariate, one_of
from relaplace.dist.formulas import choose, gap, log1mexp, log_failure, log_gamma, log_ratio
from relaplace.support.types import Shape
from relaplace.tape.numpy_api.products import is_fixed_only
from relaplace.tape.numpy_api.special_functions import f_quantile, family, log_f_tail
from relaplace.tape.tracing.traced import lift, tape_of

_POWERS = Bounds(np.nextafter(1.0, 2.0), 2.0, "above 1, and at most 2")


class Positive(Univariate):
    support_text = "positive numbers"

    def ends(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def outside(self, x: Any) -> Any:
        return (x < 0) | (x == np.inf)

    def unobservable(self, x: Any) -> Any:
        return (x <= 0) | (x == np.inf)


def _clipped(x: Any) -> Any:
    return np.where(x <= 0, 0.0, x)


class LogNormal(Positive):
    """log x is normal. The density is that of x itself, with its factor 1 / x."""

    arguments = ("meanlog", "sdlog")
    valid_ranges = (None, POSITIVE)
    outside = Positive.unobservable

    def __init__(self, meanlog: Any, sdlog: Any) -> None:
        self.meanlog, self.sdlog = lift(meanlog), lift(sdlog)

    def log_density(self, x: Any) -> Any:
        log_x = np.log(x)
        return Normal(self.meanlog, self.sdlog).log_density(log_x) - log_x

    def log_tail(self, x: Any, upper: bool) -> Any:
        inside = Normal(self.meanlog, self.sdlog).log_tail(np.log(x), upper)
        return np.where(x <= 0, 0.0 if upper else -np.inf, inside)

    def quantile(self, log_p: Any) -> Any:
        return np.exp(self.meanlog + self.sdlog * special.ndtri_exp(log_p))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.lognormal(self.meanlog, self.sdlog, shape)


class Gamma(Positive):
    """The gamma distribution. Its second argument is always named: `rate` or `scale`."""

    arguments = ("shape", "rate")
    valid_ranges = (POSITIVE, POSITIVE)

    def __init__(self, shape: Any, *, rate: Any = None, scale: Any = None) -> None:
        rate, scale = one_of("Gamma", rate=rate, scale=scale)
        self.shape, self.rate = lift(shape), 1 / scale if rate is None else rate

    def log_density(self, x: Any) -> Any:
        shape, rate = self.shape, self.rate
        return choose(
            x == 0,
            lambda: special.xlogy(shape - 1, x) + np.log(rate),
            lambda: log_gamma(x, shape, shape / rate) - np.log(x),
        )

    def log_tail(self, x: Any, upper: bool) -> Any:
        t = log_ratio(_clipped(x), self.shape / self.rate)
        return log_f_tail(self.shape, np.inf, t, upper)

    def quantile(self, log_p: Any) -> Any:
        return self.shape / self.rate * np.exp(f_quantile(self.shape, np.inf, log_p))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.gamma(self.shape, 1 / self.rate, shape)


class InverseGamma(Positive):
    """1 / x is gamma, with rate `scale`."""

    arguments = ("shape", "scale")
    valid_ranges = (POSITIVE, POSITIVE)
    outside = Positive.unobservable

    def __init__(self, shape: Any, scale: Any) -> None:
        self.shape, self.scale = lift(shape), lift(scale)

    def log_density(self, x: Any) -> Any:
        shape, scale = self.shape, self.scale
        return log_gamma(scale / x, shape, shape) - np.log(x)

    def log_tail(self, x: Any, upper: bool) -> Any:
        t = log_ratio(self.scale / self.shape, _clipped(x))
        return log_f_tail(self.shape, np.inf, t, not upper)

    def quantile(self, log_p: Any) -> Any:
        return self.scale / self.shape * np.exp(-f_quantile(self.shape, np.inf, log_p, upper=True))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return self.scale / rng.gamma(self.shape, 1.0, shape)


class _ByHazard(Positive):
    """A lifetime, whose cumulative hazard gives both tails."""

    @abstractmethod
    def _hazard(self, x: Any) -> Any: ...

    @abstractmethod
    def _log_hazard(self, x: Any) -> Any: ...

    def tail(self, x: Any, upper: bool) -> Any:
        hazard = self._hazard(_clipped(x))
        return np.exp(-hazard) if upper else -np.expm1(-hazard)

    def log_tail(self, x: Any, upper: bool) -> Any:
        x = _clipped(x)
        return -self._hazard(x) if upper else log_failure(self._log_hazard(x))


class Exponential(_ByHazard):
    """The exponential distribution, whose mean is 1 / rate."""

    arguments = ("rate",)
    valid_ranges = (POSITIVE,)
    support_text = "numbers from zero up"
    unobservable = Positive.outside

    def __init__(self, rate: Any) -> None:
        self.rate = lift(rate)

    def log_density(self, x: Any) -> Any:
        return np.log(self.rate) - self.rate * x

    def _hazard(self, x: Any) -> Any:
        return self.rate * x

    def _log_hazard(self, x: Any) -> Any:
        return log_ratio(x, 1 / self.rate)

    def quantile(self, log_p: Any) -> Any:
        return -log1mexp(log_p) / self.rate

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.exponential(1 / self.rate, shape)


class Weibull(_ByHazard):
    """P(X > x) = exp(−(x / scale)^shape)."""

    arguments = ("shape", "scale")
    valid_ranges = (POSITIVE, POSITIVE)

    def __init__(self, shape: Any, scale: Any) -> None:
        self.shape, self.scale = lift(shape), lift(scale)

    def log_density(self, x: Any) -> Any:
        return choose(
            x == 0,
            lambda: special.xlogy(self.shape - 1, x) - np.log(self.scale),
            lambda: np.log(self.shape) - np.log(x) - 1 - gap(self._log_hazard(x)),
        )

    def _hazard(self, x: Any) -> Any:
        # The third derivative of a power of a tiny ratio overflows, and that of its log does not.
        if tape_of(self.scale):
            return np.exp(self._log_hazard(x))
        return (x / self.scale) ** self.shape

    def _log_hazard(self, x: Any) -> Any:
        return self.shape * log_ratio(x, self.scale)

    def quantile(self, log_p: Any) -> Any:
        return self.scale * (-log1mexp(log_p)) ** (1 / self.shape)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return self.scale * rng.weibull(self.shape, shape)


class Tweedie(Positive):
    """A Poisson number of gammas: variance dispersion · mean^power, with 1 < power ≤ 2.

    At a power of 2 it is the gamma distribution.
    """

    arguments = ("mean", "dispersion", "power")
    valid_ranges = (NONNEGATIVE, POSITIVE, _POWERS)
    support_text = "numbers from zero up"
    unobservable = Positive.outside
    has_atom_at_zero = True

    def __init__(self, mean: Any, dispersion: Any, power: Any) -> None:
        self.mean, self.dispersion, self.power = lift(mean), lift(dispersion), lift(power)

    def _log_zero(self) -> Any:
        """log P(X = 0), which is minus the mean number of gammas."""
        rest = 2 - self.power
        return -(self.mean**rest) / (self.dispersion * rest)

    def _standard(self, x: Any) -> tuple[Any, Any]:
        """The g and u of the kernels in `families/tweedie.py`."""
        return (2 - self.power) * np.log(x) - np.log(self.dispersion), log_ratio(self.mean, x)

    def _deviance(self, u: Any) -> Any:
        """The formula runs in vectors, but near a power of 2 has only one derivative in that."""
        if not is_fixed_only(self.power):
            return family("tweedie_deviance", u, self.power)
        rest, excess = 2 - self.power + 1e-60, self.power - 1
        return gap(rest * u) / rest + gap(-excess * u) / excess

    def log_density(self, x: Any) -> Any:
        def positive() -> Any:
            y = np.where(x <= 0, 1.0, x)
            g, u = self._standard(y)
            fall = np.exp(g) * self._deviance(u)
            return family("log_tweedie_peak", g, self.power) - fall - np.log(y)

        return choose(x == 0, self._log_zero, positive)

    def log_tail(self, x: Any, upper: bool) -> Any:
        at_zero = log1mexp(self._log_zero()) if upper else self._log_zero()
        g, u = self._standard(x)
        positive = family(f"log_tweedie_{'upper' if upper else 'lower'}", g, self.power, u)
        inside = np.where((x == 0) | (self.mean == 0), at_zero, positive)
        ends = np.where((x < 0) == upper, 0.0, -np.inf)
        return choose((x < 0) | (x == np.inf), lambda: ends, lambda: inside)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        below, above = self.power - 1, np.maximum(2 - self.power, 1e-30)
        count = poisson(rng, self.mean**above / (self.dispersion * above), shape)
        return rng.gamma(count * above / below, self.mean**below * self.dispersion * below, shape)
