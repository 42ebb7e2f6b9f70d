"""Profiles, bias correction and residuals against TMB's stored answers; and coverage."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

import relaplace as rl
from relaplace import dist
from relaplace.inference.residuals.one_step import predictive_shares
from validation.report import REFERENCE, Row, Table, worst


def stored() -> dict[str, Any]:
    """From `python -m validation.benchmark.checks --store`."""
    return json.loads((REFERENCE / "tmb.json").read_text())


def counts_model(years: int = 100) -> rl.Model:
    def nll(p: Any, y: Any) -> Any:
        rate = np.exp(p.mean + p.u)
        rl.report(rate=rate, total=rate.sum())
        series = rl.latent(p.u, dist.AR1(np.tanh(p.atanh_phi), np.exp(p.log_sd)))
        return series + rl.observe("y", y, dist.Poisson(log_mean=p.mean + p.u))

    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1.5 + dist.AR1(0.7, 0.6).sample(rng, years)))
    start = {"mean": 0.0, "log_sd": 0.0, "atanh_phi": 0.0, "u": np.zeros(years)}
    return rl.Model(nll, start, y, random=["u"])


def beside_tmb() -> Table:
    fit, peer = counts_model().fit(), stored()["counts"]
    rows = [Row("objective", fit.nll, peer["nll"], 1e-8)]
    for name, theirs in peer["intervals"].items():
        ends = zip(("lower", "upper"), rl.profile(fit, name).interval(), theirs, strict=True)
        rows += [Row(f"profile of {name}, {end}", x, y, 1e-6) for end, x, y in ends]
    below, at, _ = predictive_shares(fit, ["y"])["y"].T
    errors = rl.predict(fit, bias_correct=True).summary()["se"] / peer["corrected_se"]
    for title, ours, theirs, allowed in (
        ("ratio of corrected errors", errors, np.ones(len(errors)), 0.012),
        ("bias correction", np.hstack([*rl.bias_correct(fit).values()]), peer["corrected"], 1e-4),
        ("cdf below a count", below, peer["below"], 1e-3),
        ("cdf at a count", below + at, peer["up_to"], 1e-3),
    ):
        rows.append(
            worst(Row(f"worst {title}", *x, allowed) for x in zip(ours, theirs, strict=True))
        )
    return Table("Poisson AR(1): tmbprofile, bias.correct and oneStepPredict", "TMB", rows)


def tables() -> Iterator[Table]:
    yield beside_tmb()
    study = rl.simulation_study(counts_model(1000).fit(), 500, seed=0, which="fixed")
    rows = [Row(str(name), share, 0.95, 0.03) for name, share in study.table["coverage"].items()]
    rows.append(Row("failures", len(study.failures), 0, 0))
    yield Table("Poisson AR(1), 1,000 years: coverage in 500 simulations", "nominal", rows)
