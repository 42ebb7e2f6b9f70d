"""Frozen, tied, bounded and labelled parameters."""

import numpy as np
import pytest

import relaplace as rl
from tests.examples import counts_model

TARGET = np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 9.0]])


def squares(p, _):
    return 0.5 * np.sum((p.z - TARGET) ** 2) + 0.5 * (p["lambda"] - 7) ** 2


def model(**options):
    return rl.Model(squares, {"z": np.zeros((2, 3)), "lambda": 0.0}, **options)


def test_the_flat_vector_is_in_the_given_order_and_then_c_order():
    built = rl.Model(squares, {"lambda": 9, "z": np.asfortranarray(TARGET)})
    assert built.names[:3] == ["lambda", "z[0,0]", "z[0,1]"]
    np.testing.assert_array_equal(built.start, [9, *TARGET.ravel()])


@pytest.mark.parametrize("name", ["keys", "items", "shape", "_x", "self", "two words"])
def test_a_parameter_may_have_any_name(name):
    fit = rl.Model(lambda p, _: (p[name] - 1) ** 2 + (getattr(p, name) - 3) ** 2, {name: 0}).fit()
    assert fit.estimate[name] == pytest.approx(2)


def test_frozen_elements_stay_at_their_start_with_no_error():
    fit = model(frozen={"z": TARGET > 3, "lambda": True}).fit()
    np.testing.assert_allclose(fit.estimate["z"], np.where(TARGET > 3, 0, TARGET), atol=1e-9)
    np.testing.assert_allclose(fit.se["z"], TARGET <= 3, atol=1e-7)
    assert fit.se["lambda"] == 0
    assert fit.aic == 2 * fit.nll + 6


def test_a_model_may_branch_on_a_frozen_parameter():
    built = rl.Model(
        lambda p, _: (p.a - (1 if np.exp(p.switch) > 2 else 5)) ** 2,
        {"a": 0, "switch": 1},
        frozen=["switch"],
    )
    assert built.fit().estimate["a"] == pytest.approx(1)


def test_tied_elements_share_one_estimate():
    built = model(tied={"z": [[7, 7, 0], [0, 0, -1]]})
    assert built.names == ["z[0,0]", "z[0,2]", "z[1,2]", "lambda"]
    fit = built.fit()
    np.testing.assert_allclose(fit.estimate["z"], [[1.5, 1.5, 4], [4, 4, 9]])
    np.testing.assert_allclose(fit.se["z"] ** -2, [[2, 2, 3], [3, 3, 1]], rtol=1e-6)


def test_random_effects_can_be_frozen_and_tied():
    fit = model(random=["z"], frozen={"z": TARGET == 9}, tied={"z": [[0, 0, 1], [1, 1, 2]]}).fit()
    np.testing.assert_allclose(fit.estimate["z"], [[1.5, 1.5, 4], [4, 4, 0]])
    np.testing.assert_allclose(fit.nll, 0.25 + 1 + 40.5 + 0.5 * np.log(6) - np.log(2 * np.pi))


def test_bounds_that_do_not_bind_change_nothing():
    bounded = counts_model(bounds={"slope": (0, None), "log_sd": (-3, 0.0)}).fit()
    np.testing.assert_allclose(
        bounded.summary(), counts_model().fit().summary(), rtol=1e-4, atol=1e-6
    )


def test_bounds_may_be_arrays_with_gaps():
    with pytest.warns(rl.ConvergenceWarning, match=r"z\[1,2\] is on the upper bound, 8"):
        fit = model(bounds={"z": (None, [None, 6, 8])}).fit()
    np.testing.assert_allclose(fit.estimate["z"], np.minimum(TARGET, 8))
    np.testing.assert_allclose(fit.se["z"], [[1, 1, 1], [1, 1, np.nan]], rtol=1e-6)


def test_an_empty_parameter_is_allowed():
    built = rl.Model(
        lambda p, _: (p.a - 1 + np.ones((1, 0)) @ p.b).sum() ** 2 + p.u @ p.u,
        {"a": 0, "b": [], "u": []},
        random=["u"],
    )
    fit = built.fit()
    assert list(fit.summary().index) == ["a"]
    assert fit.se["b"].shape == (0,)


def test_labels_name_the_rows():
    built = model(labels={"z": [["young", "old"], np.array([1990.0, 1991.0, 1992.0])]})
    assert built.names[1] == built.fit().summary().index[1] == "z[young,1991]"
    flat = rl.Model(lambda p, _: p.x @ p.x, {"x": [1, 1]}, labels={"x": ["a", "b"]})
    assert flat.names == ["x[a]", "x[b]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": ["zz"]}, "`random` names 'zz'.*Did you mean 'z'"),
        ({"frozen": ["y"]}, "`frozen` names 'y'"),
        ({"tied": {"y": [0]}}, "`tied` names 'y'"),
        ({"bounds": {"y": (0, 1)}}, "`bounds` names 'y'"),
        ({"labels": {"y": [[1]]}}, "`labels` names 'y'"),
        ({"frozen": {"z": [True, False, True]}}, r"shape \(3,\), but z has shape \(2, 3\)"),
        ({"frozen": {"z": np.ones((2, 3))}}, "mask of True and False"),
        ({"tied": {"z": [0, 1]}}, r"shape \(2,\)"),
        ({"tied": {"z": TARGET / 2}}, "integers"),
        ({"tied": {"z": 0}, "frozen": {"z": TARGET > 3}}, "tied to a free one"),
        ({"bounds": {"z": (np.zeros(4), None)}}, r"shape \(4,\)"),
        ({"bounds": {"z": 0}}, "must be a pair"),
        ({"bounds": {"z": (1, -1)}}, "not below"),
        ({"bounds": {"z": (np.nan, 1)}}, "not below"),
        ({"bounds": {"z": ("low", 1)}}, "must be a number"),
        ({"bounds": [(0, 1)]}, "must be a dict"),
        ({"bounds": {"z": ([0, 0, 1], 5)}}, r"start of z\[0,2\], 0, is outside its bounds"),
        ({"bounds": {"z": (-1, 1)}, "random": ["z"]}, "cannot have bounds"),
        ({"labels": {"z": [["a", "b"], [1, 2]]}}, "does not fit its shape"),
        ({"labels": {"z": [["a", "a"], None]}}, "repeats a label"),
    ],
)
def test_a_bad_argument_is_named_with_its_line(options, message):
    with pytest.raises(rl.ModelError, match=f"(?s){message}") as caught:
        model(**options)
    assert "test_parameters.py:" in str(caught.value)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"y": 1}, "names 'y'"),
        ({"z": [1, 2]}, "shape"),
        ({"lambda": 99}, "outside its bounds"),
        ({"lambda": np.nan}, "not finite"),
        ([1.0], "must be a dict"),
    ],
)
def test_a_bad_start_for_a_fit_is_named(start, message):
    with pytest.raises(rl.ModelError, match=message):
        model(bounds={"lambda": (-9, 9)}).fit(start)


def test_a_vector_of_the_wrong_length_is_refused():
    with pytest.raises(rl.ModelError, match="7 free fixed effects"):
        model().objective(np.zeros(6))


def test_a_new_start_for_a_frozen_parameter_is_not_ignored():
    model = rl.Model(lambda p, _: (p.a - p.b) ** 2, {"a": 0, "b": 1}, frozen=["b"])
    assert model.fit({"a": 3, "b": 1}).estimate["a"] == pytest.approx(1)
    with pytest.raises(rl.ModelError, match="it is frozen"):
        model.fit({"b": 2})
