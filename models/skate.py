"""Winter skate: three stages, with mortality by stage and period (Davies and Martell 2013).

    N₁,t = [N₁,t−1 (1 − θ₁) + ½ r N₃,t−5] exp(−Z₁,d + σ₁ ν₁,t)
    N₂,t = [N₂,t−1 (1 − θ₂) + N₁,t−1 θ₁]  exp(−Z₂,d + σ₂ ν₂,t)
    N₃,t = [N₃,t−1 + N₂,t−1 θ₂]           exp(−Z₃,d + σ₃ ν₃,t)
    log yₛ,t ~ Normal(log qₛ + log Nₛ,t, τₛ)

docs/models/skate.md sets out the versions, and where the sources differ from their own text.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import relaplace as rl
from relaplace import dist

from . import _overview, _tables

STAGES = ["juvenile1", "juvenile2", "adult"]
RETROSPECTIVE = ("abundance",)
TITLES = {"abundance": "Abundance (millions)", "predicted_log_index": "Log of the index (millions)"}
LAG = 5  # years from spawning to recruitment
# The first years of the second and third periods. The ADMB code starts each a year late.
BREAKS = {"admb": (1981, 1991), "text": (1980, 1990), "jags": (1980, 1990)}
LEAST_TAU = [0.497, 0.586, 0.513]  # the JAGS version's lower bounds on the survey sds


class Survey(NamedTuple):
    log_index: Any  # by stage and year
    period: Any  # of each year
    version: str


def expected_abundance(p: Any, last_year: Any, spawners: Any) -> Any:
    """Numbers at each stage before this year's mortality."""
    small, large, adult = last_year
    return np.stack(
        [
            small * (1 - p.theta[0]) + 0.5 * p.r * spawners,
            large * (1 - p.theta[1]) + small * p.theta[0],
            adult + large * p.theta[1],
        ]
    )


def by_states(p: Any, survey: Survey, sigma: Any, spread: float) -> tuple[Any, Any]:
    """The log abundances are the random effects, so each is tied to a few others only."""
    n = np.exp(np.column_stack([np.append(p.log_juveniles, p.log_adults[-1]), p.log_n]))
    spawners = np.concatenate([np.exp(p.log_adults), n[2, 1:]])[:-LAG]
    mean = np.log(expected_abundance(p, n[:, :-1], spawners)) - p.z[:, survey.period]
    return p.log_n, rl.latent(p.log_n, dist.Normal(mean, spread * sigma[:, None]))


def by_errors(p: Any, survey: Survey, sigma: Any, spread: float) -> tuple[Any, Any]:
    """The process errors are the random effects, as in the paper."""
    change = sigma[:, None] * p.errors - p.z[:, survey.period]
    n = np.exp(np.append(p.log_juveniles, p.log_adults[-1]))
    adults, log_n = list(np.exp(p.log_adults)), []
    for t in range(len(survey.period)):
        log_n.append(np.log(expected_abundance(p, n, adults[t])) + change[:, t])
        n = np.exp(log_n[-1])
        adults.append(n[2])
    return np.column_stack(log_n), rl.latent(p.errors, dist.Normal(0.0, spread))


def log_prior(p: Any, version: str) -> Any:
    logs = np.concatenate([p.log_q, p.log_juveniles, p.log_adults])
    means = [0.0] * 3 + [0.0, -1.203973] + [np.log(3.5)] * LAG
    sds = [0.1] * 3 + [0.4] * 2 + [0.3] * LAG
    total = dist.Beta([20, 25], [80, 75]).logpdf(p.theta).sum()
    total += dist.Normal(means, sds).logpdf(logs).sum()
    if version == "jags":
        return total + dist.LogNormal(np.log(3.25), 0.5).logpdf(p.r)
    precisions = np.concatenate([p.process_precision, p.survey_precision])
    total += dist.Gamma(1.01, rate=1.01).logpdf(precisions).sum()
    # ADMB takes lognormal densities of the natural values, with no Jacobian for their logs.
    return total - logs.sum() + dist.LogNormal(np.log(3.25), 0.25).logpdf(p.r)


def nll(p: Any, survey: Survey) -> Any:
    if survey.version == "jags":
        sigma, tau = p.sigma, p.tau
    else:
        sigma, tau = p.process_precision**-0.5, p.survey_precision**-0.5
        rl.report(sigma=sigma, tau=tau)
    # ADMB's process term is Σ ν², with no ½ and no constant, so its ν has sd √½.
    spread, constant = (0.5**0.5, np.log(np.pi) / 2) if survey.version == "admb" else (1.0, 0.0)
    log_n, process = (by_states if "log_n" in p else by_errors)(p, survey, sigma, spread)
    predicted = p.log_q[:, None] + log_n
    rl.report(abundance=np.exp(log_n), predicted_log_index=predicted)
    index = rl.observe("log_index", survey.log_index, dist.Normal(predicted, tau[:, None]))
    return process - constant * log_n.size + index - log_prior(p, survey.version)


def example() -> pd.DataFrame:
    """Survey indices in millions, eastern Scotian Shelf (Swain, Jonsen, Simon and Myers 2009)."""
    return pd.read_csv(Path(__file__).parent / "data" / "skate.csv")


def build(table: pd.DataFrame, version: str = "admb", random: str | None = None) -> rl.Model:
    """The model of a table with columns year, juvenile1, juvenile2 and adult.

    Args:
        version: "admb" as the paper fitted it, "text" as it describes that fit, or "jags".
        random: "states" (log abundances) or "errors". Both give one fit; "states" is faster, but
            cannot reach a process sd of zero, so the JAGS version takes "errors" by default.
    """
    random = random or ("errors" if version == "jags" else "states")
    _tables.choice("version", version, BREAKS)
    _tables.choice("random", random, ("states", "errors"))
    table = _tables.by_year(table, least=LAG + 1)
    years = table.index.to_numpy()
    log_index = np.log([_tables.numbers(table, stage, gaps=True) for stage in STAGES])
    period = np.unique(np.searchsorted(BREAKS[version], years, "right"), return_inverse=True)[1]
    periods = [f"{years[period == k][0]}-{years[period == k][-1]}" for k in np.unique(period)]

    start: dict[str, Any] = {"log_q": np.zeros(3), "z": np.full((3, len(periods)), 0.5)}
    bounds: dict[str, Any] = {"theta": (1e-6, 1 - 1e-6), "r": (0.01, 1000)}
    if version == "jags":
        start |= {"sigma": np.full(3, 0.3), "tau": np.full(3, 0.8)}
        bounds |= {"z": (0, 3), "sigma": (0, 5), "tau": (LEAST_TAU, 2)}
    else:
        start |= {"process_precision": np.full(3, 5.0), "survey_precision": np.full(3, 1.5)}
        bounds |= {"z": (0, 5), "process_precision": (0.04, 800), "survey_precision": (0.25, 4)}
    start |= {"theta": [0.2, 0.25], "r": 3.25}
    start |= {"log_adults": np.full(LAG, np.log(3.5)), "log_juveniles": [0.0, -1.2]}
    states = "log_n" if random == "states" else "errors"
    filled = np.where(np.isnan(log_index), np.nanmean(log_index, axis=1, keepdims=True), log_index)
    start[states] = filled if random == "states" else np.zeros_like(filled)

    by_stage = {"log_q", "process_precision", "survey_precision"} & start.keys() | {"sigma", "tau"}
    labels: dict[str, Any] = {name: [STAGES] for name in by_stage}
    axes = [pd.Index(STAGES, name="Stage"), _overview.years(years)]
    labels |= dict.fromkeys((states, "abundance", "predicted_log_index", "log_index"), axes)
    labels |= {"z": [STAGES, periods], "theta": [STAGES[:2]], "log_juveniles": [STAGES[:2]]}
    labels["log_adults"] = [range(years[0] - LAG, years[0])]
    survey = Survey(log_index, period, version)
    return rl.Model(nll, start, survey, random=[states], bounds=bounds, labels=labels)


def advice(result: Any, table: pd.DataFrame, seed: Any = None) -> Iterator[tuple[str, Any]]:
    """Abundance then and now, and mortality by stage and period."""
    first, *_, last = result.labels["abundance"][1]
    words = dict(zip(STAGES, ["small juveniles", "large juveniles", "adults"], strict=True))
    rows = {
        f"{words[stage].capitalize()} in {year} (millions)": f"abundance[{stage},{year}]"
        for stage in reversed(STAGES)
        for year in (last, first)
    }
    rows |= {
        f"Mortality of {words[stage]}, {period} (per year)": f"z[{stage},{period}]"
        for stage in reversed(STAGES)
        for period in result.labels["z"][1]
    }
    yield "key_results", _overview.key_results(result, rows | {"Recruits per female": "r"})
