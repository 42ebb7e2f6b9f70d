"""The benchmark's models, as a user would write them, from the starting values of peer.R."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import relaplace as rl
from relaplace import dist
from relaplace_models import skate as winter_skate
from validation.assessments import production as surplus
from validation.assessments import survey as trawl

Data = dict[str, Any]


def _skate(data: Data, random: str) -> rl.Model:
    columns = dict(zip(winter_skate.STAGES, data["y"], strict=True))
    table = pd.DataFrame({"year": 1970 + np.arange(data["y"].shape[1]), **columns})
    return winter_skate.build(table, random=random)


def thetalogistic(data: Data) -> rl.Model:
    def nll(p: Any, y: Any) -> Any:
        before = p.u[:-1]
        crowding = np.exp(np.exp(p.log_theta) * (before - p.log_k))
        mean = before + np.exp(p.log_r) * (1 - crowding)
        states = rl.latent(p.u[1:], dist.Normal(mean, np.exp(p.log_process_sd)))
        return states + rl.observe("y", y, dist.Normal(p.u, np.exp(p.log_observation_sd)))

    start = {"log_r": -1, "log_theta": 0, "log_k": 6, "log_process_sd": -1}
    start |= {"log_observation_sd": -1, "u": data["y"]}
    return rl.Model(nll, start, data["y"], random=["u"])


def glmm(data: Data) -> rl.Model:
    def nll(p: Any, data: Data) -> Any:
        x, effects = data["x"], p.u[data["group"]]
        log_mean = x @ p.beta + effects[:, 0] + effects[:, 1] * x[:, 1]
        groups = rl.latent(p.u, dist.Normal(0.0, np.exp(p.log_sd)))
        return groups + rl.observe("y", data["y"], dist.Poisson(log_mean=log_mean))

    start = {"beta": np.zeros(10), "log_sd": np.zeros(2), "u": np.zeros((data["groups"], 2))}
    return rl.Model(nll, start, data, random=["u"])


def crossed(data: Data) -> rl.Model:
    def nll(p: Any, data: Data) -> Any:
        logit = data["x"] @ p.beta + p.u[data["row"]] + p.v[data["column"]]
        sd = np.exp(p.log_sd)
        effects = rl.latent(p.u, dist.Normal(0.0, sd[0])) + rl.latent(p.v, dist.Normal(0.0, sd[1]))
        return effects + rl.observe("y", data["y"], dist.Binomial(1, logit=logit))

    start = {"beta": np.zeros(3), "log_sd": np.zeros(2)}
    start |= {"u": np.zeros(data["rows"]), "v": np.zeros(data["columns"])}
    return rl.Model(nll, start, data, random=["u", "v"])


def field(data: Data) -> rl.Model:
    side = data["side"]
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    g1 = sparse.kronsum(step.T @ step, step.T @ step, format="csr")
    mesh = sparse.eye_array(side**2, format="csr"), g1, g1 @ g1

    def nll(p: Any, y: Any) -> Any:
        precision = dist.matern_precision(np.exp(p.log_kappa), *mesh, tau=np.exp(p.log_tau))
        counts = rl.observe("y", y, dist.Poisson(log_mean=p.intercept + p.u))
        return rl.latent(p.u, dist.GMRF(precision)) + counts

    start = {"intercept": 0.0, "log_kappa": -1.0, "log_tau": 0.0, "u": np.zeros(side**2)}
    return rl.Model(nll, start, data["y"], random=["u"])


def loop(data: Data) -> rl.Model:
    def nll(p: Any, y: Any) -> Any:
        r, k, (process_sd, observation_sd) = np.exp(p.log_r), np.exp(p.log_k), np.exp(p.log_sd)
        total = rl.observe("y", y[0], dist.Normal(p.u[0], observation_sd))
        for t in range(1, len(y)):
            mean = p.u[t - 1] + r * (1 - np.exp(p.u[t - 1]) / k)
            total += rl.latent(p.u[t], dist.Normal(mean, process_sd))
            total += rl.observe("y", y[t], dist.Normal(p.u[t], observation_sd))
        return total

    start = {"log_r": -1.0, "log_k": 4.0, "log_sd": np.full(2, -1.0), "u": data["y"]}
    return rl.Model(nll, start, data["y"], random=["u"])


def hmm(data: Data) -> rl.Model:
    def nll(p: Any, data: Data) -> Any:
        grid, phi, sd = data["grid"], np.tanh(p.atanh_phi), np.exp(p.log_sd)
        moves = np.exp(-0.5 * ((grid - phi * grid[:, None]) / sd) ** 2)
        moves /= moves.sum(axis=1, keepdims=True)
        fits = np.exp(dist.Normal(0.0, np.exp(p.log_scale + grid / 2)).logpdf(data["y"][:, None]))
        state = np.exp(-0.5 * (1 - phi**2) * (grid / sd) ** 2)
        state, total = state / state.sum(), 0.0
        for fit in fits:
            state = (state @ moves) * fit
            evidence = state.sum()
            state, total = state / evidence, total - np.log(evidence)
        return total

    start = {"atanh_phi": 1.0, "log_sd": -1.0, "log_scale": 0.0}
    return rl.Model(nll, start, data)


def regression(data: Data) -> rl.Model:
    def nll(p: Any, data: Data) -> Any:
        return rl.observe("y", data["y"], dist.Normal(data["x"] @ p.beta, np.exp(p.log_sd)))

    return rl.Model(nll, {"beta": np.zeros(5), "log_sd": 0.0}, data)


def separable(data: Data) -> rl.Model:
    def nll(p: Any, y: Any) -> Any:
        phi = np.tanh(p.atanh_phi)
        axes = dist.AR1(phi[0], np.exp(p.log_sd)), *map(dist.AR1, phi[1:])
        counts = rl.observe("y", y, dist.Poisson(log_mean=p.intercept + p.u.ravel()))
        return rl.latent(p.u, dist.Separable(*axes)) + counts

    start = {"intercept": 0.0, "log_sd": 0.0, "atanh_phi": np.zeros(4)}
    start["u"] = np.zeros(data["shape"])
    return rl.Model(nll, start, data["y"], random=["u"])


def survey(data: Data) -> rl.Model:
    rows = data["weight"].ravel(), data["vertex"].ravel(), 3 * np.arange(len(data["y"]) + 1)
    projection = sparse.csr_array(rows, (len(data["y"]), trawl.YEARS * trawl.SIDE**2))
    return trawl.build(trawl.Places(data["year"], data["x"], projection, data["y"]))


def production(data: Data) -> rl.Model:
    index = np.full(len(data["catches"]), np.nan)
    index[data["seen"]] = data["index"]
    return surplus.build({"catch": data["catches"], "index": index, "first_sd": 2.0})


def wide(data: Data) -> rl.Model:
    def nll(p: Any, data: Data) -> Any:
        log_mean = p.alpha[data["level"]] + data["x"] @ p.beta + p.u[data["group"]]
        groups = rl.latent(p.u, dist.Normal(0.0, np.exp(p.log_sd)))
        return groups + rl.observe("y", data["y"], dist.Poisson(log_mean=log_mean))

    start = {"alpha": np.zeros(150), "beta": np.zeros(49), "log_sd": 0.0}
    start["u"] = np.zeros(data["groups"])
    return rl.Model(nll, start, data, random=["u"])


MODELS: dict[str, Callable[[Data], rl.Model]] = {
    "skate": lambda data: _skate(data, "errors"),
    "skate_states": lambda data: _skate(data, "states"),
    "thetalogistic": thetalogistic,
    "glmm": glmm,
    "crossed": crossed,
    "field": field,
    "loop": loop,
    "hmm": hmm,
    "regression": regression,
    "separable": separable,
    "survey": survey,
    "production": production,
    "wide": wide,
}
TWELVE = list(MODELS)[:12]  # whose mean is the headline; "wide" has a target of its own
