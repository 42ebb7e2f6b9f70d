"""Each case simulates its data, and builds its model as a user would. peer.cpp has the same."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import spatial, special

import relaplace as rl
from relaplace import dist

Data = dict[str, Any]
Case = tuple[Data, Callable[[Any, Data], Any], dict[str, Any]]  # the data, the function, the start


def baranov(f: Any, m: Any) -> Any:
    return f / (f + m) * -np.expm1(-f - m)


def solve(rng: np.random.Generator) -> Case:
    """An assessment by age that is conditioned on its catches: each year's F is solved for."""
    years, ages, m = 60, 8, 0.2
    weight, selected = np.linspace(0.3, 3, ages), special.expit(np.arange(ages) - 2.0)

    def survivors(log_n: Any, f: Any) -> Any:
        left = log_n - f[..., None] * selected - m
        return np.concatenate([left[..., :-2], np.logaddexp(left[..., -2:-1], left[..., -1:])], -1)

    def landed(log_n: Any, f: Any) -> Any:
        return (baranov(f[..., None] * selected, m) * np.exp(log_n) * weight).sum(axis=-1)

    log_n, f = np.empty((years, ages)), 0.25 * np.exp(0.4 * np.sin(np.arange(years) / 5))
    log_n[0] = 6 - 0.3 * np.arange(ages)
    for t in range(1, years):
        log_n[t] = np.append(6, survivors(log_n[t - 1], np.array(f[t - 1])))
        log_n[t] += rng.normal(0, [0.5] + [0.1] * (ages - 1))
    data = {"catches": landed(log_n, f), "y": rng.normal(log_n - 1, 0.2)}

    def nll(p: Any, d: Data) -> Any:
        f = rl.root(lambda f: landed(p.u, f) - d["catches"], np.full(years, 0.2))
        sd = np.exp(p.log_sd)
        rl.report(f=f)
        total = rl.latent(p.u[:, 0], dist.Normal(p.mean, sd[0]))
        total += rl.latent(p.u[1:, 1:], dist.Normal(survivors(p.u[:-1], f[:-1]), sd[1]))
        return total + rl.observe("y", d["y"], dist.Normal(p.u + p.log_q, sd[2]))

    start = {"mean": 6.0, "log_q": -1.5, "log_sd": np.full(3, -1.0), "u": data["y"] + 1.5}
    return data | {"weight": weight, "selected": selected}, nll, start


def smoothness(rng: np.random.Generator) -> Case:
    """Counts at 150 sites, on a dense Matérn field whose smoothness is estimated."""
    distances = spatial.distance.pdist(rng.uniform(0, 10, (150, 2)))
    places = spatial.distance.squareform(1 + np.arange(len(distances)))

    def covariance(distances: Any, nu: Any, scale: Any, sd: Any) -> Any:
        d = distances / scale
        return (
            sd**2
            * np.append(1.0, 2 ** (1 - nu) / special.gamma(nu) * d**nu * special.kv(nu, d))[places]
        )

    def nll(p: Any, d: Data) -> Any:
        cov = covariance(d["distances"], np.exp(p.log_nu), np.exp(p.log_scale), np.exp(p.log_sd))
        field = rl.latent(p.u, dist.MultivariateNormal(0.0, cov))
        return field + rl.observe("y", d["y"], dist.Poisson(log_mean=p.mean + p.u))

    y = rng.poisson(
        np.exp(4 + dist.MultivariateNormal(0.0, covariance(distances, 1.2, 1, 1)).sample(rng))
    )
    start = {"mean": 0.0, "log_nu": 0.0, "log_scale": 0.0, "log_sd": 0.0, "u": np.zeros(150)}
    return {"distances": distances, "y": y}, nll, start


def anisotropic(rng: np.random.Generator) -> Case:
    """Counts at 2,000 sites, on an anisotropic field over a mesh."""
    points = rng.uniform(0, 10, (2000, 2))
    mesh = rl.Mesh(points, max_edge=(0.3, 0.6))
    project = mesh.project(points)
    y = rng.poisson(np.exp(1 + project @ dist.Matern(mesh, 2.5, anisotropy=[0.5, 0.4]).sample(rng)))

    def nll(p: Any, d: Data) -> Any:
        field = dist.Matern(mesh, np.exp(p.log_range), np.exp(p.log_sd), anisotropy=p.h)
        counts = dist.Poisson(log_mean=p.mean + project @ p.u)
        return rl.latent(p.u, field) + rl.observe("y", d["y"], counts)

    data = {"y": y, "vertices": mesh.vertices, "triangles": mesh.triangles}
    data |= {"vertex": project.indices.reshape(-1, 3), "share": project.data.reshape(-1, 3)}
    start = {"mean": 0.0, "log_range": 0.0, "log_sd": 0.0, "h": np.zeros(2)}
    return data, nll, start | {"u": np.zeros(len(mesh.vertices))}


def margin(rng: np.random.Generator) -> Case:
    """An AR(1) of 1,000 steps that is given a gamma margin."""

    def level(u: Any, shape: Any, scale: Any) -> Any:
        return dist.Gamma(shape, scale=scale).ppf(special.ndtr(u))

    def nll(p: Any, d: Data) -> Any:
        seen = dist.Normal(level(p.u, np.exp(p.log_shape), np.exp(p.log_scale)), np.exp(p.log_sd))
        return rl.latent(p.u, dist.AR1(np.tanh(p.atanh_phi))) + rl.observe("y", d["y"], seen)

    y = rng.normal(level(dist.AR1(0.7).sample(rng, 1000), 3.0, 1.5), 1.0)
    start = {"atanh_phi": 0.5, "log_shape": 1.0, "log_scale": 0.0, "log_sd": 0.0}
    return {"y": y}, nll, start | {"u": np.zeros(1000)}


def com_poisson(rng: np.random.Generator) -> Case:
    """Underdispersed counts in 100 groups of 10."""
    group, x = np.repeat(np.arange(100), 10), rng.normal(size=1000)
    y = dist.COMPoisson(log_mean=1.5 + 0.3 * x + rng.normal(0, 0.4, 100)[group], nu=2).sample(rng)

    def nll(p: Any, d: Data) -> Any:
        log_mean = p.beta[0] + p.beta[1] * d["x"] + p.u[d["group"]]
        counts = rl.observe("y", d["y"], dist.COMPoisson(log_mean=log_mean, nu=np.exp(p.log_nu)))
        return counts + rl.latent(p.u, dist.Normal(0.0, np.exp(p.log_sd)))

    start = {"beta": np.zeros(2), "log_nu": 0.0, "log_sd": 0.0, "u": np.zeros(100)}
    return {"y": y, "x": x, "group": group}, nll, start


def mixture(rng: np.random.Generator) -> Case:
    """Binomial counts in 50 groups, each with a normal error that `rl.quad` integrates out."""
    group, x = np.repeat(np.arange(50), 20), rng.normal(size=1000)
    logit = 0.5 * x + rng.normal(0, 0.6, 50)[group] + rng.normal(0, 0.8, 1000)

    def nll(p: Any, d: Data) -> Any:
        line, sd = p.beta[0] + p.beta[1] * d["x"] + p.u[d["group"]], np.exp(p.log_sd)

        def joint(e: Any) -> Any:
            counts = dist.Binomial(12, logit=line + sd[1] * e)
            return np.exp(counts.logpdf(d["y"]) + dist.Normal(0.0, 1.0).logpdf(e))

        return (
            rl.latent(p.u, dist.Normal(0.0, sd[0])) - np.log(rl.quad(joint, -np.inf, np.inf)).sum()
        )

    start = {"beta": np.zeros(2), "log_sd": np.zeros(2), "u": np.zeros(50)}
    return {"y": rng.binomial(12, special.expit(logit)), "x": x, "group": group}, nll, start


CASES = {x.__name__: x for x in (solve, smoothness, anisotropic, margin, com_poisson, mixture)}


def case(name: str) -> Case:
    return CASES[name](np.random.default_rng(1))


def fitted(own: Case) -> rl.Fit:
    data, nll, start = own
    return rl.Model(nll, start, data, random=["u"]).fit()
