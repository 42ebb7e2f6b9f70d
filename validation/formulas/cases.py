"""Formulas, on R's example data and on simulated tables. Both sides read the same text."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special


class Case(NamedTuple):
    data: str | int  # the name of one of R's tables, or the groups of a simulated one
    formula: str
    options: dict[str, Any]


def case(data: str | int, formula: str, family: str = "gaussian", **options: Any) -> Case:
    return Case(data, formula, {"family": family} | options)


def simulated(groups: int) -> pd.DataFrame:
    """Ten years at each site, with a response of each kind."""
    rng, n = np.random.default_rng(groups), 10 * groups
    site, year = np.repeat(np.arange(groups), 10), np.tile(np.arange(10), groups)
    boat, gear = rng.integers(0, 10 + groups // 10, n), rng.integers(0, 3, n)
    x, depth, area = rng.normal(size=n), rng.uniform(20, 200, n), rng.uniform(0.5, 2, n)
    level, slope = rng.normal(size=(2, groups))
    eta = 0.6 + 0.4 * x + 0.3 * gear + 0.6 * level[site] - ((depth - 90) / 100) ** 2
    mean, share = np.exp(eta), special.expit(eta - 0.5)
    series = signal.lfilter([1], [1, -0.7], rng.normal(size=(groups, 30)))[:, 20:].ravel()
    by_gear = rng.normal(0, 0.7, (groups, 3))[site, gear]
    by_boat = rng.normal(0, 0.5, boat.max() + 1)[boat]
    trials, zeros = rng.integers(3, 20, n), special.expit(-1 + 0.5 * x + slope[site])
    columns = {
        "site": [f"s{k:05}" for k in site],
        "boat": [f"b{k:04}" for k in boat],
        "gear": np.array(["net", "pot", "trawl"])[gear],
        "year": 2001 + year,
        "x": x,
        "depth": depth,
        "area": area,
        "trials": trials,
        "length": eta + (0.3 * level + 0.5 * slope)[site] * x + rng.normal(0, np.exp(0.3 * x)),
        "weight": eta + by_gear + rng.standard_t(5, n),
        "index": eta + series + rng.normal(0, 0.6, n),
        "fish": rng.poisson(area * mean * np.exp(0.4 * slope[site] * x + 0.3 * series)),
        "eggs": rng.poisson(mean * rng.gamma(3, 1 / 3, n) * 3) * (rng.random(n) > zeros),
        "seen": rng.binomial(1, special.expit(eta - 0.5 + by_boat)),
        "mature": rng.binomial(trials, rng.beta(8 * share, 8 * (1 - share))),
        "cover": rng.beta(12 * share, 12 * (1 - share)).clip(1e-4, 1 - 1e-4),
        "mass": rng.gamma(4, mean / 4),
        "catch": rng.gamma(rng.poisson(mean**0.5 / 0.75), 0.75 * mean**0.5),
    }
    return pd.DataFrame(columns).round(4)


SMALL = {
    "slopes": case(40, "length ~ x * gear + (x|site)", dispersion="~x"),
    "reml": case(40, "length ~ scale(x) + poly(depth, 2) + (x||site)", reml=True),
    "by_level": case(40, "weight ~ 0 + gear + gear:x + (0 + gear|site)"),
    "symmetric": case(40, "weight ~ x + cs(0 + gear|site)"),
    "student": case(40, "weight ~ x + (1|site/gear)", "t_family"),
    "ar1": case(40, "index ~ x + ar1(factor(year) + 0|site)"),
    "no_residual": case(40, "index ~ x + ar1(factor(year) + 0|site)", dispersion="~0"),
    "offset": case(40, "fish ~ ns(depth, 3) + x + offset(log(area)) + (x|site)", "poisson"),
    "zeros": case(40, "eggs ~ x + (1|site)", "nbinom2", zero_inflation="~x + (1|site)"),
    "hurdle": case(40, "eggs ~ x + (1|site)", "truncated_nbinom1", zero_inflation="~."),
    "probit": case(40, "seen ~ x + I(depth > 90) + (1|site) + (1|boat)", "binomial(link='probit')"),
    "cloglog": case(40, "seen ~ (x + gear + area)^2 + (1|site)", "binomial(link='cloglog')"),
    "trials": case(40, "cbind(mature, trials - mature) ~ x + (1|site)", "betabinomial"),
    "shares": case(40, "I(mature/trials) ~ x + (1|site)", "binomial", weights="trials"),
    "beta": case(40, "cover ~ bs(depth, df=5) + x + (1|site)", "beta_family", dispersion="~gear"),
    "gamma": case(40, "mass ~ x + log(depth) + (1|site)", "Gamma(link='log')"),
    "inverse": case(40, "mass ~ gear", "Gamma"),
    "delta": case(40, "catch ~ x + (1|site)", "ziGamma(link='log')", zero_inflation="~x"),
    "tweedie": case(40, "catch ~ gear / x + (1|site)", "tweedie"),
    "compois": case(6, "mature ~ x + (1|site)", "compois"),
    "weights": case(40, "log(mass) ~ x + (1|site)", weights="area"),
}
EXAMPLES = {
    "sleep": case("sleepstudy", "Reaction ~ Days + (Days|Subject)"),
    "sleep_reml": case("sleepstudy", "Reaction ~ Days + (Days||Subject)", reml=True),
    "pastes": case("Pastes", "strength ~ 1 + (1|batch/cask)", reml=True),
    "penicillin": case("Penicillin", "diameter ~ (1|plate) + (1|sample)"),
    "cbpp": case("cbpp", "cbind(incidence, size - incidence) ~ period + (1|herd)", "binomial"),
    "verbal": case("VerbAgg", "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", "binomial"),
    "ticks": case("grouseticks", "TICKS ~ YEAR + HEIGHT + (1|LOCATION) + (1|BROOD)", "poisson"),
    "salamanders": case(
        "Salamanders", "count ~ spp + mined + (1|site)", "nbinom2", zero_inflation="~spp + mined"
    ),
    "salamanders_hurdle": case(
        "Salamanders",
        "count ~ spp + mined + (1|site)",
        "truncated_poisson",
        zero_inflation="~mined",
    ),
    "owls": case(
        "Owls",
        "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1|Nest)",
        "nbinom1",
        zero_inflation="~1",
        dispersion="~FoodTreatment",
    ),
    "epilepsy": case("epil2", "y ~ Base * trt + Age + Visit + (Visit|subject)", "nbinom2"),
}
LARGE = {
    "lecturers": case("InstEval", "y ~ service * dept + (1|s) + (1|d)"),
    "large_slopes": case(5000, "length ~ x * gear + (x|site)", dispersion="~x"),
    "large_counts": case(5000, "fish ~ ns(depth, 4) + x + offset(log(area)) + (x|site)", "poisson"),
    "large_zeros": case(5000, "eggs ~ x + gear + (1|site)", "nbinom2", zero_inflation="~x"),
    "large_crossed": case(5000, "seen ~ x + gear + (1|site) + (1|boat)", "binomial"),
    "large_ar1": case(2000, "index ~ x + gear + ar1(factor(year) + 0|site)"),
    "large_tweedie": case(2000, "catch ~ x + gear + (1|site)", "tweedie"),
    "large_beta": case(2000, "cover ~ x + gear + (1|site)", "beta_family"),
}
