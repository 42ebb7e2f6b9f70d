"""Transforms that learn from the fitted rows, so that new rows get the same basis.

Each takes a column and R's arguments, and returns the function that transforms any column.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import relaplace as rl

from ._factors import Factor, Floats, factor, label, numbers

Transform = Callable[[Any], Any]


def _known(x: Any) -> Floats:
    values = numbers(x)
    if values.ndim != 1 or len(np.unique(values := values[np.isfinite(values)])) < 2:
        raise rl.ModelError("it needs one column, with two values or more")
    return values


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, float | int) or value % 1 or not least <= value <= most:
        raise rl.ModelError(f"{name} must be a whole number from {least} to {most} here")
    return int(value)


def _numbered(basis: Floats) -> pd.DataFrame:
    return pd.DataFrame(basis, columns=range(1, basis.shape[1] + 1))


def scale(x: Any, center: Any = True, scale: Any = True) -> Transform:
    known = _known(x)
    middle = known.mean() if center is True else numbers(center)
    root_mean_square = np.sqrt(np.sum((known - middle) ** 2) / (len(known) - 1))
    spread = root_mean_square if scale is True else 1.0 if scale is False else numbers(scale)
    return lambda x: (numbers(x) - middle) / spread


def poly(x: Any, degree: Any = 1, raw: Any = False) -> Transform:
    """Orthonormal over the rows, by the three-term recurrence, unless they are `raw` powers."""
    known = _known(x)
    degree = _whole("the degree", degree, 1, min(len(np.unique(known)) - 1, 30))
    if raw:
        return lambda x: _numbered(numbers(x)[:, None] ** np.arange(1, degree + 1))
    steps: list[tuple[float, float]] = []

    def polynomials(x: Floats) -> list[Floats]:
        found, last_norm = [0 * x, 0 * x + len(known) ** -0.5], 0.0
        for k in range(degree):
            centre = steps[k][0] if k < len(steps) else float(x @ found[-1] ** 2)
            following = (x - centre) * found[-1] - last_norm * found[-2]
            if k == len(steps):
                steps.append((centre, float(np.linalg.norm(following))))
            found.append(following / (last_norm := steps[k][1]))
        return found[2:]

    polynomials(known)
    return lambda x: _numbered(np.column_stack(polynomials(numbers(x))))


def _b_splines(x: Any, degree: int, df: Any, knots: Any, ends: Any, spare: int) -> BSpline:
    """`spare` is how many columns the basis has with no inner knot."""
    known = _known(x)
    limits = np.sort(np.ravel([known.min(), known.max()] if ends is None else numbers(ends)))
    if limits.shape != (2,) or limits[0] == limits[1]:
        raise rl.ModelError("Boundary.knots must be two different numbers")
    if knots is None:
        count = 0 if df is None else _whole("df", df, spare, min(len(known), 1000)) - spare
        inside = known[(known >= limits[0]) & (known <= limits[1])]
        inner = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]) if len(inside) else limits
    else:
        inner = np.sort(np.ravel(numbers(knots)))
    if not ((inner > limits[0]) & (inner < limits[1])).all():
        raise rl.ModelError("a knot lies on the boundary or beyond. Lower df, or give other knots")
    every = np.concatenate([[limits[0]] * (degree + 1), inner, [limits[1]] * (degree + 1)])
    return BSpline(every, np.eye(len(every) - degree - 1), degree)


def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
) -> Transform:
    """B-splines, whose end polynomials go on beyond the boundary."""
    degree = _whole("the degree", degree, 1, 10)
    splines = _b_splines(x, degree, df, knots, boundary_knots, degree + bool(intercept))
    return lambda x: _numbered(splines(numbers(x))[:, 0 if intercept else 1 :])


def ns(
    x: Any, df: Any = None, knots: Any = None, intercept: Any = False, boundary_knots: Any = None
) -> Transform:
    """The cubic splines that have no curvature at the boundary, and are straight beyond it."""
    splines = _b_splines(x, 3, df, knots, boundary_knots, 1 + bool(intercept))
    low, high, first = splines.t[0], splines.t[-1], 0 if intercept else 1
    natural = np.linalg.qr(splines([low, high], 2)[:, first:].T, "complete")[0][:, 2:]

    def transform(x: Any) -> pd.DataFrame:
        within = np.clip(values := numbers(x), low, high)
        basis = splines(within) + (values - within)[:, None] * splines(within, 1)
        return _numbered(basis[:, first:] @ natural)

    return transform


def relevel(x: Any, ref: Any) -> Transform:
    if (first := str(label(ref))) not in map(str, factor(x).levels):
        raise rl.ModelError(f"there is no level {first!r}")

    def transform(x: Any) -> Any:
        levels = sorted((found := factor(x)).levels, key=lambda level: str(level) != first)
        return Factor(found.codes_among(levels), levels).series()

    return transform


def summary(statistic: Callable[[Floats], Any]) -> Callable[..., Transform]:
    def learn(x: Any, *, na_rm: Any = True) -> Transform:
        value = float(statistic(_known(x)))
        return lambda _: value

    return learn


def extreme(statistic: Callable[[Floats], Any]) -> Callable[..., Transform]:
    """The least or the greatest, which R takes over all the arguments."""

    def learn(x: Any, *others: Any, na_rm: Any = True) -> Transform:
        return summary(statistic)(
            pd.Series(np.hstack([np.ravel(numbers(y)) for y in (x, *others)]))
        )

    return learn
