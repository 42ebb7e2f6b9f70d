"""Models on which Laplace is biased, and their exact likelihoods by brute force."""

from typing import Any

import numpy as np
from scipy import special

import relaplace as rl
from relaplace import dist

Data = dict[str, Any]

# The family, the groups, the rows in each, the covariates, and the sd of the groups.
GROUPED = {
    "pairs": ("binomial", 400, 2, 1, 2.5),
    "binary": ("binomial", 1000, 6, 5, 1.5),
    "counts": ("poisson", 1000, 3, 2, 1.2),
}


def grouped_data(name: str, scale: int = 1, seed: int = 1) -> Data:
    family, groups, rows, columns, sd = GROUPED[name]
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups * scale), rows)
    x = rng.normal(size=(len(group), columns))
    line = x.sum(axis=1) / columns - 0.5 + rng.normal(0, sd, groups * scale)[group]
    y = rng.poisson(np.exp(line)) if family == "poisson" else rng.binomial(1, special.expit(line))
    return {"family": family, "group": group, "x": x, "y": y}


def grouped(data: Data, **options: Any) -> rl.Model:
    def nll(p: Any, d: Data) -> Any:
        line = p.beta[0] + d["x"] @ p.beta[1:] + p.u[d["group"]]
        seen = (
            dist.Poisson(log_mean=line)
            if d["family"] == "poisson"
            else dist.Binomial(1, logit=line)
        )
        return rl.latent(p.u, dist.Normal(0.0, np.exp(p.log_sd))) + rl.observe("y", d["y"], seen)

    start = {
        "beta": np.zeros(1 + data["x"].shape[1]),
        "log_sd": 0,
        "u": np.zeros(data["group"][-1] + 1),
    }
    return rl.Model(nll, start, data, random=["u"], **options)


def _binary_on_grid(lines: Any, y: Any, squares: Any, cell: float) -> float:
    """`lines` has axes for the groups, their rows, and the points of a grid of standard normals."""
    logs = special.log_expit((2 * y - 1)[..., None] * lines).sum(axis=1) - squares / 2
    return float(-(special.logsumexp(logs, axis=1) + np.log(cell)).sum())


def exact_grouped(theta: Any, data: Data) -> float:
    """For binary data."""
    z, shape = np.linspace(-8, 8, 641), (data["group"][-1] + 1, -1)
    lines = (theta[0] + data["x"] @ theta[1:-1]).reshape(shape)[..., None] + np.exp(theta[-1]) * z
    return _binary_on_grid(lines, data["y"].reshape(shape), z**2, 0.025 / np.sqrt(2 * np.pi))


def slopes_data(groups: int = 150) -> Data:
    rng = np.random.default_rng(1)
    x, u = rng.normal(size=(groups, 6)), rng.multivariate_normal([0, 0], [[4, 1], [1, 2]], groups)
    return {"x": x, "y": rng.binomial(1, special.expit(0.3 + u[:, :1] + (0.7 + u[:, 1:]) * x))}


def _root(log_sd: Any, skew: Any) -> Any:
    return np.array([[np.exp(log_sd[0]), 0.0], [skew, np.exp(log_sd[1])]])


def slopes(data: Data, **options: Any) -> rl.Model:
    def nll(p: Any, d: Data) -> Any:
        root, own = _root(p.log_sd, p.skew), p.beta + p.u
        seen = rl.observe("y", d["y"], dist.Binomial(1, logit=own[:, :1] + own[:, 1:] * d["x"]))
        return seen + rl.latent(p.u, dist.MultivariateNormal(0.0, root @ root.T))

    start = {"beta": [0, 0], "log_sd": [0, 0], "skew": 0, "u": np.zeros((len(data["y"]), 2))}
    return rl.Model(nll, start, data, random=["u"], **options)


def exact_slopes(theta: Any, data: Data) -> float:
    z = np.reshape(np.meshgrid(*[np.linspace(-7, 7, 71)] * 2), (2, -1))
    level, slope = theta[:2, None] + _root(theta[2:4], theta[4]) @ z
    lines = level + data["x"][..., None] * slope
    return _binary_on_grid(lines, data["y"], (z**2).sum(axis=0), 0.04 / (2 * np.pi))


def series_data(seed: int, sd: float = 1.5) -> Any:
    rng = np.random.default_rng(seed)
    return rng.binomial(1, special.expit(dist.AR1(0.8, sd).sample(rng, 80)))


def series(y: Any, **options: Any) -> rl.Model:
    def nll(p: Any, y: Any) -> Any:
        states = rl.latent(p.u, dist.AR1(np.tanh(p.atanh_phi), np.exp(p.log_sd)))
        return states + rl.observe("y", y, dist.Binomial(1, logit=p.mean + p.u))

    start = {"mean": 0, "atanh_phi": 0.5, "log_sd": 0, "u": np.zeros(len(y))}
    return rl.Model(nll, start, y, random=["u"], **options)


def exact_series(theta: Any, y: Any) -> float:
    """A filter on a grid."""
    z, phi, total = np.linspace(-7, 7, 401), np.tanh(theta[1]), 0.0
    step = special.softmax(-0.5 * (z - phi * z[:, None]) ** 2 / (1 - phi**2), axis=1)
    chances = special.softmax(-0.5 * z**2)
    for value in y:
        chances = chances * special.expit((2 * value - 1) * (theta[0] + np.exp(theta[2]) * z))
        total, chances = total - np.log(chances.sum()), chances / chances.sum() @ step
    return total
