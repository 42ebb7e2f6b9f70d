import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import relaplace as rl
from relaplace import dist
from relaplace.inference.simulation.simulate import simulator
from relaplace_models import skate
from tests.examples import counts_model, linear_model, series

N = dist.Normal
STEPS = np.minimum.outer(np.arange(4.0), np.arange(4.0))
COV = np.array([[1.0, 0.6], [0.6, 2.0]])
LAGS = 0.6 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
PRECISION = sparse.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(4, 4))


def fit_of(process, shape=4):
    def nll(p, y):
        return process(p.x) + rl.observe("y", y, N(p.x, 1.0))

    return rl.Model(nll, {"x": np.zeros(shape)}, np.ones(shape), random=["x"]).fit()


PROCESSES = {
    "vectorised walk": (lambda x: rl.latent(x[1:], N(x[:-1], 1)), STEPS),
    "differences": (lambda x: rl.latent(np.diff(x), N(0, 1)), STEPS),
    "backwards": (lambda x: rl.latent(x[:-1], N(x[1:], 1)), STEPS[::-1, ::-1]),
    "prior last": (lambda x: rl.latent(x[1:], N(x[:-1], 1)) + rl.latent(x[0], N(0, 2)), STEPS + 4),
    "loop": (lambda x: sum(rl.latent(x[t], N(x[t - 1], 1)) for t in (3, 1, 2)), STEPS),
    "scaled": (lambda x: rl.latent(2 * x - 3, N(0, 1)), np.eye(4) / 4),
    "ar1": (lambda x: rl.latent(x, dist.AR1(0.6)), LAGS),
    "gmrf": (lambda x: rl.latent(x, dist.GMRF(PRECISION)), np.linalg.inv(PRECISION.toarray())),
    "vector walk": (
        lambda x: rl.latent(x[1:], dist.MultivariateNormal(x[:-1], COV)),
        np.kron(STEPS, COV),
    ),
    "separable": (
        lambda x: rl.latent(x, dist.Separable(dist.AR1(0.6), dist.MultivariateNormal(0, COV))),
        np.kron(LAGS, COV),
    ),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_states_are_drawn_in_the_order_of_their_dependence(name):
    process, expected = PROCESSES[name]
    fit, rng = fit_of(process, 4 if len(expected) == 4 else (4, 2)), np.random.default_rng(0)
    states = simulator(fit, "simulate", "redraw").states
    draws = np.array([states(fit.estimate["x"].ravel(), rng) for _ in range(1200)])
    sd = np.sqrt(np.diag(expected))
    assert (np.abs(np.cov(draws.T) - expected) <= 0.15 * np.outer(sd, sd) + 1e-12).all()
    np.testing.assert_allclose(draws[0, sd == 0], fit.estimate["x"].ravel()[sd == 0])


def test_a_nonlinear_model_follows_its_own_equations():
    fit = skate.build(skate.example(), "text").fit()
    new = rl.simulate(fit, 1)
    p = rl.definition.parameters.Values(dict(fit.estimate) | {"log_n": new["log_n"]})
    survey = fit._details.model.definition.data
    cost = skate.by_states(p, survey, fit.estimate["sigma"], 1.0)[1]
    squares = 2 * (cost - 35 * np.log(fit.estimate["sigma"] * np.sqrt(2 * np.pi)).sum())
    errors = (new["log_index"] - new["log_n"] - p.log_q[:, None]) / fit.estimate["tau"][:, None]
    assert 70 < squares < 145 and 70 < (errors**2).sum() < 145


def test_states_may_be_held_and_gaps_stay():
    fit = linear_model(y := series()).fit()
    new = rl.simulate(fit, 1, states="hold")
    np.testing.assert_array_equal(new["x"], fit.estimate["x"])
    np.testing.assert_array_equal(np.isnan(new["y"]), np.isnan(y))
    np.testing.assert_array_equal(rl.simulate(fit, 1)["y"], rl.simulate(fit, 1)["y"])
    assert not np.allclose(rl.simulate(fit, 1)["x"], fit.estimate["x"])


def test_calls_in_a_loop_join_in_order_and_compositions_keep_their_totals():
    ages = np.array([[3, 4, 5], [np.nan] * 3, [10, 0, 20]])

    def nll(p, _):
        total = sum(rl.observe("y", 100.0 * t, N(100 * t + p.a, 1)) for t in range(5))
        return total + rl.observe("ages", ages, dist.DirichletMultinomial(np.exp(p.a) * np.ones(3)))

    new = rl.simulate(rl.Model(nll, {"a": 0}).fit(), 0)
    np.testing.assert_allclose(new["y"], 100 * np.arange(5), atol=5)
    np.testing.assert_array_equal(new["ages"].sum(axis=1), [12, np.nan, 30])


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (lambda x: (x**2).sum(), "not given through rl.latent"),
        (lambda x: rl.latent(x, N(0.3 * np.roll(x, 1), 1)), "depends on themselves"),
        (lambda x: rl.latent(x, N(0, 1)) + rl.latent(x[2], N(0, 1)), r"x\[2\] is given more"),
        (lambda x: rl.latent(np.exp(x), dist.LogNormal(0, 1)), "not linear"),
        (lambda x: 0.5 * rl.latent(x, N(0, 1)), "given a weight"),
    ],
)
def test_states_that_cannot_be_drawn_say_why_and_can_be_held(process, message):
    with pytest.raises(rl.ModelError, match=message):
        rl.simulate(fit := fit_of(process))
    assert rl.simulate(fit, states="hold")["y"].shape == (4,)


@pytest.mark.parametrize("holder", [dict, pd.DataFrame])
@pytest.mark.parametrize("scale", [np.log, np.asarray])
def test_a_regression_on_the_observations_themselves_is_refused(holder, scale):
    def nll(p, data):
        y = scale(np.asarray(data["y"]))
        return rl.observe("y", y[1:], N(p.phi * y[:-1], 1))

    with pytest.raises(rl.ModelError, match="built from the observed values of y"):
        rl.simulate(rl.Model(nll, {"phi": 0}, holder({"y": np.exp(series(gaps=()))})).fit())


def test_a_model_without_observe_is_refused():
    with pytest.raises(rl.ModelError, match=r"never calls rl\.observe"):
        rl.simulate(rl.Model(lambda p, _: p.a**2, {"a": 1}).fit())


def binary_pairs():
    rng = np.random.default_rng(0)
    y = rng.random((200, 2)) < 1 / (1 + np.exp(-0.3 - 2 * rng.standard_normal((200, 1))))

    def nll(p, y):
        groups = rl.latent(p.u, N(p.mean, np.exp(p.log_sd)))
        return groups + rl.observe("y", y, dist.Binomial(1, logit=p.u))

    return rl.Model(nll, {"mean": 0, "log_sd": 0, "u": np.zeros((200, 1))}, y, random=["u"]).fit()


def test_the_laplace_check_flags_binary_pairs():
    with pytest.warns(rl.ConvergenceWarning, match='biased.*log_sd.*integrate="quadrature"'):
        check = rl.check_laplace(binary_pairs(), seed=1)
    assert not check.ok and check.table["bias"]["log_sd"] < -0.05


def test_the_laplace_check_passes_a_gaussian_model_with_a_prior_and_a_free_start():
    def nll(p, y):
        steps = rl.latent(p.x[1:], N(p.x[:-1] + p.drift, np.exp(p.log_sd)))
        return steps + rl.observe("y", y, N(p.x, 0.4)) + 200 * (p.drift - 1) ** 2

    fit = rl.Model(nll, {"drift": 0, "log_sd": 0, "x": np.zeros(60)}, series(), random=["x"]).fit()
    check = rl.check_laplace(fit, seed=1)
    assert check.ok and (check.table["bias"].abs() < 4 * check.table["bias_mcse"]).all()


def test_a_study_is_a_parametric_bootstrap():
    study = rl.simulation_study(fit := counts_model().fit(), 60, seed=1)
    table, fitted = study.table, fit.summary(list(study.table.index))
    assert list(table.index) == ["intercept", "slope", "log_sd", "sd"] and not study.failures
    np.testing.assert_allclose(table["truth"], fitted["estimate"])
    np.testing.assert_allclose(table["sd"], fitted["se"], rtol=0.35)
    assert (table["coverage"] > 0.85).all() and (table["bias"].abs() < 0.6 * table["sd"]).all()


def test_a_failed_replicate_of_a_users_simulator_loses_no_other():
    def simulate(rng):
        if (y := rng.normal(3, 1, 4))[0] > 4:
            raise RuntimeError("the net tore")
        start = {"a": 0} | ({"unused": 0} if y[0] < 2 else {})
        return rl.Model(lambda p, y: rl.observe("y", y, N(p.a, 1)), start, y), {"a": 3}

    with pytest.warns(rl.ConvergenceWarning, match="of 40 replicates failed"):
        study = rl.simulation_study(simulate, 40, seed=1)
    reasons = " ".join(study.failures.values())
    assert "the net tore" in reasons and "never uses unused" in reasons
    assert sorted([*study.estimates.index, *study.failures]) == list(range(40))
    np.testing.assert_allclose(study.se["a"], 0.5)
    with pytest.raises(rl.ModelError, match="must return a pair"):
        rl.simulation_study(lambda rng: None, 2)


@pytest.mark.parametrize(("name", "held"), [("ar1", 0), ("vectorised walk", 3)])
def test_states_are_not_drawn_as_if_a_frozen_one_said_nothing_of_them(name, held):
    def nll(p, y):
        return PROCESSES[name][0](p.x) + rl.observe("y", y, N(p.x, 1))

    options = {"random": "x", "frozen": {"x": np.arange(4) == held}}
    with pytest.raises(rl.ModelError, match="given one that is frozen"):
        rl.simulate(rl.Model(nll, {"x": np.ones(4)}, np.ones(4), **options).fit())


@pytest.mark.parametrize(
    "process",
    [
        lambda p: rl.latent(p.x / np.exp(p.s), N(0, 1)) + 12 * p.s,
        lambda p: rl.latent(p.x, N(0, np.exp(p.s))) + rl.latent(p.s, N(-1, 0.5)),
    ],
)
def test_the_laplace_check_scores_just_what_was_drawn(process):
    def nll(p, y):
        return process(p) + rl.observe("y", y, N(p.x, 0.3))

    options = {"random": "x", "frozen": {"x": np.arange(12) == 0}}
    fit = rl.Model(nll, {"s": 0, "x": np.zeros(12)}, series(12), **options).fit()
    assert rl.check_laplace(fit, 200, seed=0).ok


@pytest.mark.parametrize("holder", [list, lambda parts: dict(enumerate(parts))])
def test_a_regression_on_several_ragged_series_is_refused(holder):
    def nll(p, data):
        return sum(rl.observe("y", data[k][1:], N(p.b * data[k][:-1], 1)) for k in range(3))

    with pytest.raises(rl.ModelError, match="built from the observed values"):
        rl.simulate(rl.Model(nll, {"b": 0}, holder(series(9 + k, k, ()) for k in range(3))).fit())


def test_a_covariate_with_the_same_values_as_the_counts_is_no_feedback():
    def nll(p, data):
        return rl.observe("y", data[:, 0], dist.Poisson(log_mean=p.b * data[:, 1]))

    data = np.array([[0, 1], [1, 0], [3, 1], [1, 1], [0, 0]])
    assert rl.simulate(rl.Model(nll, {"b": 0}, data).fit())["y"].shape == (5,)


@pytest.mark.parametrize("function", [rl.simulate, rl.simulation_study])
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda x: x[0] ** 2, r"density of x\[0\] is not given through rl.latent"),
        (lambda x: 1e-9 * x[0] ** 2, r"density of x\[0\] is not given through rl.latent"),
        (lambda x: np.maximum(x[2] - 50, 0), r"bare arithmetic.*depends on x\[2\]"),
        (lambda x: -N(x[1:3], 1).logpdf(0.5).sum(), r"bare arithmetic.*x\[1\] and x\[2\]"),
        (lambda x: 0.5 * rl.observe("z", 1.0, N(x[1], 1)), "term of z is given a weight"),
    ],
)
def test_a_term_that_no_draw_would_follow_is_refused(function, extra, message):
    with pytest.raises(rl.ModelError, match=message):
        function(fit_of(lambda x: rl.latent(x[1:], N(x[:-1], 1)) + extra(x)))


def test_a_penalty_of_weight_zero_and_data_that_are_held_out_do_no_harm():
    def process(x):
        rl.report(score=rl.observe("held_out", 0.5, N(x[0], 1)))
        return rl.latent(x, N(0, 1)) + 0 * (x**2).sum()

    assert set(rl.simulate(fit_of(process), 0)) == {"x", "y", "held_out"}


def test_bare_arithmetic_on_the_observations_is_refused_unless_it_is_a_constant():
    def fit_with(term):
        def nll(p, y):
            return rl.observe("y", np.log(y), N(p.a, 1)) + term(p.a, y)

        return rl.Model(nll, {"a": 0}, np.exp(series(8, gaps=()))).fit()

    assert rl.simulate(fit_with(lambda a, y: np.log(y).sum() + a**2))["y"].shape == (8,)
    with pytest.raises(rl.ModelError, match="part of the likelihood of y is bare arithmetic"):
        rl.simulate(fit_with(lambda a, y: (y.mean() - a) ** 2))


def test_values_that_are_not_finite_are_never_simulated_in_silence():
    def nll(p, y):
        total = rl.latent(p.x[0], dist.Normal(0, 10))
        total += rl.latent(p.x[1:], dist.Normal(p.x[:-1] + 0.4 * (1 - np.exp(p.x[:-1])), 0.15))
        return total + rl.observe("y", y, dist.Normal(np.log(p.q * np.exp(p.x)), 0.1))

    y = np.random.default_rng(0).normal(0, 0.2, 20)
    fit = rl.Model(nll, {"q": 1.0, "x": np.zeros(20)}, y, random=["x"]).fit()
    with pytest.warns(rl.ConvergenceWarning, match="values of y came out infinite.*vague") as said:
        lost = sum(not np.isfinite(rl.simulate(fit, seed)["y"]).all() for seed in range(30))
    assert lost == len(said) > 2
    with pytest.warns(rl.ConvergenceWarning, match="replicates failed"):
        assert any("infinite" in x for x in rl.simulation_study(fit, 12, 0).failures.values())
