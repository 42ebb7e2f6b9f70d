"""Poisson counts over a dense 500 × 500 covariance, against the Laplace formula in plain NumPy."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import spatial, stats

import relaplace as rl
from relaplace import dist
from validation.report import Row, Table


def covariance(distance: Any, log_sd: Any, log_range: Any) -> Any:
    return np.exp(2 * log_sd - distance / np.exp(log_range))


def nll(p: Any, data: Any) -> Any:
    field = dist.MultivariateNormal(0.0, covariance(data["distance"], p.log_sd, p.log_range))
    counts = dist.Poisson(log_mean=p.intercept + p.u)
    return rl.latent(p.u, field) + rl.observe("y", data["y"], counts)


def by_hand(data: Any, intercept: float, log_sd: float, log_range: float) -> float:
    cov, u = covariance(data["distance"], log_sd, log_range), np.log(data["y"] + 1.0) - intercept
    precision = np.linalg.inv(cov)
    for _ in range(12):
        hessian = precision + np.diag(mean := np.exp(intercept + u))
        u = u - np.linalg.solve(hessian, precision @ u + mean - data["y"])
    joint = (
        stats.multivariate_normal(cov=cov).logpdf(u) + stats.poisson(mean).logpmf(data["y"]).sum()
    )
    return float(0.5 * np.linalg.slogdet(hessian / (2 * np.pi))[1] - joint)


def tables() -> Iterator[Table]:
    rng, truth = np.random.default_rng(0), np.array([1.0, -0.3, np.log(0.15)])
    distance = spatial.distance_matrix(*[rng.random((500, 2))] * 2)
    u = np.linalg.cholesky(covariance(distance, *truth[1:])) @ rng.standard_normal(500)
    data = {"distance": distance, "y": rng.poisson(np.exp(truth[0] + u))}
    start = {"intercept": 0.0, "log_sd": 0.0, "log_range": -1.0, "u": np.zeros(500)}
    began = time.perf_counter()
    fit = rl.Model(nll, start, data, random=["u"]).fit()
    title = f"Dense spatial Poisson model, fitted in {time.perf_counter() - began:.1f} s"
    table = fit.summary("fixed")
    rows = [Row("objective", fit.nll, by_hand(data, *table["estimate"]), 1e-9)]
    for name, x, se, true in zip(table.index, table["estimate"], table["se"], truth, strict=True):
        rows.append(Row(f"{name}, against the truth", x, true, 3 * se))
    yield Table(title, "NumPy", rows)
