"""The winter skate fit against Tables 3 and 4 of Davies and Martell (2013)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from relaplace_models import skate
from validation.report import REFERENCE, Row, Table

PUBLISHED = pd.read_csv(REFERENCE / "skate_published.csv", index_col="parameter")
OBJECTIVE = 89.840811  # from TMB; the paper prints none
LOWER, UPPER = np.array([0.01] + [0] * 11), np.array([1000] + [1] * 2 + [5] * 9)


def published_order(values: Any, lead: tuple[int, ...] = ()) -> Any:
    """r, θ and Z along the last axis, as the reference files have them."""
    return np.concatenate(
        [np.reshape(values[name], (*lead, -1)) for name in ("r", "theta", "z")], -1
    )


def tables() -> Iterator[Table]:
    fit, other = (skate.build(skate.example(), random=each).fit() for each in ("states", "errors"))
    estimate, se = published_order(fit.estimate), published_order(fit.se)

    def rows(ours: Any, column: str, allowed: float) -> list[Row]:
        return [
            Row(name, x, y, allowed)
            for name, x, y in zip(PUBLISHED.index, ours, PUBLISHED[column], strict=True)
        ]

    yield Table("Skate: objective", "TMB", [Row("objective", fit.nll, OBJECTIVE, 5e-7)])
    yield Table("Skate: estimates", "Table 4", rows(estimate, "estimate", 0.005))
    yield Table("Skate: standard errors", "Table 4", rows(se, "se", 0.005))
    # ADMB maps a bounded parameter through a sine, and Table 3 has the errors on that scale.
    internal_se = se / (np.pi / 2 * np.sqrt((estimate - LOWER) * (UPPER - estimate)))
    yield Table(
        "Skate: z on ADMB's internal scale",
        "Table 3",
        rows(estimate / internal_se, "internal_z", 0.01),
    )
    first, second = (each.summary("fixed") for each in (fit, other))
    gaps = ((first - second).abs().div(first["se"], axis=0)).max()
    reported = np.abs(fit.se["abundance"] / other.se["abundance"] - 1).max()
    yield Table(
        "Skate: log abundances, against process errors, as the random effects",
        "errors",
        [
            Row("objective", fit.nll, other.nll, 1e-10),
            Row("largest gap in an estimate, in se", gaps["estimate"], 0, 1e-7),
            Row("largest relative gap in a se", max(gaps["se"], reported), 0, 2e-5),
        ],
    )
