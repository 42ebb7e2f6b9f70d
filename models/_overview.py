"""What a run of a bundled model leads with, and what its plots share."""

from typing import Any

import pandas as pd

import relaplace as rl


def key_results(result: Any, rows: dict[str, str], title: str = "Key results") -> pd.DataFrame:
    """Chosen rows of a fit or a posterior, under plain names, with their 95% intervals."""
    table = result.summary(list(rows.values()), scale="auto")
    if isinstance(result, rl.Posterior):
        names = {"q50": "median", "q2.5": "lower", "q97.5": "upper"}
        table = table.rename(columns=names)[["median", "mean", "sd", "lower", "upper"]]
    return table.set_axis(pd.Index(list(rows), name=title))


def years(values: Any) -> "pd.Index[Any]":
    """Labels that name the axis of a plot."""
    return pd.Index(values, name="Year")


def against_msy(result: Any, rate: str) -> dict[str, str]:
    """The rows of a production model, whose harvest rate has the letter `rate`."""
    year = result.labels["biomass"][0][-1]
    when = year if year > 1000 else f"year {year}"
    return {
        f"Biomass in {when} / biomass at MSY": f"b_bmsy[{year}]",
        f"Harvest rate in {when} / harvest rate at MSY": f"{rate}_{rate}msy[{year}]",
        f"Biomass in {when} (units of catch)": f"biomass[{year}]",
        "Maximum sustainable yield, MSY (units of catch)": "msy",
        "Biomass at MSY (units of catch)": "b_msy",
        "Harvest rate at MSY (per year)": f"{rate}_msy",
    }
