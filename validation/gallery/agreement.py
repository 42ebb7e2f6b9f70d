"""The gallery against TMB's stored answers, and a penalised spline against mgcv's."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

import relaplace as rl
from relaplace import dist
from validation.gallery.models import CASES, case, fitted
from validation.report import REFERENCE, Row, Table, worst
from validation.tmb import agreement

STORED = REFERENCE / "gallery.json"
SLACK = 10  # which allows 2e-5 in the objective, and 0.2% in a standard error


def spline_data() -> dict[str, Any]:
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 1, 80))
    return {"x": x, "y": rng.normal(3 + np.sin(7 * x), 0.3), "knots": np.arange(-3, 21) / 17}


def spline(peer: dict[str, Any]) -> Table:
    data = spline_data()
    basis = BSpline.design_matrix(data["x"], data["knots"], 3)

    def nll(p: Any, y: Any) -> Any:
        sd, curve = np.exp(p.log_sd), basis @ p.b
        rl.report(curve=curve)
        return rl.latent(p.b, dist.RandomWalk(sd[0], order=2)) + rl.observe(
            "y", y, dist.Normal(curve, sd[1])
        )

    fit = rl.Model(nll, {"log_sd": np.zeros(2), "b": np.zeros(20)}, data["y"], random=["b"]).fit()
    # mgcv's errors are those with the smoothing held at its estimate.
    estimates, sd = {x: fit.estimate[x] for x in ("log_sd", "b")}, np.exp(fit.estimate["log_sd"])
    held = rl.Model(nll, estimates, data["y"], random=["b"], frozen=["log_sd"]).fit()
    rows = [
        Row("restricted likelihood", fit.nll, peer["nll"], 1e-6),
        Row("residual sd", sd[1], peer["sd"], 1e-6),
        Row(
            "smoothing parameter", (sd[1] / sd[0]) ** 2, peer["smoothing"], 1e-5 * peer["smoothing"]
        ),
    ]
    for name, ours in (("curve", fit.estimate["curve"]), ("se", held.se["curve"])):
        rows.append(
            worst(Row(f"worst {name}", x, y, 1e-6) for x, y in zip(ours, peer[name], strict=True))
        )
    return Table("A penalised spline", "mgcv", rows)


def compare(name: str) -> Table:
    peer = json.loads(STORED.read_text())[name]
    if name == "spline":
        return spline(peer)
    return Table(f"Gallery case {name}", "TMB", agreement(fitted(case(name)), peer, SLACK))


def tables() -> Iterator[Table]:
    return map(compare, [*CASES, "spline"])
