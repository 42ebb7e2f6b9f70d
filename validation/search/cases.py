"""One simulated data set for each seed.

RandomState is used because its stream is frozen, so the stored answers hold in every release.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

STRUCTURES = ("intercepts", "slopes", "crossed", "nested", "ar1")
FAMILIES = ("poisson", "binomial", "nbinom2", "gamma", "tweedie")


class Case(NamedTuple):
    structure: str
    family: str
    y: Any  # in standard units
    time: Any  # whole numbers from zero
    group: Any
    other: Any  # the second grouping, of crossed or nested effects
    degree: int  # of the polynomial in time
    reml: bool
    scaled: bool  # whether the random effects are written as sd × standard normal
    unit: float  # the user's response is unit × y
    origin: float  # and their covariate is origin + time

    @property
    def standard_time(self) -> Any:
        return (self.time - self.time.mean()) / self.time.std()

    def __str__(self) -> str:
        words = [self.family, self.structure, f"n={len(self.y)}", f"unit={self.unit:.0e}"]
        words += [f"degree={self.degree}", f"origin={self.origin:g}"]
        return " ".join(words + ["REML"] * self.reml + ["scaled"] * self.scaled)


def case(seed: int) -> Case:
    """Three in five are Gaussian. Each variance is truly zero in one case of four."""
    rng = np.random.RandomState(seed)
    structure = STRUCTURES[seed % 5]
    family = "gaussian" if seed // 5 % 5 < 3 else FAMILIES[rng.randint(5)]
    groups, times = rng.choice([5, 8, 15, 25]), rng.choice([4, 6, 8])
    if structure == "ar1":
        groups, times = [(1, 40), (1, 80), (4, 20), (10, 10)][rng.randint(4)]
    group, time = np.divmod(np.arange(groups * times), times)
    other = rng.permutation(time) if structure == "crossed" else 2 * group + time % 2
    z = (time - time.mean()) / time.std()

    sds = rng.choice([0.0, 0.3, 0.6, 1.2], 2) * (1.0 if family == "gaussian" else 0.7)
    first, second = rng.randn(2, len(time))
    effects = sds[0] * first[group]
    if structure == "slopes":
        rho = rng.uniform(-0.9, 0.9)
        effects += 0.6 * sds[1] * (rho * first + np.sqrt(1 - rho**2) * second)[group] * z
    elif structure == "ar1":
        phi, series = rng.uniform(0.3, 0.95), first.reshape(groups, times)
        for t in range(1, times):
            series[:, t] = phi * series[:, t - 1] + np.sqrt(1 - phi**2) * series[:, t]
        effects = sds[0] * series.ravel()
    elif structure != "intercepts":
        effects += sds[1] * second[other]

    degree = rng.choice([1, 1, 2, 3]) if times > 4 else 1
    y = _response(rng, family, effects + 0.3 * z - 0.1 * (degree > 1) * z**2)
    has_units = family in ("gaussian", "gamma", "tweedie") and rng.rand() < 0.6
    unit = 10.0 ** rng.randint(-9, 10) if has_units else 1.0
    reml = family == "gaussian" and rng.rand() < 0.3
    origin = float(rng.choice([0, 1990]))
    return Case(
        structure, family, y, time, group, other, degree, reml, rng.rand() < 0.2, unit, origin
    )


def _response(rng: np.random.RandomState, family: str, eta: Any) -> Any:
    mean = np.exp(1 + eta)
    if family == "gaussian":
        return rng.choice([0, 5, 100]) + eta + rng.choice([0.3, 1.0]) * rng.randn(len(eta))
    if family == "binomial":
        return rng.binomial(5, special.expit(eta))
    if family == "gamma":
        return rng.gamma(4, mean / 4)
    if family == "tweedie":
        return rng.gamma(rng.poisson(np.sqrt(mean) / 0.75), 0.75 * np.sqrt(mean))
    return rng.poisson(mean * (rng.gamma(3, 1 / 3, len(eta)) if family == "nbinom2" else 1))
