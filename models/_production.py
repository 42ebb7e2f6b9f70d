"""What the surplus production models share."""

from typing import Any

import numpy as np
import pandas as pd

import relaplace as rl

from . import _tables

FLOOR = 1e-3  # of the carrying capacity
_NOT_INDICES = ("effort", "landing", "discard", "catch", "quota", "tac", "cv", "se", "sd")


def above_floor(depletion: Any) -> Any:
    """Itself above FLOOR. Below, a positive curve that joins it with two smooth derivatives."""
    under = 1 - depletion / FLOOR
    return np.where(depletion > FLOOR, depletion, FLOOR / (1 + under + under**2))


def flag_catches(expected: Any, k: Any, catch: Any, years: Any) -> None:
    """`expected` is next year's depletion, before the floor."""
    advice = "Check that catch and its unit."
    rl.flag(
        (expected < FLOOR) | (catch > k),
        f"The catch of {{}} is more than the estimated stock could have supported. {advice}",
        years,
    )
    others = np.sort(catch)[-2]
    rl.flag(
        (catch > 10 * others) & (others > 0),
        f"The catch of {{}} is over ten times any other, and the stock's size rests on it. "
        f"{advice}",
        years,
    )


def catch_and_indices(table: pd.DataFrame, indices: Any) -> tuple[Any, Any, list[str], Any]:
    """The years, the catch, and the indices' names and values. By default, all else is an index."""
    table = _tables.by_year(table, least=5)
    catch = _tables.numbers(table, "catch", zeros=True)
    if not catch.any():
        raise rl.DataError("column catch is all zeros, so nothing sets the size of the stock.")
    if indices is None:
        indices = list(table.columns.drop([_tables.column(table, "catch").name]))
        for name in indices:
            words = str(name).lower().replace("_", " ").split()
            if {word.rstrip("s") for word in words} & {*_NOT_INDICES} and "per" not in words:
                raise rl.DataError(
                    f"column {name} does not look like an index of abundance. Remove it, or name "
                    "the indices with the option `indices`."
                )
    names = [indices] if isinstance(indices, str) else list(map(str, indices))
    if not names:
        raise rl.DataError("the table has no column for an index of abundance, such as cpue.")
    values = np.array([_tables.numbers(table, name, gaps=True) for name in names])
    return table.index.to_numpy(), catch, names, values


def first_guess(catch: Any, index: Any, r: float) -> tuple[float, Any]:
    """The K and the depletion of the deterministic Schaefer stock that best follows the indices."""
    k = catch.max() * np.geomspace(1.5, 300, 150)
    x = np.ones((len(catch), len(k)))
    for t in range(1, len(catch)):
        x[t] = np.maximum(x[t - 1] * (1 + r * (1 - x[t - 1])) - catch[t - 1] / k, 0.02)
    errors = np.log(index[..., None] / x)
    misfit = np.nansum((errors - np.nanmean(errors, axis=1, keepdims=True)) ** 2, axis=(0, 1))
    best = np.argmin(misfit + 1e6 * (x.min(axis=0) <= 0.02))
    return float(k[best]), x[:, best]
