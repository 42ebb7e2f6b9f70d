"""A column as numbers, or as a factor."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import relaplace as rl

Floats = NDArray[np.float64]
Codes = NDArray[np.int64]
Label = int | float | str


class Factor(NamedTuple):
    codes: Codes  # −1 where it is missing
    levels: list[Label]

    def series(self) -> "pd.Series[Any]":
        return pd.Series(pd.Categorical.from_codes(self.codes, pd.Index(self.levels, dtype=object)))

    def codes_among(self, levels: list[Label]) -> Codes:
        """Levels are matched as text, so that 1, 1.0 and "1" are one. Others are −1."""
        places = {str(level): k for k, level in enumerate(levels)}
        return np.array([*(places.get(str(x), -1) for x in self.levels), -1])[self.codes]


def is_factor(values: Any) -> bool:
    return isinstance(values, pd.Series) and values.dtype.kind not in "iufMm"


def label(value: Any) -> Label:
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | float | np.number):
        return int(value) if float(value).is_integer() else float(value)
    return str(value).removesuffix(" 00:00:00")


def factor(values: Any) -> Factor:
    """The levels that occur: in a categorical's own order, or else sorted, as R sorts them."""
    if not isinstance(values, pd.Series):
        raise rl.ModelError("a factor is made from one column")
    codes, distinct = pd.factorize(values, sort=isinstance(values.dtype, pd.CategoricalDtype))
    found = Factor(codes, list(map(label, distinct)))
    levels = list({str(level): level for level in found.levels}.values())
    if not isinstance(values.dtype, pd.CategoricalDtype):
        numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
        keys: list[Any] = numbers.tolist()
        if numbers.isna().any():
            keys = [(str(x).casefold(), str(x).swapcase()) for x in levels]
        levels = [levels[k] for k in sorted(range(len(levels)), key=keys.__getitem__)]
    return Factor(found.codes_among(levels), levels)


def combined(factors: list[Factor]) -> Factor:
    """The combinations that occur, with labels like "north:2019"."""
    codes, levels = factors[0]
    for other in factors[1:]:
        known, count = (codes >= 0) & (other.codes >= 0), len(other.levels)
        pairs, places = np.unique((codes * count + other.codes)[known], return_inverse=True)
        levels = [f"{levels[x // count]}:{other.levels[x % count]}" for x in pairs.tolist()]
        (codes := np.full(len(known), -1))[known] = places
    return Factor(codes, levels)


def in_natural_order(levels: list[Label]) -> list[Label]:
    """With "week 2" before "week 10"."""

    def key(level: Label) -> list[Any]:
        return [int(x) if k % 2 else x for k, x in enumerate(re.split(r"(\d+)", str(level)))]

    return sorted(levels, key=key)


def numbers(values: Any) -> Floats:
    """Dates are days since 1970, as in R. A factor's levels must themselves be numbers."""
    if isinstance(values, pd.DataFrame | tuple | float | bool):
        return np.asarray(values, float)
    if isinstance(values, str):
        raise rl.ModelError(f"{values!r} is text, where a number is needed")
    if values.dtype.kind == "M":
        values = values - pd.Timestamp(0, tz=values.dt.tz)
    if values.dtype.kind == "m":
        values = values / pd.Timedelta(days=1)
    if values.dtype.kind in "iufb":
        return values.to_numpy(float, na_value=np.nan)
    found = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_text := np.isnan(found) & values.notna().to_numpy()).any():
        raise rl.DataError(f"{values[is_text].iloc[0]!r} is text, where a number is needed")
    return found
