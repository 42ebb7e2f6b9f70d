"""Regressions and mixed models as users write them, with every start at zero."""

import numpy as np
from scipy import special

import relaplace as rl
from relaplace import dist
from tests.examples import quietly

FAMILIES = {
    "normal": (lambda eta, d: dist.Normal(eta, np.exp(d[0])), 1),
    "poisson": (lambda eta, d: dist.Poisson(log_mean=eta), 0),
    "bernoulli": (lambda eta, d: dist.Binomial(1, logit=eta), 0),
    "probit": (lambda eta, d: dist.Binomial(1, special.ndtr(eta)), 0),
    "nbinom": (lambda eta, d: dist.NegativeBinomial(log_mean=eta, size=np.exp(d[0])), 1),
    "tweedie": (lambda eta, d: dist.Tweedie(np.exp(eta), np.exp(d[0]), 1.5), 1),
    "truncated": (lambda eta, d: dist.Truncated(dist.Poisson(log_mean=eta), lower=1), 0),
    "inflated": (
        lambda eta, d: dist.ZeroInflated(dist.Poisson(np.exp(eta)), special.expit(d[0])),
        1,
    ),
}


def regression_model(y, design, family="normal", group=None, reml=False, bare=False, **options):
    """Coefficients `b`, the family's own `d`, and intercepts `u` with log sd `s` for any groups."""
    make, count = FAMILIES[family]

    def nll(p, _):
        eta, cost = design @ p.b, 0.0
        rl.report(first=eta[0])
        if group is not None:
            eta, prior = eta + p.u[group], dist.Normal(0, np.exp(p.s))
            cost = -prior.logpdf(p.u).sum() if bare else rl.latent(p.u, prior)
        outcomes = make(eta, p.d)
        return cost + (-outcomes.logpdf(y).sum() if bare else rl.observe("y", y, outcomes))

    start, random = {"b": np.zeros(design.shape[1]), "d": np.zeros(count)}, ["b"] * reml
    if group is not None:
        start, random = start | {"s": 0.0, "u": np.zeros(group.max() + 1)}, [*random, "u"]
    return rl.Model(nll, start, random=random, **options)


def regression(*arguments, **options):
    return quietly(regression_model(*arguments, **options).fit)


def said(fit):
    """Each kind of problem, with all the rows that it names."""
    found = {}
    for problem in fit.problems:
        found[problem.kind] = sorted(found.get(problem.kind, []) + problem.names)
    return found
