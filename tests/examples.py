"""Small models that several test files use."""

import warnings

import numpy as np

import relaplace as rl
from relaplace import dist

FIRST_SD = 2.0


def series(n=60, seed=0, gaps=(3, 17, 18, 59)):
    rng, x = np.random.default_rng(seed), np.zeros(n)
    for t in range(1, n):
        x[t] = 0.2 + 0.8 * x[t - 1] + 0.5 * rng.standard_normal()
    y = x + 0.4 * rng.standard_normal(n)
    y[[t for t in gaps if t < n]] = np.nan
    return y


def linear_nll(p, y):
    process_sd = np.exp(p.log_process_sd)
    rl.report(process_sd=process_sd, level=np.exp(p.x), total=p.x.sum())
    first = rl.latent(p.x[0], dist.Normal(0.0, FIRST_SD))
    later = rl.latent(p.x[1:], dist.Normal(p.drift + p.phi * p.x[:-1], process_sd))
    return first + later + rl.observe("y", y, dist.Normal(p.x, np.exp(p.log_survey_sd)))


def linear_model(y, **options):
    start = {"phi": 0.5, "drift": 0.0, "log_process_sd": 0.0, "log_survey_sd": -0.5}
    return rl.Model(linear_nll, start | {"x": np.zeros(len(y))}, y, random=["x"], **options)


def kalman_arguments(theta):
    return theta[0], theta[1], np.exp(theta[2]), np.exp(theta[3]), FIRST_SD


def grouped_counts(groups=30, each=6, seed=1):
    rng = np.random.default_rng(seed)
    group, x = np.repeat(np.arange(groups), each), rng.standard_normal(groups * each)
    y = rng.poisson(np.exp(0.8 + 0.4 * x + 0.6 * rng.standard_normal(groups)[group]))
    return {"y": y, "x": x, "group": group}


def counts_nll(p, data):
    log_mean = p.intercept + p.slope * data["x"] + p.u[data["group"]]
    rl.report(sd=np.exp(p.log_sd))
    effects = rl.latent(p.u, dist.Normal(0.0, np.exp(p.log_sd)))
    return effects + rl.observe("y", data["y"], dist.Poisson(log_mean=log_mean))


def counts_model(data=None, start=None, **options):
    data = data or grouped_counts()
    default = {
        "intercept": 0.0,
        "slope": 0.0,
        "log_sd": 0.0,
        "u": np.zeros(data["group"].max() + 1),
    }
    return rl.Model(counts_nll, default | (start or {}), data, random=["u"], **options)


def quietly(function, *inputs, **options):
    """For a result whose problems are not what is being tested."""
    with warnings.catch_warnings(action="ignore", category=rl.ConvergenceWarning):
        return function(*inputs, **options)
