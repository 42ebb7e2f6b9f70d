"""Distributions of one number from zero up."""

from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from relaplace.dist.base import Generator, Shape, Univariate, guard, one_of
from relaplace.dist.continuous import Normal
from relaplace.tape.traced import lift
from relaplace.tape.ufuncs import operation


class _Positive(Univariate):
    _support = "positive numbers"

    def _range(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _outside(self, x: Any) -> Any:
        return x < 0

    def _unobservable(self, x: Any) -> Any:
        return x <= 0


def _clipped(x: Any) -> Any:
    return np.where(x <= 0, 0.0, x)


def _gamma_tail(shape: Any, x: Any, upper: bool) -> Any:
    return (special.gammaincc if upper else special.gammainc)(shape, x)


class LogNormal(_Positive):
    """log x is normal. The density is that of x itself, with its factor 1 / x."""

    _arguments = ("meanlog", "sdlog")
    _outside = _Positive._unobservable

    def __init__(self, meanlog: Any, sdlog: Any) -> None:
        self.meanlog, self.sdlog = lift(meanlog), lift(sdlog)

    def _log_density(self, x: Any) -> Any:
        log_x = np.log(x)
        return Normal(self.meanlog, self.sdlog)._log_density(log_x) - log_x

    def _tail(self, x: Any, upper: bool) -> Any:
        return np.exp(self._log_tail(x, upper))

    def _log_tail(self, x: Any, upper: bool) -> Any:
        inside = Normal(self.meanlog, self.sdlog)._log_tail(np.log(x), upper)
        return np.where(x <= 0, 0.0 if upper else -np.inf, inside)

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.lognormal(self.meanlog, self.sdlog, shape)


class Gamma(_Positive):
    """The gamma distribution. Its second argument is always named: `rate` or `scale`."""

    _arguments = ("shape", "rate")

    def __init__(self, shape: Any, *, rate: Any = None, scale: Any = None) -> None:
        rate, scale = one_of("Gamma", rate=rate, scale=scale)
        self.shape, self.rate = lift(shape), 1 / scale if rate is None else rate

    def _log_density(self, x: Any) -> Any:
        shape, rate = self.shape, self.rate
        constant = shape * np.log(rate) - special.gammaln(shape) + guard(shape)
        return constant + special.xlogy(shape - 1, x) - rate * x

    def _tail(self, x: Any, upper: bool) -> Any:
        return _gamma_tail(self.shape, np.where(x <= 0, 0.0, self.rate * x), upper)

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.gamma(self.shape, 1 / self.rate, shape)


class InverseGamma(_Positive):
    """1 / x is gamma, with rate `scale`."""

    _arguments = ("shape", "scale")
    _outside = _Positive._unobservable

    def __init__(self, shape: Any, scale: Any) -> None:
        self.shape, self.scale = lift(shape), lift(scale)

    def _log_density(self, x: Any) -> Any:
        shape, scale = self.shape, self.scale
        constant = shape * np.log(scale) - special.gammaln(shape) + guard(shape)
        return constant - (shape + 1) * np.log(x) - scale / x

    def _tail(self, x: Any, upper: bool) -> Any:
        return _gamma_tail(self.shape, np.where(x <= 0, np.inf, self.scale / x), not upper)

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return self.scale / rng.gamma(self.shape, 1.0, shape)


class _ByHazard(_Positive):
    """A lifetime, whose cumulative hazard gives both tails."""

    @abstractmethod
    def _hazard(self, x: Any) -> Any: ...

    def _tail(self, x: Any, upper: bool) -> Any:
        hazard = self._hazard(_clipped(x))
        return np.exp(-hazard) if upper else -np.expm1(-hazard)

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return -self._hazard(_clipped(x)) if upper else super()._log_tail(x, upper)


class Exponential(_ByHazard):
    """The exponential distribution, whose mean is 1 / rate."""

    _arguments = ("rate",)
    _support = "numbers from zero up"
    _unobservable = _Positive._outside

    def __init__(self, rate: Any) -> None:
        self.rate = lift(rate)

    def _log_density(self, x: Any) -> Any:
        return np.log(self.rate) - self.rate * x

    def _hazard(self, x: Any) -> Any:
        return self.rate * x + guard(self.rate)

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.exponential(1 / self.rate, shape)


class Weibull(_ByHazard):
    """P(X > x) = exp(−(x / scale)^shape)."""

    _arguments = ("shape", "scale")

    def __init__(self, shape: Any, scale: Any) -> None:
        self.shape, self.scale = lift(shape), lift(scale)

    def _log_density(self, x: Any) -> Any:
        constant = np.log(self.shape) - self.shape * np.log(self.scale)
        return constant + special.xlogy(self.shape - 1, x) - (x / self.scale) ** self.shape

    def _hazard(self, x: Any) -> Any:
        return (x / self.scale) ** self.shape + guard(self.shape, self.scale)

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return self.scale * rng.weibull(self.shape, shape)


class Tweedie(_Positive):
    """A Poisson number of gammas: variance dispersion · mean^power, with 1 < power < 2."""

    _arguments = ("mean", "dispersion", "power")
    _support = "numbers from zero up"
    _unobservable = _Positive._outside
    _has_atom_at_zero = True

    def __init__(self, mean: Any, dispersion: Any, power: Any) -> None:
        self.mean, self.dispersion, self.power = lift(mean), lift(dispersion), lift(power)

    def _compound(self) -> tuple[Any, Any, Any]:
        """The mean number of gammas, and the shape and rate of each."""
        below, above = self.power - 1, 2 - self.power
        count = self.mean**above / (self.dispersion * above) + guard(below, above, self.dispersion)
        return count, above / below, self.mean**-below / (self.dispersion * below)

    def _log_density(self, x: Any) -> Any:
        count, shape, rate = self._compound()
        log_x, log_dispersion = np.log(np.where(x == 0, 1.0, x)), np.log(self.dispersion)
        # s = log(count · (rate x)^shape), from which the mean cancels.
        s = shape * (log_x - log_dispersion - np.log(self.power - 1))
        series = operation("log_wright", s - log_dispersion - np.log(2 - self.power), shape, 0.0)
        return np.where(x == 0, 0.0, series - log_x - rate * x) - count

    def _tail(self, x: Any, upper: bool) -> Any:
        count, shape, rate = (np.asarray(each, float) for each in self._compound())
        reach = 9 * np.sqrt(count) + 25
        first, total = np.maximum(np.floor(count - reach), 1.0), np.exp(-count) * (not upper)
        for k in range(int(2 * np.nanmax(reach, initial=0.0))):
            j = first + k
            weight = np.exp(special.xlogy(j, count) - count - special.gammaln(j + 1))
            total = total + weight * _gamma_tail(j * shape, np.where(x <= 0, 0.0, rate * x), upper)
        return np.where(x < 0, float(upper), np.minimum(total, 1.0))

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        count, each, rate = self._compound()
        return rng.gamma(each * rng.poisson(count, shape), 1 / rate, shape)
