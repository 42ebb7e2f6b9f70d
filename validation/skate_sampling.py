"""The comparison of Davies and Martell (2013): the fit, HMC, ADMB's -mcmc2, and JAGS."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import relaplace as rl
from relaplace import dist
from relaplace_models import skate
from validation.report import REFERENCE, Row, Table, panels, save, worst
from validation.skate import PUBLISHED

NAMES = ["r", "theta", "z"]
CONVERGED = pd.read_csv(REFERENCE / "skate_posterior.csv", index_col=["version", "parameter"])
# The paper's sampler for each version, its seconds, and how near its medians should be, in sds.
THEIRS = {"admb": ("mcmc2", "Table 4", 61.6, 0.5), "jags": ("jags", "Table 5", 174.2, 0.2)}


def _timed(function: Any, *inputs: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*inputs, **options), time.perf_counter() - began


def _agreement(version: str, method: str, summary: pd.DataFrame) -> Table:
    (peer, source, _, allowed), known = THEIRS[version], CONVERGED.loc[version]
    rows = []
    for title, ours, theirs, limits in (
        ("R-hat", summary["r_hat"], np.ones(12), np.full(12, 0.01)),
        ("mean, against long chains", summary["mean"], known["mean"], 0.12 * known["sd"]),
        (
            f"median, against {source}",
            summary["q50"],
            PUBLISHED[f"{peer}_q50"],
            allowed * known["sd"],
        ),
    ):
        each = zip(summary.index, ours, theirs, limits, strict=True)
        rows.append(worst(Row(f"worst {title}: {name}", *numbers) for name, *numbers in each))
    return Table(f"Skate, {version} version, {method} HMC", "reference", rows)


def _figures(version: str, posterior: rl.Posterior) -> None:
    rows = list(posterior.summary(NAMES).index)
    priors: Any = [dist.LogNormal(np.log(3.25), 0.5 if version == "jags" else 0.25)]
    priors += [dist.Beta(20, 80), dist.Beta(25, 75)]
    most = 3 if version == "jags" else 5
    uniform: Any = [lambda z: ((z > 0) & (z < most)) / most] * 9
    for name, draw in (("traces", rl.plot.trace), ("geweke", rl.plot.geweke)):
        axes = [draw(posterior, row, ax=ax) for row, ax in zip(rows, panels(4, 3), strict=True)]
        save(axes, f"skate_{version}_{name}")
    both = zip(rows, priors + uniform, panels(4, 3), strict=True)
    axes = [rl.plot.density(posterior, row, prior=prior, ax=ax) for row, prior, ax in both]
    save(axes, f"skate_{version}_priors")
    survey = skate.example()[skate.STAGES].to_numpy().T
    axes = [
        rl.plot.trajectory(posterior, "abundance", at=stage, observed=survey, log=True, ax=ax)
        for stage, ax in zip(skate.STAGES, panels(1, 3), strict=True)
    ]
    save(axes, f"skate_{version}_abundance")


def tables() -> Iterator[Table | str]:
    for version, (peer, source, their_seconds, _) in THEIRS.items():
        fit, seconds = _timed(lambda v=version: skate.build(skate.example(), v, "states").fit())
        columns = {"fit": [*fit.summary(NAMES)["estimate"], seconds]}
        for method in ("laplace", "joint"):
            # Joint chains follow the process errors where σ may be near zero.
            own = skate.build(skate.example(), version).fit() if method == "joint" else fit
            posterior, seconds = _timed(rl.sample, own, method, seed=0)
            summary = posterior.summary(NAMES)
            columns[f"{method} HMC"] = [*summary["q50"], seconds]
            yield _agreement(version, method, summary)
        _figures(version, posterior)
        columns[f"{source}, {peer}"] = [*PUBLISHED[f"{peer}_q50"], their_seconds]
        table = pd.DataFrame(columns, [*summary.index, "seconds"]).round(2)
        yield f"Skate, {version} version: modes and medians\n{rl.format_table(table)}"
