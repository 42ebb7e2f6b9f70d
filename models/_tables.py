"""Checked columns from a user's table. Each error names the column and the year."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import relaplace as rl


def key(header: Any) -> str:
    """A name without its case or spacing."""
    return re.sub(r"[\W_]+", "", str(header).lower())


def column(table: pd.DataFrame, *names: str) -> "pd.Series[Any]":
    """The column with one of these names, in any case and with any spacing.

    Failing that, one with a unit after the name will do, like "catch (t)" or "catch_tonnes".
    """
    if not isinstance(table, pd.DataFrame):
        raise rl.DataError(f"the data must be a pandas DataFrame, not a {type(table).__name__}.")
    wanted = set(map(key, names))
    found = [k for k, header in enumerate(table.columns) if key(header) in wanted]
    units = (
        re.sub(r"(?i)[\W_]+(t|kt|kg|tonnes|tons|thousands)\W*$|\(.*\)", "", str(x)) for x in table
    )
    found = found or [k for k, header in enumerate(units) if key(header) in wanted]
    if len(found) != 1:
        fault = "has more than one column" if found else "has no column"
        headers = ", ".join(map(str, table.columns))
        raise rl.DataError(f"the table {fault} named {names[0]}. Its columns are: {headers}.")
    return table.iloc[:, found[0]]


def _floats(given: "pd.Series[Any]") -> NDArray[np.float64]:
    """With NaN for whatever is no number."""
    if given.dtype in (np.int64, np.float64):
        return np.array(given.to_numpy(), float)
    return pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)


def whole_numbers(table: pd.DataFrame, name: str) -> NDArray[np.int64]:
    """A column of years or ages. A plus group may be written as 7+."""
    given = column(table, name)
    plain = given if given.dtype == np.int64 else given.astype(str).str.rstrip("+")
    values = _floats(plain)
    if (bad := ~(np.abs(values) < 1e9) | (values != np.round(values))).any():
        at = int(np.argmax(bad))
        raise rl.DataError(
            f"column {name} holds {given.iloc[at]} in data row {at + 1}: not a whole number."
        )
    return values.astype(np.int64)


def by_year(table: pd.DataFrame, *, least: int = 2) -> pd.DataFrame:
    """The table indexed by its years, in order. They must run without a gap or a repeat."""
    years = whole_numbers(table, "year")
    if len(years) < least:
        raise rl.DataError(f"the model needs {least} years or more; the table has {len(years)}.")
    table = table.drop(columns=column(table, "year").name).set_axis(years).sort_index()
    steps = np.diff(table.index)
    if (steps == 0).any():
        raise rl.DataError(f"column year repeats {table.index[1:][steps == 0][0]}.")
    if (steps > 1).any():
        year = table.index[:-1][steps > 1][0] + 1
        raise rl.DataError(
            f"column year skips {year}. Add its row, with blanks for what is missing."
        )
    return table


def numbers(
    table: pd.DataFrame, *names: str, zeros: bool = False, gaps: bool = False
) -> NDArray[np.float64]:
    """A column of positive numbers, from a table indexed by year, with zeros or gaps if allowed."""
    given = column(table, *names)
    values, missing = _floats(given), pd.isna(given.to_numpy())
    faults = {
        "is not a number": ~np.isfinite(values) & ~missing,
        "is missing, and the model needs every value": missing & (not gaps),
        "is negative": values < 0,
        "is zero, which a lognormal error rules out; leave it blank, or add a small constant": (
            (values == 0) & (not zeros)
        ),
    }
    for fault, where in faults.items():
        if where.any():
            at = int(np.argmax(where))
            value = "" if missing[at] else f", {given.iloc[at]},"
            raise rl.DataError(f"the value of {given.name} in {table.index[at]}{value} {fault}.")
    if missing.all():
        raise rl.DataError(f"column {given.name} is empty.")
    return values


def choice(option: str, value: Any, allowed: Any) -> None:
    if value not in list(allowed):
        raise rl.ModelError(f"{option} must be one of {', '.join(allowed)}, and not {value!r}.")


def number(option: str, value: Any, least: float = 0.0, most: float = np.inf, size: int = 1) -> Any:
    """An option's value, checked to lie within a range. With `size` over one, one or that many."""
    try:
        values = np.broadcast_to(np.asarray(value, float), size)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not ((values >= least) & (values <= most) & np.isfinite(values)).all():
        wanted = "a number" + (f", or {size} of them," if size > 1 else "")
        reach = f"from {least:g} to {most:g}" if most < np.inf else f"of at least {least:g}"
        raise rl.ModelError(f"{option} must be {wanted} {reach}, and not {value!r}.")
    return values if size > 1 else float(values[0])
