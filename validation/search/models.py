"""Each case as a user would write it: in their own units, with every start at zero."""

from typing import Any

import numpy as np
from scipy import special

import relaplace as rl
from relaplace import dist
from validation.search.cases import Case

_DISPERSIONS = {"gaussian": 1, "poisson": 0, "binomial": 0, "nbinom2": 1, "gamma": 1, "tweedie": 2}


def _family(name: str, eta: Any, d: Any) -> Any:
    if name == "gaussian":
        return dist.Normal(eta, np.exp(d[0]))
    if name == "poisson":
        return dist.Poisson(log_mean=eta)
    if name == "binomial":
        return dist.Binomial(5, logit=eta)
    if name == "nbinom2":
        return dist.NegativeBinomial(log_mean=eta, size=np.exp(d[0]))
    if name == "gamma":
        return dist.Gamma(np.exp(d[0]), scale=np.exp(eta - d[0]))
    return dist.Tweedie(np.exp(eta), np.exp(d[0]), 1 + special.expit(d[1]))


def _effects(p: Any, case: Case) -> tuple[Any, Any]:
    """Their cost, and what they add to each row's linear predictor."""
    sd, x = np.exp(p.log_sd), case.origin + case.time
    inside, outside = (np.ones(len(sd)), sd) if case.scaled else (sd, np.ones(len(sd)))
    if case.structure == "slopes":
        cov = dist.correlation(p.link) * np.outer(inside, inside)
        lines = (p.u * outside)[case.group]
        return rl.latent(p.u, dist.MultivariateNormal(0.0, cov)), lines[:, 0] + lines[:, 1] * x
    if case.structure == "ar1":
        return rl.latent(p.u, dist.AR1(np.tanh(p.link[0]), inside[0])), outside[0] * p.u.ravel()
    cost, added = rl.latent(p.u, dist.Normal(0.0, inside[0])), outside[0] * p.u[case.group]
    if case.structure == "intercepts":
        return cost, added
    return cost + rl.latent(p.v, dist.Normal(0.0, inside[1])), added + outside[1] * p.v[case.other]


def _nll(p: Any, case: Case) -> Any:
    cost, added = _effects(p, case)
    eta = np.vander(case.origin + case.time, case.degree + 1, True) @ p.b + added
    return cost + rl.observe("y", case.unit * case.y, _family(case.family, eta, p.dispersion))


def model(case: Case) -> rl.Model:
    groups, structure = case.group.max() + 1, case.structure
    shapes = {
        "b": case.degree + 1,
        "dispersion": _DISPERSIONS[case.family],
        "log_sd": 1 if structure in ("intercepts", "ar1") else 2,
        "link": int(structure in ("slopes", "ar1")),
        "u": {"slopes": (groups, 2), "ar1": (groups, case.time.max() + 1)}.get(structure, groups),
        "v": case.other.max() + 1 if structure in ("crossed", "nested") else 0,
    }
    start = {name: np.zeros(shape) for name, shape in shapes.items()}
    return rl.Model(_nll, start, case, random=["u", "v"] + ["b"] * case.reml)


def shift(case: Case) -> float:
    """What the user's units add to the objective of the case in standard units."""
    if not case.reml:
        return float(np.count_nonzero(case.y) * np.log(case.unit))
    # The flat prior of REML is flat in the coefficients' own units.
    powers = np.arange(case.degree + 1)
    response = (len(case.y) - len(powers)) * np.log(case.unit)
    return float(response + powers.sum() * np.log(case.time.std()))
