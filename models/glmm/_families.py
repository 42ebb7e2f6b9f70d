"""Families and links, under glmmTMB's names and with its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import relaplace as rl
from relaplace import dist

from ._syntax import Call, Name, parse


class Link(NamedTuple):
    """Each of its functions but the first takes the linear predictor."""

    link: Callable[[Any], Any]
    mean: Callable[[Any], Any]
    log_mean: Callable[[Any], Any]
    logit: Callable[[Any], Any]
    reach: tuple[float, float]  # of the mean


_ANY, _POSITIVE, _SHARES = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


def _link(link: Any, mean: Any, reach: Any, log_mean: Any = None, logit: Any = None) -> Link:
    return Link(
        link,
        mean,
        log_mean or (lambda eta: np.log(mean(eta))),
        logit or (lambda eta: special.logit(mean(eta))),
        reach,
    )


LINKS = {
    "identity": _link(lambda mu: mu, lambda eta: eta, _ANY),
    "log": _link(np.log, lambda eta: np.exp(eta), _POSITIVE, log_mean=lambda eta: eta),
    "logit": _link(special.logit, lambda eta: special.expit(eta), _SHARES, logit=lambda eta: eta),
    "probit": _link(
        special.ndtri,
        lambda eta: special.ndtr(eta),
        _SHARES,
        logit=lambda eta: special.log_ndtr(eta) - special.log_ndtr(-eta),
    ),
    "cloglog": _link(
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: -np.expm1(-np.exp(eta)),
        _SHARES,
        logit=lambda eta: np.exp(eta) + np.log(-np.expm1(-np.exp(eta))),
    ),
    "inverse": _link(lambda mu: 1 / mu, lambda eta: 1 / eta, _ANY),
    "sqrt": _link(np.sqrt, lambda eta: eta * eta, _POSITIVE),
}


class Given(NamedTuple):
    """What a family makes its distribution from."""

    link: Link
    eta: Any
    log_phi: Any  # the predictor of the dispersion
    extra: Any
    trials: Any

    @property
    def mean(self) -> Any:
        return self.link.mean(self.eta)

    @property
    def log_mean(self) -> Any:
        return self.link.log_mean(self.eta)

    @property
    def phi(self) -> Any:
        return np.exp(self.log_phi)

    @property
    def shapes(self) -> tuple[Any, Any]:
        logit = self.link.logit(self.eta)
        return special.expit(logit) * self.phi, special.expit(-logit) * self.phi


class Extra(NamedTuple):
    """A third parameter, which is estimated on an unbounded scale."""

    parameter: str
    start: float
    report: str
    natural: Callable[[Any], Any]


class Family(NamedTuple):
    distribution: Callable[[Given], dist.Distribution]
    link: str
    values: str  # a key of _response._SUPPORTS
    dispersion: str | None = "dispersion"  # the name under which phi is reported
    extra: Extra | None = None
    is_truncated: bool = False

    @property
    def means(self) -> tuple[float, float]:
        """The range that the mean must lie in."""
        return {"numbers": _ANY, "successes": _SHARES, "shares": _SHARES}.get(
            self.values, _POSITIVE
        )


def _lognormal(x: Given) -> dist.Distribution:
    """By the mean and sd of the response itself."""
    variance = np.log1p(np.exp(2 * (x.log_phi - x.log_mean)))
    return dist.LogNormal(x.log_mean - variance / 2, np.sqrt(variance))


def _nbinom1(x: Given) -> dist.Distribution:
    return dist.NegativeBinomial(log_mean=x.log_mean, size=np.exp(x.log_mean - x.log_phi))


_DF = Extra("log_df", np.log(10.0), "df", lambda x: np.exp(x))
_POWER = Extra("logit_power", 0.0, "power", lambda x: 1 + special.expit(x))
_COUNTS = {
    "poisson": Family(lambda x: dist.Poisson(log_mean=x.log_mean), "log", "counts", None),
    "nbinom1": Family(_nbinom1, "log", "counts"),
    "nbinom2": Family(
        lambda x: dist.NegativeBinomial(log_mean=x.log_mean, size=x.phi), "log", "counts"
    ),
}
FAMILIES = {
    "gaussian": Family(lambda x: dist.Normal(x.mean, x.phi), "identity", "numbers", "residual_sd"),
    "t_family": Family(
        lambda x: dist.StudentT(x.extra, x.mean, x.phi), "identity", "numbers", extra=_DF
    ),
    "binomial": Family(
        lambda x: dist.Binomial(x.trials, logit=x.link.logit(x.eta)), "logit", "successes", None
    ),
    "betabinomial": Family(lambda x: dist.BetaBinomial(x.trials, *x.shapes), "logit", "successes"),
    "beta_family": Family(lambda x: dist.Beta(*x.shapes), "logit", "shares"),
    **_COUNTS,
    **{f"truncated_{name}": x._replace(is_truncated=True) for name, x in _COUNTS.items()},
    "compois": Family(
        lambda x: dist.COMPoisson(log_mean=x.log_mean, nu=1 / x.phi), "log", "counts"
    ),
    "Gamma": Family(
        lambda x: dist.Gamma(x.phi, scale=x.mean / x.phi), "inverse", "positive", "shape"
    ),
    "lognormal": Family(_lognormal, "log", "positive", "residual_sd"),
    "tweedie": Family(
        lambda x: dist.Tweedie(x.mean, x.phi, x.extra), "log", "nonnegative", extra=_POWER
    ),
}
_ALSO = {"t": "t_family", "beta": "beta_family", "gamma": "Gamma", "zigamma": "Gamma"}


def family_of(text: Any) -> tuple[str, Family]:
    """From a name, or a call such as `binomial(link="probit")`."""
    node = parse(text, "family")
    given = [*node.arguments, *(x for _, x in node.keywords)] if isinstance(node, Call) else []
    word = node.function if isinstance(node, Call) else str(node)
    if (name := _ALSO.get(word.lower(), word.lower())) not in FAMILIES:
        raise rl.ModelError(f"there is no family {word}. There are: {', '.join(FAMILIES)}.")
    links = [x.text if isinstance(x, Name) else str(x).strip("'") for x in given]
    if len(links) > 1 or (links and links[0] not in LINKS):
        raise rl.ModelError(
            f"the family {node} may name one link, as in {name}(link={FAMILIES[name].link}). "
            f"The links are: {', '.join(LINKS)}."
        )
    return name, FAMILIES[name]._replace(link=links[0]) if links else FAMILIES[name]
