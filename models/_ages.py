"""A stock's biology and fishery, from a table by year and age."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import relaplace as rl

from . import _tables

_SHARES = ("maturity", "harvest_spwn", "m_spwn")


class Biology(NamedTuple):
    """Each is shaped (age, year)."""

    m: Any
    maturity: Any
    stock_wt: Any
    catch_wt: Any
    landings_wt: Any
    harvest_spwn: Any  # the shares of F and of M that come before spawning
    m_spwn: Any


class Selection(NamedTuple):
    relative_f: Any
    landed: Any


class Ages:
    def __init__(self, table: pd.DataFrame) -> None:
        years, ages = (_tables.whole_numbers(table, name) for name in ("year", "age"))
        self.years, self.ages = np.unique(years), np.unique(ages)
        if len(self.ages) < 2:
            raise rl.DataError("column age needs two ages or more.")
        for name, known in (("year", self.years), ("age", self.ages)):
            if (gap := np.diff(known) > 1).any():
                raise rl.DataError(f"column {name} skips {known[:-1][gap][0] + 1}.")
        places = pd.Index([_place(year, age) for year, age in zip(years, ages, strict=True)])
        if places.has_duplicates:
            raise rl.DataError(f"column year repeats {places[places.duplicated()][0]}.")
        self._table = table.set_axis(places)

    def span(self, option: str, given: Any, known: Any, default: Any) -> Any:
        if given is None:
            return default
        ends = _tables.number(option, given, known[0], known[-1], size=2)
        return np.arange(min(ends), max(ends) + 1).astype(int)

    def values(self, name: str, years: Any, default: Any = None, *, gaps: bool = False) -> Any:
        """`default` stands in for a column that the table lacks."""
        if default is not None and _tables.key(name) not in map(_tables.key, self._table.columns):
            return np.broadcast_to(default, (len(self.ages), len(years)))
        places = [_place(year, age) for age in self.ages for year in years]
        if absent := [place for place in places if place not in self._table.index]:
            raise rl.DataError(f"columns year and age have no row for {absent[0]}.")
        values = _tables.numbers(self._table.loc[places], name, zeros=True, gaps=gaps)
        if name in _SHARES and values.max() > 1:
            raise rl.DataError(f"the value of {name} in {places[values.argmax()]} is above one.")
        return values.reshape(len(self.ages), len(years))

    def biology(self, years: Any) -> Biology:
        m, maturity, stock_wt, catch_wt = (self.values(x, years) for x in Biology._fields[:4])
        # An age that is never landed has no weight in the landings.
        landings_wt = self.values("landings_wt", years, catch_wt, gaps=True)
        landings_wt = np.where(landings_wt > 0, landings_wt, catch_wt)
        timing = (self.values(name, years, 0.0) for name in Biology._fields[5:])
        return Biology(m, maturity, stock_wt, catch_wt, landings_wt, *timing)

    def selection(self, years: Any, f_ages: Any) -> Selection:
        f, landings = self.values("f", years), self.values("landings_n", years, np.nan)
        if not (mean := f[np.isin(self.ages, f_ages)].mean(axis=0)).all():
            raise rl.DataError(
                f"column f is zero in {years[mean.argmin()]}, so it has no selection."
            )
        if np.isnan(landings).all():
            return Selection(f / mean, np.ones(f.shape))
        catch = self.values("catch_n", years)
        return Selection(f / mean, np.minimum(landings / np.where(catch > 0, catch, 1.0), 1.0))

    def pairs(self) -> pd.DataFrame:
        """Each year's spawning stock, with the recruits that it gave."""
        years, lag = self.years, self.ages[0]
        n, f = self.values("stock_n", years), self.values("f", years)
        ssb = spawners(n, f, self.biology(years))[: len(years) - lag]
        return pd.DataFrame({"year": years[: len(ssb)], "ssb": ssb, "rec": n[0, lag:]})


def spawners(n: Any, f: Any, biology: Biology) -> Any:
    """The spawning biomass, from numbers with age as their first axis."""
    weight = biology.maturity * biology.stock_wt * np.exp(-biology.m_spwn * biology.m)
    if biology.harvest_spwn.any():
        n = n * np.exp(-biology.harvest_spwn * f)
    return (n * weight).sum(axis=0)


def _place(year: int, age: int) -> str:
    return f"{year} at age {age}"
