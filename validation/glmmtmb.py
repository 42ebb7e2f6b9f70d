"""Five mixed models against glmmTMB's stored answers, in its own parameters.

peers/glmmtmb.R simulated the data and made the answers.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import relaplace as rl
from relaplace import dist
from validation.report import Row, Table

STORED = json.loads((Path(__file__).parent / "reference" / "glmmtmb.json").read_text())
DATA = pd.DataFrame(STORED["data"]).assign(group=lambda d: d.group - 1, time=lambda d: d.time - 1)


def line(p: Any, d: Any) -> Any:
    return p.beta[0] + p.beta[1] * d.x


def slopes(p: Any, d: Any) -> Any:
    sd = np.exp(p.theta[:2])
    covariance = np.outer(sd, sd) * dist.correlation(p.theta[2:])
    mean = line(p, d) + p.b[d.group, 0] + p.b[d.group, 1] * d.x
    groups = rl.latent(p.b, dist.MultivariateNormal(0.0, covariance))
    return groups + rl.observe("y", d.slopes, dist.Normal(mean, np.exp(p.betad / 2)))


def zero_inflated(p: Any, d: Any) -> Any:
    counts = dist.NegativeBinomial(log_mean=line(p, d) + p.b[d.group], size=np.exp(p.betad))
    groups = rl.latent(p.b, dist.Normal(0.0, np.exp(p.theta)))
    return groups + rl.observe("y", d.counts, dist.ZeroInflated(counts, expit(p.betazi)))


def tweedie(p: Any, d: Any) -> Any:
    biomass = dist.Tweedie(np.exp(line(p, d) + p.b[d.group]), np.exp(p.betad), 1 + expit(p.psi))
    return rl.latent(p.b, dist.Normal(0.0, np.exp(p.theta))) + rl.observe("y", d.biomass, biomass)


def ar1(p: Any, d: Any) -> Any:
    series = rl.latent(p.b, dist.AR1(p.theta[1] / np.sqrt(1 + p.theta[1] ** 2), np.exp(p.theta[0])))
    mean = line(p, d) + p.b[d.group, d.time]
    return series + rl.observe("y", d.series, dist.Normal(mean, np.exp(p.betad / 2)))


MODELS = {
    "slopes": (slopes, (40, 2)),
    "slopes_reml": (slopes, (40, 2)),
    "zero_inflated": (zero_inflated, (40,)),
    "tweedie": (tweedie, (40,)),
    "ar1": (ar1, (40, 10)),
}


def compare(name: str) -> Table:
    (nll, shape), peer = MODELS[name], STORED["answers"][name]
    start = {each: np.zeros(peer["names"].count(each)).squeeze() for each in peer["names"]}
    random = ["b", "beta"] if name.endswith("reml") else ["b"]
    fit = rl.Model(nll, start | {"b": np.zeros(shape)}, DATA, random=random).fit()
    rows = [Row("objective", fit.nll, peer["nll"], 1e-7)]
    table = fit.summary(list(start))
    for row, x, s, y, t in zip(
        table.index, table["estimate"], table["se"], peer["estimate"], peer["se"], strict=True
    ):
        rows += [Row(row, x, y, 5e-4 * t), Row(f"se of {row}", s, t, 5e-5 * t)]
    return Table(f"Mixed model: {name}", "glmmTMB", rows)


def tables() -> Iterator[Table]:
    return map(compare, MODELS)
