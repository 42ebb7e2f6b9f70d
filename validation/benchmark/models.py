"""The benchmark's models, as a user would write them, from the starting values of peer.R."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import relaplace as rl
from relaplace import dist
from relaplace_models import skate as winter_skate

Data = dict[str, Any]


def _skate(data: Data, random: str) -> rl.Model:
    columns = dict(zip(winter_skate.STAGES, data["y"], strict=True))
    table = pd.DataFrame({"year": 1970 + np.arange(data["y"].shape[1]), **columns})
    return winter_skate.build(table, random=random)


def thetalogistic(data: Data, backend: str = "auto") -> rl.Model:
    def nll(p: Any, y: Any) -> Any:
        before = p.u[:-1]
        crowding = np.exp(np.exp(p.log_theta) * (before - p.log_k))
        mean = before + np.exp(p.log_r) * (1 - crowding)
        states = rl.latent(p.u[1:], dist.Normal(mean, np.exp(p.log_process_sd)))
        return states + rl.observe("y", y, dist.Normal(p.u, np.exp(p.log_observation_sd)))

    start = {"log_r": -1, "log_theta": 0, "log_k": 6, "log_process_sd": -1}
    start |= {"log_observation_sd": -1, "u": data["y"]}
    return rl.Model(nll, start, data["y"], random=["u"], backend=backend)


def glmm(data: Data, backend: str = "auto") -> rl.Model:
    def nll(p: Any, data: Data) -> Any:
        x, effects = data["x"], p.u[data["group"]]
        log_mean = x @ p.beta + effects[:, 0] + effects[:, 1] * x[:, 1]
        groups = rl.latent(p.u, dist.Normal(0.0, np.exp(p.log_sd)))
        return groups + rl.observe("y", data["y"], dist.Poisson(log_mean=log_mean))

    start = {"beta": np.zeros(10), "log_sd": np.zeros(2), "u": np.zeros((data["groups"], 2))}
    return rl.Model(nll, start, data, random=["u"], backend=backend)


def crossed(data: Data, backend: str = "auto") -> rl.Model:
    def nll(p: Any, data: Data) -> Any:
        logit = data["x"] @ p.beta + p.u[data["row"]] + p.v[data["column"]]
        sd = np.exp(p.log_sd)
        effects = rl.latent(p.u, dist.Normal(0.0, sd[0])) + rl.latent(p.v, dist.Normal(0.0, sd[1]))
        return effects + rl.observe("y", data["y"], dist.Binomial(1, logit=logit))

    start = {"beta": np.zeros(3), "log_sd": np.zeros(2)}
    start |= {"u": np.zeros(data["rows"]), "v": np.zeros(data["columns"])}
    return rl.Model(nll, start, data, random=["u", "v"], backend=backend)


def field(data: Data, backend: str = "auto") -> rl.Model:
    side = data["side"]
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    g1 = sparse.kronsum(step.T @ step, step.T @ step, format="csr")
    mesh = sparse.eye_array(side**2, format="csr"), g1, g1 @ g1

    def nll(p: Any, y: Any) -> Any:
        precision = dist.matern_precision(np.exp(p.log_kappa), *mesh, tau=np.exp(p.log_tau))
        counts = rl.observe("y", y, dist.Poisson(log_mean=p.intercept + p.u))
        return rl.latent(p.u, dist.GMRF(precision)) + counts

    start = {"intercept": 0.0, "log_kappa": -1.0, "log_tau": 0.0, "u": np.zeros(side**2)}
    return rl.Model(nll, start, data["y"], random=["u"], backend=backend)


MODELS: dict[str, Callable[..., rl.Model]] = {
    "skate": lambda data, backend="auto": _skate(data, "errors"),
    "skate_states": lambda data, backend="auto": _skate(data, "states"),
    "thetalogistic": thetalogistic,
    "glmm": glmm,
    "crossed": crossed,
    "field": field,
}
