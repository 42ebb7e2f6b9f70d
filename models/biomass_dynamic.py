"""The Fletcher–Schaefer biomass dynamic model (Edwards and Kell 2014).

With depletion x = B / K, shape n, φ = n^(−1/(n−1)), γ = n^(n/(n−1)) / (n − 1) and m = r φ / 2:

    g(x)  = r x (1 − x / (2φ)) if x ≤ φ, else γ m (x − xⁿ)
    x_t+1 = [x_t + g(x_t) − C_t / K] ε_t,   I_i,t = q_i x_t ε_i,t,   x₁ = ε₀
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import relaplace as rl
from relaplace import dist

from . import _overview, _production, _tables, fletcher, kobe, projection

SIMULATED = True
RETROSPECTIVE = "biomass", "b_bmsy", "h_hmsy"
TITLES = {
    "biomass": "Biomass (units of catch)",
    "depletion": "Biomass / unfished biomass",
    "b_bmsy": "Biomass / biomass at MSY",
    "h_hmsy": "Harvest rate / harvest rate at MSY",
    "predicted_index": "Index of abundance",
}
FOR_RESIDUALS = {"catchability": "free"}
ALBACORE_R = -1.38, 0.51  # the log-mean and log-sd of the paper's prior
_SD_RANGE = 0.005, 2.0


class Stock(NamedTuple):
    years: Any
    catch: Any
    index: Any  # by series and year
    shape: float
    priors: dict[str, Any]
    mean_one: bool
    names: list[str] | None = None  # of the indices


def nll(p: Any, stock: Stock) -> Any:
    r, k, x = np.exp(p.log_r), np.exp(p.log_k), np.exp(p.log_depletion)
    process_sd, observation_sd = np.exp(p.log_process_sd), np.exp(p.log_observation_sd)
    # A lognormal error with mean one has a log-mean of −σ² / 2.
    process_shift, shift = (stock.mean_one * sd**2 / 2 for sd in (process_sd, observation_sd))

    left = x + fletcher.production(x, r, stock.shape) - stock.catch / k
    _production.flag_catches(left, k, stock.catch, stock.years)
    following = _production.above_floor(left)
    expected = np.append(0.0, np.log(following[:-1])) - process_shift
    process = rl.latent(p.log_depletion, dist.Normal(expected, process_sd))

    if "log_q" in p:
        log_q = p.log_q + p.log_k
    else:
        seen = ~np.isnan(stock.index)
        gaps = np.where(seen, np.log(stock.index) - p.log_depletion, 0.0)
        log_q = gaps.sum(axis=1) / seen.sum(axis=1) + shift
    log_median = (log_q - shift)[:, None] + p.log_depletion
    survey = rl.observe("index", stock.index, dist.LogNormal(log_median, observation_sd[:, None]))
    errors = np.log(np.nan_to_num(stock.index, nan=1.0)) - log_median
    scores = errors / observation_sd[:, None]
    _flag_misfit(
        scores, ~np.isnan(stock.index), "The residuals of {}", "observation_sd", stock.names
    )
    scores = (p.log_depletion - expected) / process_sd
    _flag_misfit(scores, np.ones(len(stock.years)), "The process errors", "process_sd")

    phi = fletcher.depletion_at_msy(stock.shape)
    rl.report(r=r, k=k, msy=r * phi * k / 2, b_msy=phi * k, h_msy=r / 2, shape=stock.shape)
    rl.report(q=np.exp(log_q) / k, process_sd=process_sd, observation_sd=observation_sd)
    rl.report(next_depletion=following[-1], next_biomass=following[-1] * k)
    rl.report(depletion=x, biomass=k * x, predicted_index=np.exp(log_median))
    rl.report(b_bmsy=x / phi, h_hmsy=stock.catch / (k * x) / (r / 2))
    return process + survey - log_prior(p, stock.priors)


def _flag_misfit(scores: Any, seen: Any, what: str, option: str, names: Any = None) -> None:
    """`scores` are errors over their sd. The margin keeps a short series from passing by chance."""
    squares, count = np.sum(seen * scores**2, axis=-1), np.sum(seen, axis=-1)
    rl.flag(
        squares > np.maximum(4 * count, count + 15),
        f"{what} are over twice as wide as {option} allows, so the model fits badly and its "
        f"standard errors are too small. Raise {option}, or set it to None to estimate it.",
        names,
    )


def log_prior(p: Any, priors: dict[str, Any]) -> Any:
    """Each prior is on r, K or a variance. Adding its log is the Jacobian of estimating that."""
    logs = {"r": p.log_r, "k": p.log_k}
    logs |= {"process": 2 * p.log_process_sd, "observation": 2 * p.log_observation_sd}
    return sum(np.sum(prior.logpdf(np.exp(logs[x])) + logs[x]) for x, prior in priors.items())


def build(
    table: pd.DataFrame,
    indices: Any = None,
    shape: float | None = None,
    phi: float | None = None,
    process_sd: Any = 0.0605,
    observation_sd: Any = 0.110,
    r_prior: Any = ALBACORE_R,
    k_prior: Any = None,
    process_prior: Any = None,
    observation_prior: Any = None,
    catchability: str = "closed",
    mean_one: bool = True,
    bounds: dict[str, Any] | None = None,
) -> rl.Model:
    """The model of a table with columns year, catch and any number of indices.

    The default sds and prior on r are those of South Atlantic albacore. Set your own.

    Args:
        indices: The indices' columns. By default they are all the others.
        shape: n, which is 2 unless it or `phi`, the depletion at MSY, is given.
        process_sd, observation_sd: Their values, or None to estimate them. The second may be a
            list, with one for each index.
        r_prior, k_prior: A distribution, a lognormal's (log-mean, log-sd), or None for one that is
            flat on the log.
        process_prior, observation_prior: The same, for a variance that is estimated.
        catchability: "closed" works q out from the index and the states. "free" estimates it,
            which residuals and simulation need.
        mean_one: Whether the errors have mean one, or median one.
        bounds: "r", "k" or "q" → (lower, upper).
    """
    _tables.choice("catchability", catchability, ("closed", "free"))
    if not isinstance(bounds, dict | None):
        raise rl.ModelError(f"bounds must be a dict, like {{'r': (0.1, 1)}}, and not {bounds!r}.")
    years, catch, names, index = _production.catch_and_indices(table, indices)
    given = {"r": r_prior, "k": k_prior, "process": process_prior, "observation": observation_prior}
    priors = {name: _prior(name, prior) for name, prior in given.items() if prior is not None}
    stock = Stock(years, catch, index, fletcher.shape_of(shape, phi), priors, bool(mean_one), names)

    limits = {"r": (0.005, 3.0), "k": catch.max() * np.array([1.0, np.exp(20)])} | (bounds or {})
    r = np.median(priors["r"].sample(0, 1001)) if "r" in priors else 0.25
    k, depletion = _production.first_guess(catch, index, min(r, 1.0))
    start: dict[str, Any] = {"r": r, "k": k}
    if catchability == "free":
        start["q"] = np.exp(np.nanmean(np.log(index / (k * depletion)), axis=1))
    for name, pair in limits.items():
        _tables.choice("each name in bounds", name, start)
        start[name] = np.clip(
            start[name], *_tables.number(f"the bounds of {name}", pair, 1e-300, size=2)
        )

    frozen = []
    for name, sd, size in (("process", process_sd, 1), ("observation", observation_sd, len(names))):
        value = _tables.number(f"{name}_sd", 0.15 if sd is None else sd, 1e-6, size=size)
        start[f"{name}_sd"] = value if name == "process" else np.atleast_1d(value)
        if sd is None:
            limits[f"{name}_sd"] = _SD_RANGE
        elif name in priors:
            raise rl.ModelError(f"{name}_prior has no effect unless {name}_sd is None.")
        else:
            frozen.append(f"log_{name}_sd")
    start["depletion"] = depletion

    by_year = ("log_depletion", "depletion", "biomass", "b_bmsy", "h_hmsy")
    by_index = ["q", "observation_sd", "log_observation_sd"] + ["log_q"] * ("q" in start)
    years = _overview.years(years)
    labels = dict.fromkeys(by_year, years) | dict.fromkeys(by_index, names)
    return rl.Model(
        nll,
        {f"log_{name}": np.log(value) for name, value in start.items()},
        stock,
        random=["log_depletion"],
        frozen=frozen,
        bounds={f"log_{name}": np.log(pair) for name, pair in limits.items()},
        labels=labels | {name: [names, years] for name in ("index", "predicted_index")},
    )


def _prior(name: str, prior: Any) -> Any:
    if hasattr(prior, "logpdf"):
        return prior
    if np.shape(prior) != (2,):
        raise rl.ModelError(f"{name}_prior must be a distribution, or (log-mean, log-sd).")
    log_mean = _tables.number(f"the log-mean of {name}_prior", prior[0], -700, 700)
    return dist.LogNormal(log_mean, _tables.number(f"the log-sd of {name}_prior", prior[1], 1e-6))


def meyer_millar(table: pd.DataFrame) -> rl.Model:
    """The model and priors of Meyer and Millar (1999), for albacore catches in thousand tonnes."""
    return build(
        table,
        process_sd=None,
        observation_sd=None,
        k_prior=(5.042905, 0.5157),
        process_prior=dist.InverseGamma(3.785518, 0.010223),
        observation_prior=dist.InverseGamma(1.708603, 0.008613854),
        catchability="free",
        mean_one=False,
        bounds={"k": (10, 1000), "r": (0.01, 1.2), "q": (0.01, 2)},
    )


def example(seed: Any = 0) -> pd.DataFrame:
    """A simulated stock with K = 300,000 t and r = 0.25, and two indices with gaps."""
    rng, x = np.random.default_rng(seed), np.ones(50)
    rate = 0.125 * np.interp(np.arange(50), [0, 22, 34, 49], [0.1, 1.6, 1.4, 0.9])
    for t, error in enumerate(rng.lognormal(-(0.0605**2) / 2, 0.0605, 49)):
        x[t + 1] = (x[t] + fletcher.production(x[t], 0.25, 2.0) - rate[t] * x[t]) * error
    longline, survey = np.outer([3.0, 0.8], x) * rng.lognormal(-(0.11**2) / 2, 0.11, (2, 50))
    longline[35:], survey[:20], survey[21::2] = np.nan, np.nan, np.nan
    columns = {"catch": np.round(3e5 * rate * x), "longline": longline, "survey": survey}
    return pd.DataFrame({"year": np.arange(1971, 2021), **columns})


def advice(
    result: Any,
    table: pd.DataFrame,
    seed: Any = None,
    catch: Any = None,
    harvest: Any = None,
    years: int = 30,
    autocorrelation: float = 0.0,
) -> Iterator[tuple[str, Any]]:
    """The reference points, the stock's status, and projections.

    Args:
        catch, harvest: The constant catches, or harvest rates, to project under. The default is
            harvest rates of 0.01, 0.05 and 0.1.
        years: How far to project.
        autocorrelation: That of the process errors in the projections.
    """
    rows = _overview.against_msy(result, "h")
    rows |= {"Unfished biomass (units of catch)": "k", "Intrinsic growth rate (per year)": "r"}
    yield "key_results", _overview.key_results(result, rows)
    harvest = (0.01, 0.05, 0.1) if catch is None and harvest is None else harvest
    options: Any = {"years": years, "autocorrelation": autocorrelation, "seed": seed}
    future = projection.project(result, catch=catch, harvest=harvest, **options)
    yield "status", kobe.quadrants(result, seed)
    yield "kobe", lambda: kobe.plot(result, seed)
    yield "last_projected_year", future.table.groupby(level=0, sort=False).tail(1)
    yield "projections", future.table
    yield "projections", future.plot
