"""The small simulated cases against glmmTMB's stored answers."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

import relaplace as rl
from relaplace_models import glmm
from validation.formulas.cases import SMALL, simulated
from validation.report import REFERENCE, Row, Table, worst

STORED = REFERENCE / "formulas.json"


def beside_glmmtmb(fit: rl.Fit, table: Any, peer: dict[str, Any]) -> list[Row]:
    """The objective, and the worst of each kind of number."""
    found = {x: fit.summary([x]) for x in ("coef", "zero_coef", "dispersion_coef") if peer[x]}
    found["response"] = glmm.predict(fit, table.head(5)).summary(["response"])
    estimates, errors = [], []
    for name, ours in found.items():
        for (row, own), (estimate, se) in zip(ours.iterrows(), peer[name], strict=True):
            estimates.append(Row(str(row), own["estimate"], estimate, 0.01 * se))
            errors.append(Row(f"se of {row}", own["se"], se, 0.01 * se))
    sds = np.concatenate([fit.estimate.get(x, []) for x in ("sd", "zero_sd")])
    pairs = zip(sorted(sds), sorted(peer["sd"]), strict=True)
    spreads = [Row("an sd", ours, theirs, 0.002 * theirs + 1e-3) for ours, theirs in pairs]
    kinds = filter(None, (estimates, errors, spreads))
    return [Row("objective", fit.nll, peer["nll"], 1e-3), *map(worst, kinds)]


def compare(name: str) -> Table:
    groups, formula, options = SMALL[name]
    fit = glmm.build(table := simulated(int(groups)), formula, **options).fit()
    rows = beside_glmmtmb(fit, table, json.loads(STORED.read_text())[name])
    return Table(f"Formula: {formula}, {options['family']}", "glmmTMB", rows)


def tables() -> Iterator[Table]:
    return map(compare, SMALL)
