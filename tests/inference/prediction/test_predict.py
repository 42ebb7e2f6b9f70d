import pickle
import re

import autograd.numpy as anp
import numpy as np
import pytest
from scipy import special, stats

import relaplace as rl
from relaplace import dist
from relaplace.laplace import variances
from tests.examples import counts_model, counts_nll, grouped_counts, linear_model, quietly, series
from tests.fixtures import released
from tests.test_compatibility import FIXTURES

NEW = {"x": np.linspace(-1, 1, 7), "group": np.arange(7)}


def rates(p, data):
    rate = np.exp(p.intercept + p.slope * data["x"] + p.u[data["group"]])
    return {"rate": rate, "shares": rate / rate.sum(), "spread": p.u.std(), "two": 2.0}


def reporting(p, data):
    rl.report(**rates(p, NEW))
    return counts_nll(p, data)


@pytest.mark.parametrize("random", [["u"], ["u", "intercept", "slope"], []])
def test_a_prediction_is_what_a_report_would_have_been(random):
    data, shift = grouped_counts(), 2000 * (len(random) > 1)
    new = NEW | {"x": NEW["x"] + shift}

    def nll(p, data):
        rl.report(**rates(p, new))
        return counts_nll(p, data)

    model = counts_model(data | {"x": data["x"] + shift})
    model = model.replace(random=random, frozen=[] if random else ["log_sd"])
    found, fit = rl.predict(quietly(model.fit), rates, new), quietly(model.replace(nll=nll).fit)
    names = list(found.estimate)
    for scale in (None, "auto"):
        np.testing.assert_allclose(
            found.summary(scale=scale), fit.summary(names, scale=scale), 1e-6
        )
    rows = ["rate", "spread", "two", "shares[2]"]
    np.testing.assert_allclose(found.covariance_of(rows), fit.covariance_of(rows), 1e-6, 1e-12)


def test_the_default_is_the_models_own_reports_with_their_labels():
    fit = linear_model(series(), labels={"level": range(1960, 2020)}).fit()
    assert rl.predict(fit).summary().round(9).equals(fit.summary("report").round(9))
    assert "level[1960]" in repr(rl.predict(fit)) and not rl.predict(fit).problems


def test_the_model_reports_on_new_data_and_a_function_gets_the_models_own():
    def nll(p, data):
        rl.report(line=p.a * data["x"])
        return rl.observe("y", data["y"], dist.Normal(p.a * data["x"], 1))

    fit = rl.Model(nll, {"a": 0}, {"x": np.array([3.0, 4.0]), "y": np.array([6.0, 8.0])}).fit()
    new = {"x": np.array([10.0]), "y": np.array([np.nan])}
    found = rl.predict(fit, data=new, labels={"line": ["ten"]}).summary()
    assert found.loc["line[ten]"].tolist()[:2] == pytest.approx([20, 2])
    assert rl.predict(fit, lambda p, data: {"a": data["x"].sum() * p.a}).se["a"] == pytest.approx(
        1.4
    )


def test_what_the_data_do_not_determine_has_no_error():
    def nll(p, y):
        return rl.observe("y", y, dist.Normal(p.a + p.b, 1)) + p.c

    fit = quietly(rl.Model(nll, {"a": 0, "b": 0, "c": 1}, np.ones(4), bounds={"c": (0, 2)}).fit)
    found = rl.predict(fit, lambda p, _: {"x": np.array([p.a + p.b, p.a - p.b, p.c])})
    np.testing.assert_allclose(found.se["x"], [0.5, np.nan, np.nan], 1e-6)
    assert found.problems == fit.problems


@pytest.mark.parametrize("widens", [True, False])
def test_rows_outside_the_factors_pattern_equal_a_dense_inverse(widens, monkeypatch):
    n, widened, original = 1200, [], variances._widened
    monkeypatch.setattr(variances, "_EFFORT", 0)
    monkeypatch.setattr(
        variances,
        "_widened",
        lambda *x: widened.append(original(*x)) or (widened[0] if widens else None),
    )
    weights = np.vstack([np.eye(n) - np.eye(n)[0], np.random.default_rng(0).random((20, n))])

    def nll(p, y):
        return rl.latent(p.x, dist.AR1(0.999)) + rl.observe("y", y, dist.Normal(p.x, 9))

    fit = rl.Model(nll, {"x": np.zeros(n)}, np.ones(n), random=["x"]).fit()
    found = rl.predict(fit, lambda p, _: {"y": weights @ p.x}).se["y"]
    covariance = np.linalg.inv(fit.joint_precision().toarray())
    np.testing.assert_allclose(
        found**2, np.sum(weights @ covariance * weights, axis=1), 1e-8, 1e-14
    )
    assert widened[0] is not None


@rl.external
def root(a):
    x, before = a, 0 * a
    while anp.max(anp.abs(x - before)) > 1e-14:
        x, before = (x + a / x) / 2, x
    return x, anp.sum(x)


def test_an_external_function_of_the_states_may_be_reported_and_predicted():
    def both(p, _):
        each, total = root(np.exp(p.u[:3] + p.slope))
        direct = np.exp((p.u[:3] + p.slope) / 2)
        again = root(total + (p.u[0] > 9))[0]
        return {
            "solved": np.append(each * p.u[4], again),
            "direct": np.append(direct * p.u[4], direct.sum() ** 0.5),
        }

    def nll(p, data):
        rl.report(**both(p, data))
        return counts_nll(p, data)

    fit = counts_model().replace(nll=nll).fit()
    for found in (fit, rl.predict(fit, both)):
        np.testing.assert_allclose(found.summary(["solved"]), found.summary(["direct"]), 1e-9)
        np.testing.assert_allclose(
            found.covariance_of("solved"), found.covariance_of("direct"), 1e-9
        )

    def smooth(p, _):
        return {"solved": root(np.exp(p.u[:3]))[1], "direct": np.exp(p.u[:3] / 2).sum()}

    corrected = rl.predict(fit, smooth, bias_correct=True)
    assert corrected.estimate["solved"] == pytest.approx(corrected.estimate["direct"], 1e-6)
    assert corrected.se["solved"] == pytest.approx(corrected.se["direct"], 0.03)
    draws = rl.sample(fit, "gaussian", 5, 1, 0).draws
    np.testing.assert_allclose(draws["solved"], draws["direct"])


def test_a_corrected_mean_and_its_error_are_near_those_of_the_exact_posterior():
    data = grouped_counts(8, 2)
    model = counts_model(
        data,
        {"intercept": 0.8, "slope": 0.4, "log_sd": -0.7},
        frozen=["intercept", "slope", "log_sd"],
    )

    def function(p, _):
        return {"each": np.exp(p.u), "log_total": np.log(np.exp(p.u).sum())}

    found, u = rl.predict(model.fit(), function, bias_correct=True), np.linspace(-3, 3, 2001)
    logs = dist.Poisson(log_mean=0.8 + 0.4 * data["x"][:, None] + u).logpdf(data["y"][:, None])
    weights = special.softmax(
        logs.reshape(8, 2, -1).sum(axis=1) - 0.5 * (u / np.exp(-0.7)) ** 2, axis=1
    )
    rng = np.random.default_rng(0)
    draws = np.exp([rng.choice(u, 200_000, p=each) for each in weights])
    for name, exact in (("each", draws), ("log_total", np.log(draws.sum(axis=0)))):
        np.testing.assert_allclose(found.estimate[name], exact.mean(axis=-1), 0.004)
        np.testing.assert_allclose(found.se[name], exact.std(axis=-1), 0.03)


def test_the_error_of_a_corrected_mean_follows_the_variance_that_it_depends_on():
    data = grouped_counts()
    fit = counts_model(data, {"u": np.zeros(31)}).fit()  # the last group has no data
    found = rl.predict(
        fit, lambda p, _: {"square": p.u[30] ** 2, "sign": p.u[30] > 0}, bias_correct=True
    )
    variance = fit.estimate["sd"] ** 2
    assert found.estimate["square"] == pytest.approx(variance)
    assert found.se["square"] == pytest.approx(2 * variance * fit.se["log_sd"], 1e-3)
    assert [found.estimate["sign"], found.se["sign"]] == pytest.approx([0.5, 0.5], abs=0.002)
    expected = [[found.se["square"] ** 2, np.nan], [np.nan, 0.25]]
    np.testing.assert_allclose(found.covariance_of(["square", "sign"]), expected, 1e-3)


def test_the_log_of_a_long_sum_is_corrected_without_a_dense_hessian(monkeypatch):
    monkeypatch.setenv("RELAPLACE_MEMORY_GB", "0.05")
    n = 5000

    def nll(p, _):
        return rl.latent(p.u, dist.AR1(0.9, 0.3))

    fit = rl.Model(nll, {"u": np.ones(n)}, random=["u"]).fit()
    found = rl.predict(fit, lambda p, _: {"x": np.log(np.exp(p.u).mean())}, bias_correct=True)
    lags = np.arange(1, n)
    variance = 0.09 * (n + 2 * (n - lags) @ 0.9**lags) / n**2
    assert found.estimate["x"] == pytest.approx(0.045 - variance / 2, 1e-9)
    assert found.se["x"] == pytest.approx(variance**0.5, 1e-6)


def test_a_posterior_gives_draws_and_its_function_may_be_random():
    fit = counts_model(frozen={"u": np.arange(30) == 3}).replace(nll=reporting).fit()
    posterior, rng = rl.sample(fit, "gaussian", 50, 2, 0), np.random.default_rng(0)
    found = rl.predict(posterior, rates, NEW, labels={"rate": list("abcdefg")})
    np.testing.assert_allclose(found.draws["rate"], posterior.draws["rate"])
    np.testing.assert_allclose(rl.predict(posterior).draws["shares"], posterior.draws["shares"])
    assert list(found.summary(["rate[b]"]).index) == ["rate[b]"] and "rate[g]" in repr(found)
    counts = rl.predict(posterior, lambda p, _: {"y": rng.poisson(np.exp(p.intercept))}).draws["y"]
    assert counts.shape == (2, 50) and counts.std() > 1
    with pytest.raises(rl.ModelError, match="these draws are predictions"):
        rl.predict(found)
    with pytest.raises(rl.ModelError, match="other names or shapes"):
        rl.predict(posterior, lambda p, _: {"y": p.u[p.u > 0]})
    with pytest.warns(rl.ConvergenceWarning, match="y is not finite in some draws"):
        rl.predict(posterior, lambda p, _: {"y": np.log(p.log_sd - fit.estimate["log_sd"])})


def test_a_value_that_is_not_finite_is_traced_to_its_line():
    with pytest.warns(rl.ConvergenceWarning, match=r"y\[1\] is not finite.*\n.*log of -1"):
        found = rl.predict(
            counts_model().fit(),
            lambda p, x: {"y": np.log(x + 0 * p.slope) + p.slope},
            np.array([1, -1]),
        )
    assert np.isnan(found.se["y"]).tolist() == [False, True] and found.problems[0].names == ["y[1]"]


def test_a_pickled_prediction_keeps_its_table():
    found = rl.predict(counts_model().fit(), rates, NEW)
    copy = pickle.loads(pickle.dumps(found))
    assert repr(copy) == repr(found)
    with pytest.raises(rl.ModelError, match=r"call rl\.predict again"):
        copy.covariance_of("rate")


def test_a_fit_that_the_first_release_pickled_predicts():
    old = pickle.loads((FIXTURES / "fit_a81e1b4.pickle").read_bytes())
    np.testing.assert_allclose(rl.predict(old).summary(), old.summary("report"), 1e-5)
    assert quietly(old.model.fit).nll == pytest.approx(quietly(released.model().fit).nll)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: rl.predict(fit.model), "takes a Fit or a Posterior"),
        (lambda fit: rl.predict(fit, lambda p: {}), "a function of two arguments"),
        (lambda fit: rl.predict(fit, NEW), "write data=new"),
        (lambda fit: rl.predict(fit, lambda p, _: p.u), "nothing to predict"),
        (
            lambda fit: rl.predict(fit, lambda p, _: {"y": p.u + np.random.random()}),
            "same thing each time",
        ),
        (lambda fit: rl.predict(fit, rates, NEW, labels={"rate": [1]}), "does not fit its shape"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(rl.ModelError, match=message):
        call(counts_model().fit())


def wide(sd):
    return rl.Model(lambda p, _: rl.latent(p.u, dist.Normal(0.4, sd)), {"u": 0}, random=["u"])


@pytest.mark.parametrize("function", [np.exp, lambda u: special.expit(3 * u), rl.external(anp.exp)])
def test_a_correction_beyond_the_reach_of_its_expansion_is_said_to_be(function):
    def nll(p, _):
        rl.report(y=function(p.u), plain=np.exp(0.1 * p.u))
        return rl.latent(p.u, dist.Normal(0.4, p.sd))

    def fitted(sd):
        return rl.Model(nll, {"sd": sd, "u": 0}, random=["u"], frozen=["sd"]).fit()

    assert not rl.predict(fitted(0.3), bias_correct=True).problems
    with pytest.warns(rl.ConvergenceWarning, match="bias correction of y is not to be trusted"):
        rl.bias_correct(fitted(1.3))
    with pytest.warns(rl.ConvergenceWarning) as said:
        (problem,) = rl.predict(fitted(1.3), bias_correct=True).problems
    exact = stats.norm(0.4, 1.3).expect(function, lb=-12, ub=12)
    assert float(re.search(r"about (\S+)\. ", problem)[1]) == pytest.approx(exact, 0.05)
    assert (problem.kind, problem.names, len(said)) == ("approximation", ["y"], 1)


def test_a_kink_within_an_external_function_does_not_upset_the_correction():
    hinge = rl.external(lambda u: anp.maximum(u - 0.4, 0.0))
    with pytest.warns(rl.ConvergenceWarning, match="gives 0.289, and draws give about 0.399"):
        rl.predict(wide(1.0).fit(), lambda p, _: {"y": hinge(p.u)}, bias_correct=True)
