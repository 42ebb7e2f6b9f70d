"""A state-space Schaefer model, in the biomass and harvest rate at MSY (after Samuel Johnson).

B_t = [B_t−1 + 2 U_msy B_t−1 (1 − B_t−1 / (2 B_msy)) − C_t−1] exp(ε_t),   B₁ = 2 B_msy
I_t = q B_t exp(δ_t)
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import relaplace as rl
from relaplace import dist

from . import _overview, _production, kobe

SIMULATED = True
RETROSPECTIVE = "biomass", "b_bmsy", "u_umsy"
TITLES = {
    "biomass": "Biomass (units of catch)",
    "b_bmsy": "Biomass / biomass at MSY",
    "u_umsy": "Harvest rate / harvest rate at MSY",
    "predicted_index": "Index of abundance",
}
TRUTH = {"b_msy": 42.0, "u_msy": 0.06, "q": 1.0, "process_sd": 0.1, "observation_sd": 0.2}


class Fishery(NamedTuple):
    years: Any
    catch: Any
    index: Any


def grown(biomass: Any, b_msy: Any, u_msy: Any) -> Any:
    return biomass + 2 * u_msy * biomass * (1 - biomass / (2 * b_msy))


def nll(p: Any, data: Fishery) -> Any:
    b_msy, u_msy, q = np.exp(p.log_b_msy), np.exp(p.log_u_msy), np.exp(p.log_q)
    process_sd, observation_sd = np.exp(p.log_process_sd), np.exp(p.log_observation_sd)
    k = 2 * b_msy
    biomass = np.append(k, np.exp(p.log_biomass))
    left = (grown(biomass, b_msy, u_msy) - data.catch) / k
    _production.flag_catches(left, k, data.catch, data.years)

    rl.report(b_msy=b_msy, u_msy=u_msy, msy=b_msy * u_msy, q=q)
    rl.report(process_sd=process_sd, observation_sd=observation_sd, biomass=biomass)
    rl.report(b_bmsy=biomass / b_msy, u_umsy=data.catch / biomass / u_msy)
    rl.report(predicted_index=q * biomass)
    expected = np.log(k * _production.above_floor(left[:-1]))
    process = rl.latent(p.log_biomass, dist.Normal(expected, process_sd))
    survey = dist.LogNormal(np.log(q * biomass), observation_sd)
    return process + rl.observe("index", data.index, survey)


def two_way_trip(seed: Any = None, **truth: float) -> pd.DataFrame:
    """100 years in which U / U_msy rises from 0.1 to 2 over 20, falls to 1 over 20, and stays.

    Keywords replace the values in TRUTH. The true biomass is in the table's `attrs`.
    """
    if unknown := truth.keys() - TRUTH.keys():
        raise rl.ModelError(f"{min(unknown)} is not one of {', '.join(TRUTH)}.")
    b_msy, u_msy, q, process_sd, observation_sd = (TRUTH | truth).values()
    rng, biomass = np.random.default_rng(seed), np.full(100, 2 * b_msy, float)
    rate = u_msy * np.interp(np.arange(100), [0, 19, 39], [0.1, 2.0, 1.0])
    for t, error in enumerate(rng.lognormal(0, process_sd, 99)):
        biomass[t + 1] = (grown(biomass[t], b_msy, u_msy) - rate[t] * biomass[t]) * error
    index = q * biomass * rng.lognormal(0, observation_sd, 100)
    table = pd.DataFrame({"year": np.arange(1, 101), "catch": rate * biomass, "index": index})
    table.attrs["biomass"] = biomass.tolist()
    return table


def example(seed: Any = 0) -> pd.DataFrame:
    """A simulated two-way trip."""
    return two_way_trip(seed)


def build(table: pd.DataFrame, index: str | None = None) -> rl.Model:
    """The model of a table with columns year, catch and one index of abundance.

    Args:
        index: The index's column, if the table has more than one.
    """
    years, catch, names, values = _production.catch_and_indices(table, index)
    if len(names) > 1:
        raise rl.DataError(
            f"the model takes one index, and the table has {', '.join(names)}. Choose one with the "
            "option `index`, or use biomass_dynamic."
        )
    k, depletion = _production.first_guess(catch, values, r=0.2)
    q = np.exp(np.nanmean(np.log(values[0] / (k * depletion))))
    start = {"b_msy": k / 2, "u_msy": 0.1, "q": q, "process_sd": 0.15, "observation_sd": 0.15}
    start["biomass"] = k * depletion[1:]
    # These are far from any plausible value. They make the posterior proper.
    bounds = {"b_msy": catch.max() * np.array([0.25, 1e4]), "u_msy": (1e-4, 1.0)}
    bounds |= {"process_sd": (1e-3, 5.0), "observation_sd": (1e-3, 5.0)}
    series = ("biomass", "b_bmsy", "u_umsy", "predicted_index", "index")
    return rl.Model(
        nll,
        {f"log_{name}": np.log(value) for name, value in start.items()},
        Fishery(years, catch, values[0]),
        random=["log_biomass"],
        bounds={f"log_{name}": np.log(pair) for name, pair in bounds.items()},
        labels=dict.fromkeys(series, axis := _overview.years(years)) | {"log_biomass": axis[1:]},
    )


def advice(result: Any, table: pd.DataFrame, seed: Any = None) -> Iterator[tuple[str, Any]]:
    """The reference points, and the stock's status."""
    yield "key_results", _overview.key_results(result, _overview.against_msy(result, "u"))
    yield "status", kobe.quadrants(result, seed)
    yield "kobe", lambda: kobe.plot(result, seed)
