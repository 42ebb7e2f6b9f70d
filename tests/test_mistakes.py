"""Mistakes in calls to the public functions."""

import pickle
import sys

import numpy as np
import pytest

import relaplace as rl
from relaplace import dist
from relaplace.inference.posterior import sample as sampling
from relaplace.inference.residuals.stepwise import predictive_cdf as predictive
from relaplace.inference.simulation import score_test
from relaplace.support import memory
from tests.examples import counts_model, quietly

N = dist.Normal


@pytest.fixture(scope="module")
def fit():
    return counts_model().fit()


@pytest.fixture(scope="module")
def posterior(fit):
    return quietly(rl.sample, fit, draws=20, chains=2, seed=0, warmup=20, max_depth=1)


def fitted(nll, start=0.0, **options):
    return quietly(rl.Model(lambda p, _: nll(p.a), {"a": start}, **options).fit)


def with_state(name="y", values=lambda a: 1):
    return fitted(
        lambda a: rl.latent(a, N(0, 1)) + rl.observe(name, values(a), N(a, 1)), random="a"
    )


@pytest.mark.parametrize("key", ["slop", "u[3]", "", 0, None, ("u", 3), ["u"], slice(2)])
def test_a_name_that_is_not_there_is_a_key_error(fit, posterior, key):
    for table in (fit.estimate, fit.se, posterior.draws, posterior.stats):
        assert key not in table and table.get(key, 7) == 7
        with pytest.raises(KeyError, match=r"nothing named|one element"):
            table[key]
    for function in () if key == "u[3]" else (fit.covariance_of, posterior.summary):  # a row
        with pytest.raises(KeyError, match=r"nothing named|one element"):
            function([key])
    for function in (rl.profile, rl.residuals):
        with pytest.raises(rl.ModelError):
            function(fit, key)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda fit: fit.estimate["slop"], "Did you mean 'slope'"),
        (lambda fit: fit.summary("u[99]"), "not one element of u"),
        (lambda fit: fit.summary(level=95), "level must be between"),
        (lambda fit: rl.compare(fit), "takes fits by name"),
        (lambda fit: rl.format_table(fit.summary(), "pdf"), "format must be one of"),
        (lambda fit: rl.format_table(fit), "takes a DataFrame"),
        (lambda fit: rl.simulate(counts_model()), "takes a Fit, and not a Model"),
        (lambda fit: rl.simulate(fit, states="keep"), "states must be"),
        (lambda fit: rl.residuals(fit, "y", order="A"), "order must be"),
        (lambda _: rl.simulate(with_state("a")), "both observed and a random effect"),
        (
            lambda _: rl.simulate(with_state(values=lambda a: 2 * a)),
            "values of y depend on parameters",
        ),
        (lambda _: rl.sample(with_state()), "no free fixed effects"),
        (lambda _: rl.sample(fitted(lambda a: np.sqrt(a) + np.sqrt(-a))), "no chain can begin"),
        (lambda _: fitted(lambda a: -(a**2), random="a").covariance_of("a"), "this fit failed"),
        (lambda _: fitted(lambda a: np.nan), "No parameter enters it"),
        (lambda _: fitted(np.square, labels=["a"]), "`labels` must be a dict"),
        (lambda _: fitted(np.square, random=True), "`random` must list names"),
        (lambda _: rl.Model(lambda p, _: p[["a"]], {"a": 0}), "no parameter"),
        (lambda _: rl.Model(lambda p, _: 0, [1.0]), "must map names"),
        (
            lambda _: fitted(np.sum, [0, 4], tied={"a": [0, 0]}, bounds={"a": (None, [1, 5])}),
            "tied elements of a start outside",
        ),
        (lambda _: rl.observe([1.0], N(0, 1), "y"), "takes a name first"),
        (lambda _: rl.flag([True, False], "{}", ["a"]), "1 labels for a condition"),
    ],
)
def test_a_mistake_is_named(fit, action, message):
    with pytest.raises(rl.ModelError, match=message):
        action(fit)


def test_parameters_can_be_copied_though_they_answer_for_any_name():
    assert pickle.loads(pickle.dumps(rl.definition.parameters.Values({"a": 1}))).a == 1


def test_a_memory_limit_must_be_a_number(monkeypatch):
    monkeypatch.setenv(memory.VARIABLE, "lots")
    with pytest.raises(rl.ModelError, match="positive number of gigabytes"):
        memory.limit()


def test_a_state_that_runs_off_fails_its_simulation():
    def nll(a):
        return rl.latent(a, N(0, 1e6)) + rl.observe(
            "y", np.ones(2), dist.Poisson(log_mean=[1, 1] * a)
        )

    with pytest.raises(rl.ModelError, match="run off to extremes"):
        rl.simulate(fitted(nll, np.zeros(2), random="a"), 0)


def test_work_that_fails_says_so(fit, monkeypatch):
    monkeypatch.setattr(score_test, "_score", lambda *_: np.full(3, np.nan))
    with pytest.raises(rl.ModelError, match="only 0 of the simulations"):
        rl.check_laplace(fit, 20)
    counts = fitted(lambda a: a**2 + rl.observe("y", 2, dist.Poisson(log_mean=a)), random="a")
    monkeypatch.setattr(predictive, "shares", lambda *_: predictive.UNKNOWN)
    with pytest.warns(rl.ConvergenceWarning, match="1 of the values of y could not be"):
        assert np.isnan(rl.residuals(counts, "y"))
    monkeypatch.setattr("relaplace.laplace.Marginal.value", lambda *_: np.inf)
    with pytest.raises(rl.ModelError, match="nothing can be worked out"):
        rl.bias_correct(fit)


def test_an_interruption_before_any_draw_is_let_out(fit, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sampling, "run_leg", interrupt)
    with pytest.raises(KeyboardInterrupt):
        rl.sample(fit)


def test_arviz_is_asked_for_by_name(posterior, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"relaplace\[arviz\]"):
        posterior.to_arviz()


def test_the_problems_of_a_posterior_and_a_profile_have_kinds_and_names(posterior):
    assert {"tree_depth", "r_hat", "ess"} <= {each.kind for each in posterior.problems}
    assert all(each.names and each.names[0] in each for each in posterior.problems)
    profile = quietly(rl.profile, fitted(lambda a: 1 - np.exp(-(a**2)), 0.1), "a")
    for result in (profile, pickle.loads(pickle.dumps(profile))):
        assert [(x.kind, x.names) for x in result.problems] == [("open_interval", ["a"])] * 2
