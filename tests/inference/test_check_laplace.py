"""The form of `rl.check_laplace` that needs no simulation."""

import numpy as np
import pytest

import relaplace as rl
from relaplace_models import skate
from validation.integrals import models


@pytest.fixture(scope="module")
def pairs():
    return models.grouped(models.grouped_data("pairs")).fit()


def test_it_gives_each_move_and_names_the_keyword(pairs):
    with pytest.warns(rl.ConvergenceWarning, match=r'biased.*log_sd by \+.*integrate="quadrature"'):
        check = rl.check_laplace(pairs, 0)
    better = pairs.model.replace(integrate="quadrature").fit().summary("fixed")["estimate"]
    own = pairs.summary("fixed")
    np.testing.assert_allclose(
        check.table["shift"], (better - own["estimate"]) / own["se"], atol=1e-4
    )
    assert not check.ok


def test_a_fit_that_has_the_better_integral_is_told_so_quietly(pairs):
    check = rl.check_laplace(pairs.model.replace(integrate="quadrature").fit(), 0)
    np.testing.assert_allclose(
        check.table["estimate"], pairs.summary("fixed")["estimate"], atol=1e-4
    )
    assert "This fit is not affected" in repr(check)


def test_a_model_in_bare_arithmetic_is_checked_without_being_asked():
    def nll(p, y):
        steps = np.diff(p.u) @ np.diff(p.u) * np.exp(-2 * p.s) / 2 + (len(y) - 1) * p.s
        return steps + np.exp(p.u).sum() - y @ p.u

    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(4 + rng.normal(0, 0.3, 30).cumsum()))
    check = rl.check_laplace(rl.Model(nll, {"s": 0, "u": np.zeros(30)}, y, random=["u"]).fit())
    assert check.ok and "good: under importance sampling" in repr(check)


def test_the_skate_model_is_checked():
    check = rl.check_laplace(skate.build(skate.example()).fit(), points=1000)
    assert check.ok and len(check.table) == len(check.better.covariance)


def test_too_few_draws_give_no_verdict():
    fit = models.series(models.series_data(0)).fit()
    with pytest.warns(rl.ConvergenceWarning, match="cannot be judged.*Of its 10 draws"):
        assert not rl.check_laplace(fit, integrate="importance", points=10).ok


def test_laplace_is_no_better_integral(pairs):
    with pytest.raises(rl.ModelError, match="with a better integral"):
        rl.check_laplace(pairs, integrate="laplace")
