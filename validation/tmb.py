"""The benchmark's cases against TMB's stored answers."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import relaplace as rl
from validation.benchmark.cases import case
from validation.benchmark.models import MODELS
from validation.report import Row, Table, worst

STORED = json.loads((Path(__file__).parent / "benchmark" / "reference.json").read_text())


def agreement(fit: rl.Fit, peer: dict[str, Any], slack: float = 1.0) -> list[Row]:
    """`peer` has the fixed effects flat, with matrices in R's column order.

    `slack` widens each allowance, for other data, on which TMB may stop further from its optimum.
    """
    names = list(dict.fromkeys(peer["names"]))
    estimate, se = (
        np.concatenate([np.ravel(of[name], "F") for name in names]) for of in (fit.estimate, fit.se)
    )
    both = list(zip(peer["names"], estimate, peer["estimate"], se, peer["se"], strict=True))
    states, share = peer["random_se_mean"], 0.002 * slack
    spread = fit.summary("random")["se"]
    return [
        Row("converged", fit.converged, True, 0),
        Row("objective", fit.nll, peer["nll"], 2e-6 * slack),
        worst(Row(f"worst estimate, in {name}", x, y, share * t) for name, x, y, _, t in both),
        worst(Row(f"worst se, in {name}", s, t, share / 10 * t) for name, _, _, s, t in both),
        Row(
            "mean se of the states",
            spread.mean() if len(spread) else 0.0,
            states,
            share / 40 * states,
        ),
    ]


def compare(name: str) -> Table:
    return Table(
        f"Benchmark case {name}", "TMB", agreement(MODELS[name](case(name)).fit(), STORED[name])
    )


def tables() -> Iterator[Table]:
    return map(compare, MODELS)
