"""A random walk seen with noise, and its Kalman filter."""

from typing import Any

import numpy as np

import relaplace as rl
from relaplace import dist

FIRST_SD = 10.0


def nll(p: Any, y: Any) -> Any:
    total = rl.latent(p.x[0], dist.Normal(0.0, FIRST_SD))
    total += rl.latent(p.x[1:], dist.Normal(p.x[:-1], np.exp(p.log_sd[0])))
    return total + rl.observe("y", y, dist.Normal(p.x, np.exp(p.log_sd[1])))


def simulate(n: int = 20_000) -> Any:
    rng = np.random.default_rng(0)
    return np.cumsum(rng.normal(0, 0.3, n)) + rng.normal(0, 1, n)


def build(y: Any) -> rl.Model:
    return rl.Model(nll, {"log_sd": np.zeros(2), "x": np.zeros(len(y))}, y, random=["x"])


def kalman(y: Any, fit: rl.Fit) -> Any:
    """The standardised innovations."""
    (process, noise) = np.exp(2 * fit.estimate["log_sd"])
    mean = 0.0
    variance = FIRST_SD**2
    scores = []
    for value in y:
        scores.append((value - mean) / (variance + noise) ** 0.5)
        gain = variance / (variance + noise)
        mean, variance = mean + gain * (value - mean), gain * noise + process
    return np.array(scores)
