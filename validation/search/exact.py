"""The least objective of a Gaussian case, from its exact likelihood in dense NumPy.

The coefficients and the overall scale are profiled out. The rest is in terms in which a variance
of zero and a correlation of ±1 are ordinary points, and is searched from several starts.
"""

import itertools
from typing import Any

import numpy as np
from scipy import linalg, optimize

from validation.search.cases import Case


def _covariance(case: Case, v: Any) -> Any:
    same, identity = np.equal.outer(case.group, case.group), np.eye(len(case.y))
    if case.structure == "slopes":
        factor = np.column_stack([v[0] + v[1] * case.standard_time, v[2] * case.standard_time])
        return identity + same * (factor @ factor.T)
    if case.structure == "ar1":
        powers = np.sin(v[1]) ** np.arange(case.time.max() + 1)
        lagged = same * powers[abs(np.subtract.outer(case.time, case.time))]
        return np.cos(v[0]) ** 2 * identity + np.sin(v[0]) ** 2 * lagged
    second = np.equal.outer(case.other, case.other) * v[1] ** 2 if len(v) > 1 else 0.0
    return identity + same * v[0] ** 2 + second


def _profiled(v: Any, case: Case) -> float:
    design = np.vander(case.standard_time, case.degree + 1, True)
    try:
        lower = np.linalg.cholesky(_covariance(case, v))
    except np.linalg.LinAlgError:
        return 1e10
    if np.diag(lower).min() < 1e-4:  # where rounding would pass for a better fit
        return 1e10
    white = linalg.solve_triangular(lower, np.column_stack([design, case.y]), lower=True)
    *pivots, residual = np.abs(np.diag(np.linalg.qr(white, "r")))
    free = len(case.y) - case.reml * len(pivots)
    value = free * (np.log(2 * np.pi * residual**2 / free) + 1) / 2 + np.log(np.diag(lower)).sum()
    return float(value + case.reml * np.log(pivots).sum())


def least(case: Case) -> float:
    grid: Any = {
        "intercepts": [[0.1, 2]],
        "slopes": [[0.2, 2], [-0.5, 0.5], [0.3]],
        "ar1": [[0.3, 1.2], [-1.35, -0.5, 0.5, 1.3]],
    }.get(case.structure, [[0.2, 2], [0.2, 2]])
    return min(optimize.minimize(_profiled, x, (case,)).fun for x in itertools.product(*grid))
