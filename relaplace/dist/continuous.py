"""Distributions of one real number, on the whole line or between 0 and 1."""

from typing import Any

import numpy as np
from scipy import special

from relaplace.dist.family import POSITIVE, Generator, Univariate
from relaplace.dist.formulas import LOG_ROOT_TWO_PI as LOG_ROOT_TWO_PI
from relaplace.dist.formulas import choose, gap, log1mexp, log_peak, log_rising
from relaplace.support.types import Shape
from relaplace.tape.numpy_api.autograd_boxes import operation
from relaplace.tape.numpy_api.special_functions import beta_quantile, log_beta_tail, log_f_tail
from relaplace.tape.tracing.traced import Traced, lift


def _score(x: Any, loc: Any, scale: Any, upper: bool) -> Any:
    """For a symmetric distribution, the point whose lower tail is the one wanted."""
    return (loc - x if upper else x - loc) / scale


class Normal(Univariate):
    """The normal distribution, by its standard deviation."""

    arguments = ("mean", "sd")
    valid_ranges = (None, POSITIVE)
    guards_itself = True

    def __init__(self, mean: Any, sd: Any) -> None:
        self.mean = mean if type(mean) is Traced else lift(mean)  # A loop makes many.
        self.sd = sd if type(sd) is Traced else lift(sd)

    def log_density(self, x: Any) -> Any:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - (np.log(self.sd) + LOG_ROOT_TWO_PI)

    def tail(self, x: Any, upper: bool) -> Any:
        return special.ndtr(_score(x, self.mean, self.sd, upper))

    def log_tail(self, x: Any, upper: bool) -> Any:
        return special.log_ndtr(_score(x, self.mean, self.sd, upper))

    def quantile(self, log_p: Any) -> Any:
        return self.mean + self.sd * special.ndtri_exp(log_p)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.normal(self.mean, self.sd, shape)


class StudentT(Univariate):
    """loc + scale · t, where t has `df` degrees of freedom."""

    arguments = ("df", "loc", "scale")
    valid_ranges = (POSITIVE, None, POSITIVE)

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self.df, self.loc, self.scale = lift(df), lift(loc), lift(scale)

    def _log_peak(self) -> Any:
        return log_rising(self.df / 2, 0.5) - LOG_ROOT_TWO_PI

    def log_density(self, x: Any) -> Any:
        df, z = self.df, (x - self.loc) / self.scale
        square = z * z
        # Data may be so far out that the square overflows.
        spread = (1 + 1 / df) * operation("scaled_log1p", df, square)
        if not isinstance(x, Traced) and np.any(abs(x) > 1e100):
            far = (df + 1) * np.logaddexp(0.0, 2 * np.log(abs(z)) - np.log(df))
            spread = np.where(square / df < 1e200, spread, np.where(df < np.inf, far, square))
        return self._log_peak() - np.log(self.scale) - 0.5 * spread

    def log_tail(self, x: Any, upper: bool) -> Any:
        df, t = self.df, _score(x, self.loc, self.scale, upper)
        beyond = log_f_tail(0.5, df / 2, 2 * np.log(abs(t)), upper=True) - np.log(2)
        # That passes through log |t|, which has no slope at zero. There the density is a series.
        square, series = t * t, 1.0
        for k in (3, 2, 1, 0):
            ratio = (2 * k + 1) / ((2 * k + 3) * (k + 1)) * (0.5 + (k + 0.5) / df)
            series = 1 - ratio * square * series
        centre = np.log(0.5 + np.exp(self._log_peak()) * t * series)
        sides = np.where(t < 0, beyond, log1mexp(beyond))
        return np.where(square < 1e-4 * np.minimum(df, 1.0), centre, sides)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return self.loc + self.scale * rng.standard_t(np.minimum(self.df, 1e40), shape)


class Logistic(Univariate):
    """The logistic distribution."""

    arguments = ("loc", "scale")
    valid_ranges = (None, POSITIVE)

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = lift(loc), lift(scale)

    def log_density(self, x: Any) -> Any:
        z = (x - self.loc) / self.scale
        return special.log_expit(z) + special.log_expit(-z) - np.log(self.scale)

    def tail(self, x: Any, upper: bool) -> Any:
        return special.expit(_score(x, self.loc, self.scale, upper))

    def log_tail(self, x: Any, upper: bool) -> Any:
        return special.log_expit(_score(x, self.loc, self.scale, upper))

    def quantile(self, log_p: Any) -> Any:
        return self.loc + self.scale * (log_p - log1mexp(log_p))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.logistic(self.loc, self.scale, shape)


class Beta(Univariate):
    """The beta distribution, whose mean is a / (a + b)."""

    arguments = ("a", "b")
    valid_ranges = (POSITIVE, POSITIVE)
    support_text = "numbers strictly between 0 and 1"

    def __init__(self, a: Any, b: Any) -> None:
        self.a, self.b = lift(a), lift(b)

    def ends(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def outside(self, x: Any) -> Any:
        return (x < 0) | (x > 1)

    def unobservable(self, x: Any) -> Any:
        return (x <= 0) | (x >= 1)

    def log_density(self, x: Any) -> Any:
        a, b = self.a, self.b

        def inside() -> Any:
            fall = a * gap(np.log(x) + np.log1p(b / a)) + b * gap(np.log1p(-x) + np.log1p(a / b))
            return log_peak(a) + log_peak(b) - log_peak(a + b) - fall - (np.log(x) + np.log1p(-x))

        def edge() -> Any:
            return special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)

        return choose((x == 0) | (x == 1), edge, inside)

    def log_tail(self, x: Any, upper: bool) -> Any:
        return log_beta_tail(self.a, self.b, np.clip(x, 0, 1), upper)

    def quantile(self, log_p: Any) -> Any:
        return beta_quantile(self.a, self.b, log_p)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.beta(self.a, self.b, shape)
