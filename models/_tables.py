"""Checked columns from a user's table. Each error names the column and the year."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import relaplace as rl


def _key(header: Any) -> str:
    return re.sub(r"[\W_]+", "", str(header).lower())


def column(table: pd.DataFrame, name: str) -> "pd.Series[Any]":
    """The column of that name, in any case and with any spacing."""
    found = [k for k, header in enumerate(table.columns) if _key(header) == _key(name)]
    if len(found) != 1:
        fault = "has more than one column" if found else "has no column"
        headers = ", ".join(map(str, table.columns))
        raise rl.DataError(f"the table {fault} named {name}. Its columns are: {headers}.")
    return table.iloc[:, found[0]]


def by_year(table: pd.DataFrame, *, least: int = 2) -> pd.DataFrame:
    """The table indexed by its years, in order. They must run without a gap or a repeat."""
    given = column(table, "year")
    years = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(years) | (years != np.round(years))).any():
        at = int(np.argmax(bad))
        raise rl.DataError(f"column year holds {given.iloc[at]} in data row {at + 1}: not a year.")
    if len(years) < least:
        raise rl.DataError(f"the model needs {least} years or more; the table has {len(years)}.")
    table = table.drop(columns=given.name).set_axis(years.astype(int)).sort_index()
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
    table: pd.DataFrame, name: str, *, zeros: bool = False, gaps: bool = False
) -> NDArray[np.float64]:
    """A column of positive numbers, from a table indexed by year, with zeros or gaps if allowed."""
    given = column(table, name)
    values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    missing = given.isna().to_numpy()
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
    if value not in allowed:
        raise rl.ModelError(f"{option} must be one of {', '.join(allowed)}, and not {value!r}.")
