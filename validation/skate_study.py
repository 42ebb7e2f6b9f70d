"""The simulation study of Davies and Martell (2013): 25 data sets, fitted by both versions."""

import dataclasses
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import relaplace as rl
from relaplace_models import skate
from validation.report import Row, Table, panels, save

TRUTH: dict[str, Any] = {
    "z": np.array([[1.4, 0.7, 0.6], [0.4, 0.4, 0.4], [0.1, 0.2, 0.4]]),
    "theta": np.array([0.20, 0.25]),
    "r": 3.25,
}
SIGMA, TAU = np.array([0.35, 0.40, 0.20]), np.array([1.0, 0.9, 0.75])
DATA_SETS = 25


def survey(rng: np.random.Generator) -> pd.DataFrame:
    """Both errors are lognormal with mean one."""
    years, n, adults, rows = np.arange(1970, 2005), np.array([1.0, 0.2, 4.0]), [4.0] * skate.LAG, []
    for t, period in enumerate(np.searchsorted(skate.BREAKS["jags"], years, "right")):
        expected = skate.expected_abundance(SimpleNamespace(**TRUTH), n, adults[t])
        n = expected * rng.lognormal(-TRUTH["z"][:, period] - SIGMA**2 / 2, SIGMA)
        adults.append(n[2])
        rows.append(n * rng.lognormal(-(TAU**2) / 2, TAU))
    return pd.DataFrame(rows, columns=skate.STAGES).assign(year=years)


def _replicate(
    version: str, made: list[rl.Model], rng: np.random.Generator
) -> tuple[rl.Model, Any]:
    made.append(skate.build(survey(rng), version))
    return made[-1], TRUTH


def tables() -> Iterator[Table | str]:
    axes = panels(1, 2, (5.5, 5.0))
    for version, ax in zip(("admb", "jags"), axes, strict=True):
        models: list[rl.Model] = []
        with ThreadPoolExecutor(1) as in_order:
            simulate = functools.partial(_replicate, version, models)
            study = rl.simulation_study(simulate, DATA_SETS, seed=0, executor=in_order)
        table = study.table[["truth", "mean", "sd", "bias", "rmse", "coverage"]]
        if version == "jags":  # whose estimates in the paper are those of its posterior
            chains = (rl.sample(x.fit(), "joint", 400, 1, 0, warmup=200) for x in models)
            medians = pd.DataFrame([each.summary(list(TRUTH))["q50"] for each in chains])
            table = table.assign(**{"mean posterior median": medians.mean()})
            study = dataclasses.replace(study, estimates=medians)
        title = f"{version} version: {'posterior medians' if version == 'jags' else 'modes'}"
        rl.plot.study(study, ax=ax).set_title(title, loc="left", pad=24)
        yield f"Skate simulations, {version} version\n{rl.format_table(table)}"
        failures = Row("failed fits", len(study.failures), 0, 0)
        yield Table(f"Skate simulations, {version} version", "wanted", [failures])
    save(axes, "skate_study")
