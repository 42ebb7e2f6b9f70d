"""Where no finite estimate exists, the fit is not converged and names the coefficients."""

import numpy as np
import pytest
from scipy import special

import relaplace as rl
from relaplace import dist
from tests.examples import quietly
from tests.mixed import regression, said

GROUP, LEVEL = np.repeat(np.arange(15), 8), np.arange(120) % 4
ONES = np.ones(120)
DUMMIES = np.c_[ONES, np.eye(4)[LEVEL, 1:]]
WAYS = {
    "plain": {},
    "mixed": {"group": GROUP},
    "bare": {"bare": True},
    "bare mixed": {"group": GROUP, "bare": True},
    "reml": {"group": GROUP, "reml": True},
}


def outcomes(family, level, seed):
    """One level has only the outcome that an infinite coefficient makes certain."""
    rng = np.random.default_rng(seed)
    eta = rng.normal(0, 1, 15)[GROUP]
    if family in ("bernoulli", "probit"):
        return np.where(level == LEVEL, 1, rng.binomial(1, special.expit(1.5 * eta)))
    counts = rng.poisson(np.exp(1 + 0.6 * eta) * rng.gamma(2, 0.5, 120))
    y = np.where(level == LEVEL, 0, counts)
    return (
        y + 1 if family == "truncated" else y * rng.gamma(9, 1, 120) if family == "tweedie" else y
    )


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "family", ["bernoulli", "probit", "poisson", "nbinom", "tweedie", "truncated"]
)
@pytest.mark.parametrize(("level", "names"), [(2, ["b[2]"]), (0, ["b[0]", "b[1]", "b[2]", "b[3]"])])
def test_a_level_whose_outcomes_can_be_made_certain(family, way, level, names):
    fit = regression(outcomes(family, level, seed=level), DUMMIES, family, **WAYS[way])
    assert not fit.converged and said(fit) == {"separation": names}


def test_the_other_coefficients_keep_the_errors_that_they_have_without_that_level():
    y, kept = outcomes("poisson", 3, seed=0), LEVEL != 3
    fit = regression(y, DUMMIES, "poisson", GROUP)
    rest = regression(y[kept], DUMMIES[kept, :3], "poisson", GROUP[kept])
    np.testing.assert_allclose(fit.se["b"], [*rest.se["b"], np.nan], rtol=1e-4)
    assert "30 of the 120 values of y" in fit.problems[0] and fit.nll == pytest.approx(rest.nll)


@pytest.mark.parametrize("way", ["plain", "mixed", "bare"])
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (2000, 10), (0, 1e6), (0, 1e-6)])
@pytest.mark.parametrize("seed", range(2))
def test_complete_separation(seed, origin, unit, way):
    x = np.random.default_rng(seed).normal(size=120)
    fit = regression(x > 0.2, np.c_[ONES, origin + unit * x], "bernoulli", **WAYS[way])
    problems = said(fit)
    assert not fit.converged and "b[1]" in problems.pop("separation")
    assert set(problems) <= {"silenced"} and fit.summary("fixed")["se"].isna().all()


@pytest.mark.parametrize("way", ["plain", "mixed", "bare"])
def test_separation_but_for_ties(way):
    x = np.arange(120) % 5 - 1.0
    y = np.where(x == 1, outcomes("bernoulli", -1, seed=1), x > 1)
    problems = said(regression(y, np.c_[ONES, x], "bernoulli", **WAYS[way]))
    assert problems["separation"] == ["b[0]", "b[1]"]


def test_a_category_that_is_never_seen():
    counts = np.random.default_rng(0).multinomial(20, [0.5, 0.3, 0.2, 0.0], 15)

    def nll(p, _):
        return rl.observe("ages", counts, dist.Multinomial(special.softmax(np.append(0, p.logit))))

    fit = quietly(rl.Model(nll, {"logit": np.zeros(3)}).fit)
    assert not fit.converged and said(fit) == {"separation": ["logit[2]"]}


def test_a_strong_covariate_that_does_not_quite_separate_is_healthy():
    x = np.linspace(-3, 3, 120)
    y = (x > 0) ^ np.isin(np.arange(120), [58, 61])
    assert not regression(y, np.c_[ONES, x], "bernoulli").problems


def test_a_bound_on_a_separated_coefficient_is_only_a_bound():
    fit = regression(outcomes("poisson", 2, seed=0), DUMMIES, "poisson", bounds={"b": (-8, 8)})
    assert fit.converged and said(fit) == {"bound": ["b[2]"]}
