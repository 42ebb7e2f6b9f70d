"""The Bay of Biscay food web: prey K and B, and predators D and G (Hosack and Trenkel 2019).

With x the log biomass, and F the fraction landed:

    x_i,t ~ Normal(x_i,t−1 + r_i + log(1 − F_i,t−1) − a_ii x_i,t−1 ∓ Σ_j a_ij x_j,t−1,  η_i)
    log landings_i,t ~ Normal(log F_i,t + x_i,t,  precision 1000)
    log cpue_i,g,t ~ Normal(log q_i,g + x_i,t,  σ_g)

Each prey loses to both predators, and each predator gains from both prey.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import relaplace as rl
from relaplace import dist

from . import _overview, _tables

SIMULATED = True
PREY, PREDATORS = ["K", "B"], ["D", "G"]
GROUPS = PREY + PREDATORS
GEARS = {
    "dredge": "BD",
    "hook": "DG",
    "mixed trawl": "BD",
    "net": "BDG",
    "pelagic trawl": "KDG",
    "pot": "B",
    "purse seine": "KG",
    "survey": "KBD",
}
TITLES = {"biomass": "Biomass (tonnes)", "f": "Share of the biomass landed"}
LANDINGS_SD = 1000**-0.5
LOG_SD_PRIOR = dist.Normal(-1.760326, 1.061352)


class Web(NamedTuple):
    log_landings: Any  # by group and year
    log_cpue: Any  # by series and year
    group: Any  # of each series
    gear: Any
    log_usual: Any  # L, each group's mean landings before the first year
    log_previous: Any  # its landings in the year before


def interactions(own: Any, loss: Any, gain: Any) -> Any:
    """The effect of each group's log biomass, by column, on each group's growth."""
    none = np.zeros((2, 2))
    return np.block([[none, -loss], [gain, none]]) - np.diag(own)


def nll(p: Any, web: Web) -> Any:
    # The prior r ~ Normal(a log L, a) has no mode as a goes to zero, so ρ stands in for r.
    r = p.a_own * (web.log_usual + p.rho)
    eta, sigma, before = np.exp(p.log_eta), np.exp(p.log_sigma), p.x[:, :-1]
    escaped = special.log_expit(-p.logit_f[:, :-1])
    mean = before + r[:, None] + escaped + interactions(p.a_own, p.a_loss, p.a_gain) @ before
    process = rl.latent(p.x[:, 0], dist.Normal(web.log_previous, 1.8))
    process += rl.latent(p.x[:, 1:], dist.Normal(mean, eta[:, None]))
    process += rl.latent(p.logit_f, dist.Logistic(0.0, 1.0))  # which makes F uniform

    landed, seen = special.log_expit(p.logit_f) + p.x, p.log_q[:, None] + p.x[web.group]
    data = rl.observe("log_landings", web.log_landings, dist.Normal(landed, LANDINGS_SD))
    data += rl.observe("log_cpue", web.log_cpue, dist.Normal(seen, sigma[web.gear, None]))

    prior = dist.Normal(0.0, 1.0).logpdf(p.rho).sum()
    prior += dist.Normal(-web.log_usual[web.group], 3.42).logpdf(p.log_q).sum()
    prior += LOG_SD_PRIOR.logpdf(np.append(p.log_eta, p.log_sigma)).sum()
    rl.report(r=r, eta=eta, sigma=sigma, biomass=np.exp(p.x), f=special.expit(p.logit_f))
    return process + data - prior


def _wide(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each year, and a column for each series and group."""
    years = _tables.whole_numbers(table, "year")
    group = _tables.column(table, "group").astype(str).str.strip().str.upper().to_numpy()
    series = _tables.column(table, "series").astype(str).str.strip().str.lower().to_numpy()
    if (unknown := ~np.isin(group, GROUPS)).any():
        what = f"column group holds {group[unknown][0]} in {years[unknown][0]}"
        raise rl.DataError(f"{what}, and the groups are {', '.join(GROUPS)}.")
    if (blank := _tables.column(table, "series").isna().to_numpy()).any():
        raise rl.DataError(f"column series is blank in {years[blank][0]}.")
    places = [f"{y} ({s} of {g})" for y, s, g in zip(years, series, group, strict=True)]
    if (repeated := pd.Index(places).duplicated()).any():
        raise rl.DataError(f"column year repeats {places[np.argmax(repeated)]}.")
    values = _tables.numbers(table.set_axis(places), "value", gaps=True)
    long = pd.DataFrame({"year": years, "series": series, "group": group, "value": values})
    wide = long.pivot(index="year", columns=["series", "group"], values="value")
    return wide.dropna(axis=1, how="all").sort_index(axis=1)


def build(table: pd.DataFrame, first_year: int | None = None) -> rl.Model:
    """The model of a long table with columns year, group, series and value.

    The series are "landings" and the gears. Landings before the first year set the priors.

    Args:
        first_year: The first that is modelled. By default it is the one before the first CPUE.
    """
    wide = _wide(table)
    pairs: list[Any] = [pair for pair in wide.columns if pair[0] != "landings"]
    for group in GROUPS:
        if ("landings", group) not in wide.columns:
            raise rl.DataError(f"column series has no landings for group {group}.")
    if not pairs:
        raise rl.DataError("column series has landings only, and no gear.")
    landings, cpue = wide["landings"][GROUPS], wide[pairs]
    first = cpue.dropna(how="all").index[0] - 1 if first_year is None else first_year
    first = int(_tables.number("first_year", first, -1e9, wide.index[-1] - 2))
    years = np.arange(first, wide.index[-1] + 1)
    if len(skipped := np.setdiff1d(years, wide.index)):
        raise rl.DataError(f"column year skips {skipped[0]}. Add a row for it, with a blank value.")
    if (lacking := landings.reindex([first - 1]).iloc[0].isna()).any():
        raise rl.DataError(
            f"column value has no landings of {lacking.idxmax()} in {first - 1}. The year before "
            f"the first, {first}, sets the prior on its biomass."
        )

    gears = sorted({gear for gear, _ in pairs})
    web = Web(
        np.log(landings.loc[years].to_numpy().T),
        np.log(cpue.loc[years].to_numpy().T),
        np.array([GROUPS.index(group) for _, group in pairs]),
        np.array([gears.index(gear) for gear, _ in pairs]),
        np.log(landings.loc[: first - 1].mean().to_numpy()),
        np.log(landings.loc[first - 1].to_numpy()),
    )
    x = np.log(landings.ffill().loc[years].to_numpy().T / 0.3)
    start = {
        "a_own": np.full(4, 0.5),
        "a_loss": np.full((2, 2), 0.01),
        "a_gain": np.full((2, 2), 0.01),
    }
    start |= {
        "rho": np.full(4, 1.5),
        "log_q": np.nan_to_num(pd.DataFrame(web.log_cpue - x[web.group]).mean(axis=1)),
    }
    start |= {"log_eta": np.full(4, -1.5), "log_sigma": np.full(len(gears), -1.5)}
    start |= {"x": x, "logit_f": np.full(x.shape, special.logit(0.3))}

    labels: dict[str, Any] = dict.fromkeys(("a_own", "rho", "r", "log_eta", "eta"), GROUPS)
    axes = [pd.Index(GROUPS, name="Group"), _overview.years(years)]
    labels |= dict.fromkeys(("x", "logit_f", "biomass", "f", "log_landings"), axes)
    labels |= {"a_loss": [PREY, PREDATORS], "a_gain": [PREDATORS, PREY]}
    labels |= {"log_sigma": gears, "sigma": gears, "log_q": [f"{b} {a}" for a, b in pairs]}
    labels["log_cpue"] = [labels["log_q"], axes[1]]
    bounds = dict.fromkeys(("a_own", "a_loss", "a_gain"), (0, 1))
    return rl.Model(nll, start, web, random=["x", "logit_f"], bounds=bounds, labels=labels)


def advice(result: Any, table: pd.DataFrame, seed: Any = None) -> Iterator[tuple[str, Any]]:
    """Each group's biomass in the last year, and the share of it that was landed."""
    year = result.labels["biomass"][1][-1]
    words = {x: f"{'prey' if x in PREY else 'predator'} {x}" for x in GROUPS}
    rows = {f"Biomass of {words[x]} in {year} (tonnes)": f"biomass[{x},{year}]" for x in GROUPS}
    rows |= {f"Share of {words[x]} landed in {year}": f"f[{x},{year}]" for x in GROUPS}
    yield "key_results", _overview.key_results(result, rows)


def example(seed: Any = 0) -> pd.DataFrame:
    """Simulated in the paper's design: landings in tonnes from 1950, and 18 series from 2000."""
    rng, years = np.random.default_rng(seed), np.arange(1950, 2016)
    effects = interactions([0.6, 0.5, 0.4, 0.5], np.full((2, 2), 0.02), np.full((2, 2), 0.02))
    balance, eta = np.log([120_000, 40_000, 90_000, 30_000]), np.array([0.25, 0.15, 0.15, 0.2])
    r = -effects @ balance - np.log(1 - 0.4)
    f = special.expit(special.logit(0.4) + dist.AR1(0.5, 0.5).sample(rng, (4, len(years))))
    x = np.tile(balance[:, None], len(years))
    for t in range(1, len(years)):
        x[:, t] = rng.normal(x[:, t - 1] + r + np.log(1 - f[:, t - 1]) + effects @ x[:, t - 1], eta)

    def rows(group: str, series: str, values: Any) -> pd.DataFrame:
        columns = {"year": years[-len(values) :], "group": group, "series": series}
        return pd.DataFrame(columns | {"value": values})

    landings = f * rng.lognormal(x, LANDINGS_SD)
    parts = [rows(group, "landings", each) for group, each in zip(GROUPS, landings, strict=True)]
    for gear, groups in GEARS.items():
        sigma = rng.uniform(0.1, 0.3)
        for group in groups:
            seen = x[GROUPS.index(group), years >= 2000] + rng.normal(-10, 1)
            parts.append(rows(group, gear, rng.lognormal(seen, sigma)))
    return pd.concat(parts, ignore_index=True)
