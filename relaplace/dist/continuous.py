"""Distributions of one real number, on the whole line or between 0 and 1."""

import math
from typing import Any

import numpy as np
from scipy import special

from relaplace.dist.base import Generator, Shape, Univariate, guard, log_rising
from relaplace.tape.traced import lift

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _score(x: Any, loc: Any, scale: Any, upper: bool) -> Any:
    """For a symmetric distribution, the point whose lower tail is the one wanted."""
    return (loc - x if upper else x - loc) / scale + guard(scale)


class Normal(Univariate):
    """The normal distribution, by its standard deviation."""

    _arguments = ("mean", "sd")

    def __init__(self, mean: Any, sd: Any) -> None:
        self.mean, self.sd = lift(mean), lift(sd)

    def _log_density(self, x: Any) -> Any:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - (np.log(self.sd) + LOG_ROOT_TWO_PI)

    def _tail(self, x: Any, upper: bool) -> Any:
        return special.ndtr(_score(x, self.mean, self.sd, upper))

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return special.log_ndtr(_score(x, self.mean, self.sd, upper))

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.normal(self.mean, self.sd, shape)


class StudentT(Univariate):
    """loc + scale · t, where t has `df` degrees of freedom."""

    _arguments = ("df", "loc", "scale")

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self.df, self.loc, self.scale = lift(df), lift(loc), lift(scale)

    def _log_peak(self) -> Any:
        return log_rising(self.df / 2, 0.5) - LOG_ROOT_TWO_PI

    def _log_density(self, x: Any) -> Any:
        spread = np.log1p(((x - self.loc) / self.scale) ** 2 / self.df)
        return self._log_peak() - np.log(self.scale) - 0.5 * (self.df + 1) * spread

    def _tail(self, x: Any, upper: bool) -> Any:
        t = _score(x, self.loc, self.scale, upper)
        df, square = self.df, t * t
        near = special.betaincc(0.5, df / 2, square / (df + square))
        beyond = 0.5 * np.where(square < df, near, special.betainc(df / 2, 0.5, df / (df + square)))
        # The forms above pass through √(t²), which has no slope at zero.
        centre = 0.5 + np.exp(self._log_peak()) * t * (1 - square * (df + 1) / (6 * df))
        sides = np.where(t < 0, beyond, 1 - beyond)
        return np.where(square < 1e-8 * np.minimum(df, 1.0), centre, sides)

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return self.loc + self.scale * rng.standard_t(self.df, shape)


class Logistic(Univariate):
    """The logistic distribution."""

    _arguments = ("loc", "scale")

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = lift(loc), lift(scale)

    def _log_density(self, x: Any) -> Any:
        z = (x - self.loc) / self.scale
        return special.log_expit(z) + special.log_expit(-z) - np.log(self.scale)

    def _tail(self, x: Any, upper: bool) -> Any:
        return special.expit(_score(x, self.loc, self.scale, upper))

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return special.log_expit(_score(x, self.loc, self.scale, upper))

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.logistic(self.loc, self.scale, shape)


class Beta(Univariate):
    """The beta distribution, whose mean is a / (a + b)."""

    _arguments = ("a", "b")
    _support = "numbers strictly between 0 and 1"

    def __init__(self, a: Any, b: Any) -> None:
        self.a, self.b = lift(a), lift(b)

    def _range(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _outside(self, x: Any) -> Any:
        return (x < 0) | (x > 1)

    def _unobservable(self, x: Any) -> Any:
        return (x <= 0) | (x >= 1)

    def _log_density(self, x: Any) -> Any:
        a, b = self.a, self.b
        constant = guard(a, b) - special.betaln(a, b)
        return special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) + constant

    def _tail(self, x: Any, upper: bool) -> Any:
        return (special.betaincc if upper else special.betainc)(self.a, self.b, np.clip(x, 0, 1))

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.beta(self.a, self.b, shape)
