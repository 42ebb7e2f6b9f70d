"""A state-space catch-at-age model: 7 ages over 44 years, and 493 observations.

Recruitment and F are random walks on the log scale, those of F correlated across ages. Survival has
process error. Catches follow Baranov's equation, and a survey sees five ages in the last 37 years.
"""

from typing import Any

import numpy as np

import relaplace as rl
from relaplace import dist

AGES, SURVEYED, YEARS, M = 7, 5, 44, 0.2
FISHED = [0, 1, 2, 3, 4, 5, 5]  # the two oldest share their F
WEIGHT = np.array([0.0, 0.2, 1.2, 3.0, 5.2, 7.4, 9.5])  # of the mature fish


def survivors(log_n: Any, z: Any) -> Any:
    """Next year's log numbers, but for the recruits. The last age is a plus group."""
    left = log_n - z
    plus = np.logaddexp(left[..., -2:-1], left[..., -1:])
    return np.concatenate([left[..., :-2], plus], axis=-1)


def log_catch(log_n: Any, f: Any) -> Any:
    return log_n + np.log(f / (f + M) * (1 - np.exp(-f - M)))


def nll(p: Any, data: dict[str, Any]) -> Any:
    sd_f, sd_recruits, sd_survival, sd_catch, sd_survey = np.exp(p.log_sd)
    f, rho = np.exp(p.log_f)[:, FISHED], np.tanh(p.atanh_rho)
    cov = sd_f**2 * (rho + (1 - rho) * np.eye(AGES - 1))
    total = rl.latent(p.log_f[0], dist.Normal(-1.0, 2.0))
    total += rl.latent(p.log_n[0], dist.Normal(10.0, 5.0))
    total += rl.latent(p.log_f[1:], dist.MultivariateNormal(p.log_f[:-1], cov))
    total += rl.latent(p.log_n[1:, 0], dist.Normal(p.log_n[:-1, 0], sd_recruits))
    total += rl.latent(p.log_n[1:, 1:], dist.Normal(survivors(p.log_n, f + M)[:-1], sd_survival))
    total += rl.observe("catch", data["catch"], dist.Normal(log_catch(p.log_n, f), sd_catch))
    seen = p.log_q + (p.log_n - 0.25 * (f + M))[:, :SURVEYED]
    rl.report(ssb=np.exp(p.log_n) @ WEIGHT, fbar=f[:, 1:4].mean(axis=1))
    return total + rl.observe("survey", data["survey"], dist.Normal(seen, sd_survey))


def simulate(seed: int = 0) -> dict[str, Any]:
    rng = np.random.RandomState(seed)
    steps = 0.1 * (0.8**0.5 * rng.randn(YEARS, 1) + 0.2**0.5 * rng.randn(YEARS, AGES - 1))
    f = (np.exp(np.cumsum(steps, axis=0)) * [0.1, 0.35, 0.55, 0.6, 0.6, 0.55])[:, FISHED]
    log_n = np.tile(12.5 - 0.7 * np.arange(AGES), (YEARS, 1))
    for t in range(YEARS - 1):
        log_n[t + 1, 0] = log_n[t, 0] + 0.4 * rng.randn()
        log_n[t + 1, 1:] = survivors(log_n[t], f[t] + M) + 0.12 * rng.randn(AGES - 1)
    catch = log_catch(log_n, f) + 0.15 * rng.randn(YEARS, AGES)
    survey = (log_n - 0.25 * (f + M))[:, :SURVEYED] - 6.0 + 0.25 * rng.randn(YEARS, SURVEYED)
    survey[:7] = np.nan
    return {"catch": catch, "survey": survey}


def times(data: dict[str, Any]) -> dict[str, Any]:
    years = np.arange(len(data["catch"]))[:, None]
    return {"catch": years + 0.99, "survey": years + 0.25}


def build(data: dict[str, Any], peel: int = 0) -> rl.Model:
    n = len(data["catch"]) - peel
    years, ages = range(1980, 1980 + n), range(1, AGES + 1)
    start = {"log_q": np.full(SURVEYED, -5.0), "log_sd": np.full(5, -1.0), "atanh_rho": 0.5}
    start |= {"log_n": np.full((n, AGES), 10.0), "log_f": np.full((n, AGES - 1), -1.0)}
    labels = {"log_n": [years, ages], "log_f": [years, ages[:-1]], "ssb": years, "fbar": years}
    data = {name: values[:n] for name, values in data.items()}
    return rl.Model(nll, start, data, random=["log_n", "log_f"], labels=labels)
