import numpy as np
import pytest

import relaplace as rl
from relaplace import dist
from tests.examples import counts_model, grouped_counts, quietly
from validation.benchmark.cases import field
from validation.benchmark.models import MODELS


@pytest.mark.parametrize("build", [counts_model, lambda: MODELS["field"](field(14))])
def test_draws_have_the_joint_precision(build):
    fit = build().fit()
    posterior = rl.sample(fit, "gaussian", 2000, 2, seed=0)
    names = [*fit.model.names, "u"]
    draws = np.hstack([posterior.draws[x].reshape(4000, -1) - fit.estimate[x] for x in names])
    white = draws @ np.linalg.cholesky(fit.joint_precision().toarray())
    assert abs(white.T @ white / 4000 - np.eye(white.shape[1])).max() < 0.085
    np.testing.assert_allclose(posterior.stats["lp"].ravel(), -0.5 * (white**2).sum(axis=1), 1e-6)
    assert posterior.converged and not posterior.problems and "gaussian" in repr(posterior)


def test_reports_are_worked_out_at_each_draw_and_a_seed_repeats():
    data = grouped_counts()
    fit = (
        counts_model(data | {"x": data["x"] + 2000})
        .replace(random=["u", "intercept", "slope"])
        .fit()
    )
    draws = rl.sample(fit, "gaussian", seed=1).draws
    np.testing.assert_allclose(draws["sd"], np.exp(draws["log_sd"]))
    assert draws["intercept"].std() == pytest.approx(fit.se["intercept"], 0.04)
    np.testing.assert_array_equal(draws["u"], rl.sample(fit, "gaussian", seed=1).draws["u"])


@pytest.mark.parametrize(
    ("y", "message"),
    [(0.5, "31% of the draws of a are out of range"), (-1, "no standard error for a")],
)
def test_a_bound_that_is_near_is_a_problem(y, message):
    def nll(p, y):
        return rl.observe("y", y, dist.Normal(p.a, 1))

    fit = quietly(rl.Model(nll, {"a": 1}, y, bounds={"a": (0, None)}).fit)
    with pytest.warns(rl.ConvergenceWarning, match=message):
        (problem,) = rl.sample(fit, "gaussian", 20_000, seed=0).problems
    assert (problem.kind, problem.names) == ("approximation", ["a"])


def test_a_value_that_is_held_has_no_spread():
    fit = counts_model(start={"slope": 0.3}, frozen=["slope"]).fit()
    assert rl.sample(fit, "gaussian", seed=0).summary(["slope"])["sd"].item() == 0


def test_a_range_that_only_the_likelihood_shows_counts_too():
    def nll(p, y):
        series = rl.observe("x", np.array([1.0, 0.9, 1.0]), dist.AR1(p.phi))
        return series + rl.latent(p.n, dist.LogNormal(0, 1)) + rl.observe("y", y, dist.Poisson(p.n))

    fit = rl.Model(nll, {"phi": 0.0, "n": 1.0}, 1.0, random=["n"]).fit()
    assert (
        fit.summary(["phi"], scale="auto")["upper"].item()
        < 1
        < fit.summary(["phi"])["upper"].item()
    )
    with pytest.warns(rl.ConvergenceWarning, match="draws of phi and n are out of range"):
        rl.sample(fit, "gaussian", seed=0)
