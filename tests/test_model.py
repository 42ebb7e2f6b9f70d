"""New models from old ones, and fits that begin from others."""

import pickle

import numpy as np
import pytest

import relaplace as rl
from relaplace import dist
from relaplace.fit import starts
from tests.examples import counts_model, counts_nll, grouped_counts, linear_model, quietly, series


def test_a_fit_has_its_model_unless_it_came_from_a_file(tmp_path):
    fit = (model := counts_model()).fit()
    assert fit.model is model
    assert pickle.loads(pickle.dumps(fit)).model.objective(model.start) == model.objective(
        model.start
    )
    fit.save(tmp_path / "fit.json")
    assert rl.load(tmp_path / "fit.json").model is None


def test_replace_changes_what_is_named_and_keeps_the_rest():
    options = {"bounds": {"slope": (0.6, 1)}, "frozen": ["log_sd"], "labels": {"sd": []}}
    model, data = counts_model(None, {"slope": 0.7}, **options), grouped_counts(12, seed=5)
    start = {"intercept": 0, "slope": 0.7, "log_sd": 0, "u": np.zeros(12)}
    fits = [
        quietly(x.fit)
        for x in (model.replace(data=data, parameters=start), counts_model(data, start, **options))
    ]
    assert fits[0].nll == fits[1].nll and fits[0].estimate["slope"] == 0.6
    assert model.replace(frozen=None).names == ["intercept", "slope", "log_sd"] != model.names
    with pytest.raises(rl.ModelError, match="no argument 'freeze'"):
        model.replace(freeze=["slope"])


def test_what_was_said_of_a_parameter_goes_with_it_and_ties_outlast_freezing():
    def nll(p, _):
        return ((p.a - np.arange(4)) ** 2).sum() + (p.b**2 if "b" in p else 0)

    options = {"tied": {"a": [0, 0, 1, 2]}, "frozen": {"a": [False, False, True, True]}}
    model = rl.Model(nll, {"a": np.zeros(4), "b": 1}, bounds={"b": (0, 2)}, **options)
    freed = pickle.loads(pickle.dumps(model)).replace(parameters={"a": np.zeros(4)}, frozen=None)
    np.testing.assert_allclose(freed.fit().estimate["a"], [0.5, 0.5, 2, 3])


@pytest.mark.parametrize("in_a_loop", [False, True])
def test_without_is_the_model_of_data_with_gaps(in_a_loop):
    y = np.stack([series(20, seed, [3]) for seed in (1, 2)])

    def nll(p, y):
        parts = zip(y, p.x, strict=True) if in_a_loop else [(y, p.x)]
        seen = sum(rl.observe("y", own, dist.Normal(x, 0.4)) for own, x in parts)
        return seen + rl.latent(p.x, dist.AR1(0.8, np.exp(p.log_sd)))

    model = rl.Model(nll, {"log_sd": 0, "x": np.zeros((2, 20))}, y, random=["x"])
    late = np.arange(20) > 15
    gaps = late | (y > 1.2)
    expected = model.replace(data=np.where(gaps, np.nan, y)).fit()
    for hidden in (
        model.without("y", late).without("y", y > 1.2),
        pickle.loads(pickle.dumps(model.without("y", gaps))).replace(),
    ):
        fit = hidden.fit()
        assert fit.nll == pytest.approx(expected.nll, abs=1e-9)
        np.testing.assert_allclose(rl.residuals(fit, "y"), rl.residuals(expected, "y"))
        assert (np.isnan(rl.simulate(fit, 0)["y"]) == gaps | np.isnan(y)).all()
    assert np.isfinite(y).sum() == 38


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.without("z", True), "observes nothing named 'z'"),
        (lambda x: x.without("y", [0, 1, 1]), "must be a mask"),
        (lambda x: x.without("y", np.ones(3, bool)), "more than one axis"),
        (lambda x: x.without("y", np.ones(4, bool)), r"has shape \(4,\)"),
        (
            lambda x: x.without("y", np.eye(3, dtype=bool)).replace(data=np.ones(9)),
            "whole model first",
        ),
        (
            lambda x: x.without("y", np.eye(3, dtype=bool)).replace(data=np.ones(12)),
            "whole model first",
        ),
        (lambda x: x.without("shifted", True), "depend on parameters"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(call, message):
    def nll(p, y):
        return rl.observe("y", y, dist.Normal(p.a, 1)) + rl.observe(
            "shifted", 1 - p.a, dist.Normal(0, 1)
        )

    with pytest.raises(rl.ModelError, match=message):
        call(rl.Model(nll, {"a": 0}, np.ones((3, 3))))


def test_a_start_is_matched_by_label_and_new_states_begin_at_the_nearest():
    y = series(30, gaps=())
    fit = linear_model(y[:20], labels={"x": range(2000, 2020)}).fit()
    later = linear_model(y[5:], labels={"x": range(2005, 2030)})
    expected = fit.estimate["x"][np.arange(5, 30).clip(0, 19)]
    np.testing.assert_array_equal(starts.values_from(fit, later._compiled)["x"], expected)
    unlabelled = starts.values_from(fit, linear_model(y[:9])._compiled)["x"]
    np.testing.assert_array_equal(unlabelled, fit.estimate["x"][:9])
    assert later.fit(start=fit).nll == pytest.approx(later.fit().nll, abs=1e-9)


@pytest.mark.parametrize("frozen", [[], ["slope"]])
def test_a_fit_begins_from_an_earlier_curvature(frozen):
    fit = counts_model(start={"slope": 0.4}, frozen=frozen).fit()
    model = counts_model().without("y", np.arange(180) > 170)
    warm = model.fit(start=fit)
    values = model.fit(start={x: fit.estimate[x] for x in [*model.names, "u"]})
    assert warm.evaluations < values.evaluations
    np.testing.assert_allclose(warm.summary(), values.summary(), atol=1e-5)


@pytest.mark.parametrize("units", [1e-6, 1e6])
def test_a_curvature_in_other_units_does_no_harm(units):
    data = grouped_counts()
    model = counts_model(data | {"x": data["x"] * units})
    assert model.fit(start=counts_model().fit()).nll == pytest.approx(model.fit().nll, abs=1e-8)


def test_a_model_that_is_undefined_at_the_earlier_estimates_takes_its_own_start():
    model = counts_model().replace(nll=lambda p, data: counts_nll(p, data) - np.log(0.1 - p.slope))
    assert model.fit(start=counts_model().fit()).nll == model.fit().nll
