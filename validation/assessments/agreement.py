"""Residuals against TMB's stored answers and a Kalman filter, and predictions against reports."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import relaplace as rl
from validation.assessments import ages, local_level, peer, production, survey
from validation.report import REFERENCE, Row, Table, worst


def residuals(module: Any, data: dict[str, Any], fit: rl.Fit, method: str) -> Any:
    """In order of time."""
    times = module.times(data)
    return peer.in_order(data, times, rl.residuals(fit, list(times), order=times, method=method))


def _worst(title: str, ours: Any, theirs: Any, allowed: float) -> Row:
    return worst(
        Row(f"worst {title}", *x, allowed)
        for x in zip(np.ravel(ours), np.ravel(theirs), strict=True)
    )


def _survey() -> Table:
    grid = survey.grid(200)

    def reporting(p: Any, tows: Any) -> Any:
        rl.report(**survey.densities(p, grid), **survey.log_index(p, grid))
        return survey.nll(p, tows)

    fit, rows = survey.build(survey.simulate(), reporting).fit(), []
    for name, function in (("density", survey.densities), ("log_index", survey.log_index)):
        found = rl.predict(fit, function, grid)
        rows.append(
            _worst(
                f"{name}, predicted over reported",
                found.estimate[name] / fit.estimate[name],
                1 + 0 * fit.se[name],
                1e-9,
            )
        )
        rows.append(
            _worst(
                f"se of {name}, the same", found.se[name] / fit.se[name], 1 + 0 * fit.se[name], 1e-9
            )
        )
    for name, values in rl.residuals(fit, ["catch", "field"], 0, method="one_draw").items():
        distance = stats.kstest(values.ravel(), "norm").statistic
        rows.append(
            Row(f"one_draw {name}, distance from normal", distance, 0, 1.63 / values.size**0.5)
        )
    return Table("Tweedie survey", "expected", rows)


def tables() -> Iterator[Table]:
    stored = json.loads((REFERENCE / "assessments.json").read_text())
    for name, module in (("production", production), ("ages", ages)):
        fit, theirs = module.build(data := module.simulate()).fit(), stored[name]
        ours = residuals(module, data, fit, "gaussian")
        rows = [
            Row("objective", fit.nll, theirs["nll"], 1e-6),
            _worst("residual", ours, theirs["residuals"], 5e-4),
        ]
        yield Table(f"The {name} model: oneStepGaussianOffMode", "TMB", rows)
    fit = local_level.build(y := local_level.simulate()).fit()
    rows = [_worst("residual", rl.residuals(fit, "y"), local_level.kalman(y, fit), 1e-10)]
    yield Table("Local level, 20,000 steps", "Kalman filter", rows)
    yield _survey()
