"""Surplus production in continuous time: 770 states, and 45 observations.

    d log B = (r (1 − B / K) − F − σ_B² / 2) dt + σ_B dW,    d log F = σ_F dV

A catch is the sum of F B dt over its year. The index is taken at the start of a year.
"""

from typing import Any

import numpy as np

import relaplace as rl
from relaplace import dist

STEPS, YEARS = 16, 24
DT = 1 / STEPS


def drift(log_b: Any, log_f: Any, r: Any, k: Any, sd: Any) -> Any:
    return log_b + (r * (1 - np.exp(log_b) / k) - np.exp(log_f) - sd**2 / 2) * DT


def nll(p: Any, data: dict[str, Any]) -> Any:
    r, k, (sd_b, sd_f, sd_index) = np.exp(p.log_r), np.exp(p.log_k), np.exp(p.log_sd)
    total = rl.latent(p.log_b[0], dist.Normal(p.log_k, data["first_sd"]))
    total += rl.latent(p.log_f[0], dist.Normal(-2.0, data["first_sd"]))
    expected = drift(p.log_b[:-1], p.log_f[:-1], r, k, sd_b)
    total += rl.latent(p.log_b[1:], dist.Normal(expected, sd_b * DT**0.5))
    total += rl.latent(p.log_f[1:], dist.Normal(p.log_f[:-1], sd_f * DT**0.5))
    caught = np.exp(p.log_b + p.log_f)[:-1].reshape(-1, STEPS).sum(axis=1) * DT
    total += rl.observe("catch", data["catch"], dist.Normal(np.log(caught), 0.05))
    seen = p.log_q + p.log_b[:-1:STEPS]
    rl.report(biomass=np.exp(p.log_b[::STEPS]))
    return total + rl.observe("index", data["index"], dist.Normal(seen, sd_index))


def simulate(seed: int = 3, first_sd: float = 2.0) -> dict[str, Any]:
    """With many seeds, such as 0, the estimate of σ_B is zero. With this one it is not."""
    rng, n = np.random.RandomState(seed), STEPS * YEARS + 1
    trend = np.log(np.interp(np.arange(n) * DT, [0, 9, 14, 24], [0.08, 0.55, 0.5, 0.12]))
    log_f, log_b = trend + np.cumsum(0.08 * DT**0.5 * rng.randn(n)), np.full(n, np.log(180.0))
    for t in range(n - 1):
        log_b[t + 1] = drift(log_b[t], log_f[t], 0.6, 200.0, 0.1) + 0.1 * DT**0.5 * rng.randn()
    caught = np.exp(log_b + log_f)[:-1].reshape(-1, STEPS).sum(axis=1) * DT
    catch = np.log(caught) + 0.05 * rng.randn(YEARS)
    index = np.log(0.3) + log_b[:-1:STEPS] + 0.1 * rng.randn(YEARS)
    index[[0, 7, 16]] = np.nan
    return {"catch": catch, "index": index, "first_sd": first_sd}


def times(data: dict[str, Any]) -> dict[str, Any]:
    """A catch is known at the end of its year."""
    years = np.arange(len(data["catch"]))
    return {"catch": years + 0.99, "index": years}


def build(data: dict[str, Any]) -> rl.Model:
    n = STEPS * len(data["catch"]) + 1
    start = {"log_r": -0.7, "log_k": 5.3, "log_q": -1.0, "log_sd": np.full(3, -1.6)}
    start |= {"log_b": np.full(n, 4.6), "log_f": np.full(n, -1.4)}
    return rl.Model(nll, start, data, random=["log_b", "log_f"])
