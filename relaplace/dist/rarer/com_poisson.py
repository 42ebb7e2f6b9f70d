"""Counts that may vary less than a Poisson's, or more."""

from typing import Any

import numpy as np

from relaplace.dist.counts import as_counts
from relaplace.dist.discrete import ByMean
from relaplace.dist.family import NONNEGATIVE, POSITIVE, Generator, one_of
from relaplace.dist.formulas import log1mexp, log_factorial
from relaplace.support.types import Shape
from relaplace.tape.numpy_api.special_functions import family
from relaplace.tape.numpy_api.ufuncs import guarded_product
from relaplace.tape.scalar.families.com_poisson import PART
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import lift


class COMPoisson(ByMean):
    """The Conway–Maxwell–Poisson distribution, in proportion to λˣ / (x!)^nu, by its mean.

    Its variance is about mean / nu. At nu = 1 it is the Poisson, and near 0 the geometric.
    """

    arguments = ("mean", "log_mean", "nu")
    valid_ranges = (NONNEGATIVE, None, POSITIVE)

    def __init__(self, mean: Any = None, nu: Any = None, *, log_mean: Any = None) -> None:
        self.mean, self.log_mean = one_of("COMPoisson", mean=mean, log_mean=log_mean)
        if nu is None:
            raise mistake("COMPoisson needs a nu.", "Its variance is about mean / nu.")
        self.nu = lift(nu)

    def _log_rate(self) -> Any:
        return family("com_rate", self._log_excess(1.0), self.nu)

    def _log_sum(self, log_rate: Any, part: Any = 0.0) -> Any:
        return family("com_cumulant", PART * part, log_rate, self.nu)

    def log_density(self, x: Any) -> Any:
        log_rate = self._log_rate()
        return guarded_product(x, log_rate) - self.nu * log_factorial(x) - self._log_sum(log_rate)

    def _inner_tail(self, k: Any, upper: bool) -> Any:
        """The tail away from the mean is summed, and the other is what that leaves."""
        log_rate, is_upper = self._log_rate(), k + 1 > self._expected()
        outer = self._log_sum(log_rate, 2 * np.minimum(k, 1e12) + 1 + is_upper) - self._log_sum(
            log_rate
        )
        return np.where(is_upper == upper, outer, log1mexp(outer))

    def _log_positive(self) -> Any:
        return self._inner_tail(np.float64(0.0), True)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        with np.errstate(all="ignore"):
            return as_counts(self.quantile(np.log(rng.random(shape))))
