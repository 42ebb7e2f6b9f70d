"""Each integral against lme4's stored answers, or against the exact likelihood."""

import functools
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import optimize

import relaplace as rl
from validation.integrals import models
from validation.report import REFERENCE, Row, Table, worst

STORED = REFERENCE / "lme4.json"


def beside_lme4(fit: rl.Fit, peer: dict[str, Any]) -> list[Row]:
    """lme4 gives no error for the sd, and leaves constants out of a likelihood of counts."""
    both = list(zip(fit.estimate["beta"], peer["beta"], fit.se["beta"], peer["se"], strict=True))
    return [
        worst(Row("worst coefficient", x, y, 2e-3 * t) for x, y, _, t in both),
        worst(Row("worst se", s, t, 1e-3 * t) for _, _, s, t in both),
        Row("log sd", fit.estimate["log_sd"], np.log(peer["sd"]), 2e-3 * fit.se["log_sd"]),
    ]


def lme4(name: str) -> Table:
    fit = models.grouped(models.grouped_data(name), integrate="quadrature", points=25).fit()
    rows = beside_lme4(fit, json.loads(STORED.read_text())[name])
    return Table(f"Quadrature with 25 nodes, on {name}", "lme4", rows)


def _optimum(fit: rl.Fit, exact: Callable[[Any], float]) -> tuple[float, float]:
    """The exact minimum, and how far from it the estimates are in standard errors."""
    table, root = fit.summary("fixed"), np.linalg.cholesky(fit.covariance)
    start = np.zeros(len(root))
    found = optimize.minimize(
        lambda z: exact(table["estimate"].to_numpy() + root @ z), start, jac="3-point", tol=1e-5
    )
    return found.fun, float((abs(root @ found.x) / table["se"]).max())


def beside_grid(
    title: str, model: rl.Model, exact: Callable[[Any], float], allowed: float
) -> Table:
    least, distance = _optimum(fit := model.fit(), exact)
    rows = [Row("objective", fit.nll, least, allowed), Row("distance, in se", distance, 0, allowed)]
    return Table(title, "a grid", [*rows, Row("problems", len(fit.problems), 0, 0)])


def pairs() -> Table:
    data = models.grouped_data("pairs")
    model, exact = (
        models.grouped(data, integrate="quadrature"),
        functools.partial(models.exact_grouped, data=data),
    )
    return beside_grid("Quadrature by default, on 400 binary pairs", model, exact, 1e-4)


def slopes() -> Table:
    data = models.slopes_data()
    model, exact = (
        models.slopes(data, integrate="quadrature"),
        functools.partial(models.exact_slopes, data=data),
    )
    return beside_grid("Quadrature by default, on correlated slopes", model, exact, 1e-3)


def series(count: int = 8) -> Table:
    """A fit may be too far from the exact one only if it says so."""
    left, quiet = [], [0.0]
    for y in map(models.series_data, range(count)):
        fit = models.series(y, integrate="importance").fit()
        theta = fit.summary("fixed")["estimate"].to_numpy()
        exact = models.exact_series(theta, y)
        left.append(abs((fit.nll - exact) / (models.series(y).objective(theta) - exact)))
        if not fit.problems:
            quiet.append(_optimum(fit, functools.partial(models.exact_series, y=y))[1])
    rows = [
        Row("most of Laplace's error that is left", max(left), 0, 0.05),
        Row(f"worst distance of {len(quiet) - 1} quiet fits, in se", max(quiet), 0, 0.03),
    ]
    return Table(f"Importance sampling, on {count} binary series", "a filter", rows)


def tables() -> Iterator[Table]:
    yield from map(lme4, models.GROUPED)
    yield from (check() for check in (pairs, slopes, series))
