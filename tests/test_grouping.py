"""Labels from pandas: `rl.groups`, and a Series or a DataFrame as a start."""

import numpy as np
import pandas as pd
import pytest

import relaplace as rl


@pytest.mark.parametrize(
    ("values", "codes", "labels"),
    [
        (["b", "a", "b"], [1, 0, 1], ["a", "b"]),
        (np.array([2010.0, 2001.0, 2010.0]), [1, 0, 1], [2001, 2010]),
        (pd.Series([10, 9, 10], [7, 3, 5], "Int64"), [1, 0, 1], [9, 10]),
        ((0.5, 0.25), [1, 0], [0.25, 0.5]),
        ([True, False], [1, 0], [False, True]),
        ([2, "plus", 1], [1, 2, 0], [1, 2, "plus"]),
        (pd.Categorical(["low", "high"], ["none", "low", "high"]), [0, 1], ["low", "high"]),
        (
            pd.to_datetime(["2020-02-01", "2019-01-01"]),
            [1, 0],
            list(pd.to_datetime(["2019-01-01", "2020-02-01"])),
        ),
        (pd.DataFrame({"a": ["n", "s", "n"], "b": [10, 1, 9]}), [1, 2, 0], ["n:9", "n:10", "s:1"]),
        ([], [], []),
    ],
)
def test_a_column_of_any_type_gets_codes_and_labels(values, codes, labels):
    found = rl.groups(values)
    assert (
        found.codes.dtype.kind == "i"
        and list(found.codes) == codes
        and list(found.labels) == labels
    )
    assert list(rl.groups(values, found.labels[::-1]).codes) == [len(labels) - 1 - k for k in codes]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((["a", None, "b"],), "missing in 1 of 3 rows: 1,"),
        ((np.ma.array([1, 2], mask=[1, 0]),), "missing in 1 of 2"),
        ((np.ones((2, 2)),), "takes one column"),
        (("north",), "takes one column"),
        (([1, "1"],), "both written '1'"),
        ((["a", "z"], ["a", "b"]), "lack the groups 'z'"),
    ],
)
def test_a_mistake_is_named(given, message):
    with pytest.raises(rl.ModelError, match=message):
        rl.groups(*given)


def squares(p, _):
    return sum(
        ((p[name] - np.arange(p[name].size).reshape(p[name].shape)) ** 2).sum() for name in p
    )


def test_an_index_gives_the_labels():
    start = {
        "site": pd.Series(0.0, rl.groups(["s", "n"]).labels),
        "f": pd.DataFrame(0.0, [3, 4], pd.to_datetime(["2020-01-01", "2021-01-01"])),
        "plain": pd.Series([0.0, 0.0]),
        "repeats": pd.Series(0.0, ["a", "a"]),
        "own": pd.Series(0.0, ["x"]),
        "pair": pd.Series(0.0, pd.MultiIndex.from_tuples([("n", 1)])),
    }
    model = rl.Model(squares, start, labels={"own": ["y"]})
    assert model.names[:4] == ["site[n]", "site[s]", "f[3,2020-01-01]", "f[3,2021-01-01]"]
    assert model.names[6:] == [
        "plain[0]",
        "plain[1]",
        "repeats[0]",
        "repeats[1]",
        "own[y]",
        "pair[n:1]",
    ]
    longer = model.replace(parameters={"site": pd.Series(0.0, ["e", "n", "s"])})
    assert longer.fit().summary().loc["site[s]", "estimate"] == pytest.approx(2)


def test_masks_and_bounds_in_another_order_go_by_their_labels():
    start, other = pd.Series(0.0, ["a", "b", "c"]), ["c", "b", "a"]
    bounds, frozen = (
        (pd.Series([-9, -9, -1.0], other), None),
        pd.Series([True, False, False], other),
    )
    model = rl.Model(squares, {"x": start}, bounds={"x": bounds}, frozen={"x": frozen})
    assert model.names == ["x[a]", "x[b]"]
    assert model.fit({"x": pd.Series([0, -5, 0.0], other)}).converged
    with pytest.raises(rl.ModelError, match="outside its bounds"):
        model.fit({"x": pd.Series([0, 0, -5.0], other)})


def test_masks_and_bounds_may_name_only_some_labels_and_follow_a_new_start():
    start = pd.Series(0.0, [2001, 2002, 2003])
    bounds, frozen = {"x": (None, pd.Series({"2003": 1.5}))}, {"x": pd.Series({2002: True})}
    model = rl.Model(squares, {"x": start}, bounds=bounds, frozen=frozen)
    turned = model.replace(parameters={"x": pd.Series(0.0, [2004, 2002, 2001, 2003])})
    for each, expected in (model, [0, 0, 1.5]), (turned, [0, 0, 2, 1.5]):
        with pytest.warns(rl.ConvergenceWarning, match=r"x\[2003\] is on the upper bound"):
            np.testing.assert_allclose(each.fit().estimate["x"], expected, atol=1e-8)
    tied = rl.Model(squares, {"x": start}, tied={"x": [0, 1, 0]})
    assert tied.replace(parameters={"x": pd.Series(0.0, [2003, 2001, 2005, 2006])}).names == [
        "x[2003]",
        "x[2005]",
        "x[2006]",
    ]
    ages = rl.Model(
        squares, {"x": pd.Series([0.0, 0.0])}, frozen={"x": pd.Series({1: True, 0: False})}
    )
    assert ages.names == ["x[0]"]


def test_a_mask_with_other_labels_is_taken_by_position_with_a_warning():
    start, mask = pd.Series(0.0, [2001, 2002]), pd.Series({2002: True, 2003: False})
    with pytest.warns(UserWarning, match="does not have its labels"):
        assert rl.Model(squares, {"x": start}, frozen={"x": mask}).names == ["x[2002]"]


@pytest.mark.filterwarnings("ignore::relaplace.ConvergenceWarning")
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"bounds": {"m": (None, pd.Series({"b": 1.0}))}}, [5, 1, 7]),
        ({"frozen": {"m": pd.Series({"c": True, "a": False, "b": False})}}, [5, 6, 0]),
        ({"tied": {"m": pd.Series({"c": 0, "a": 0, "b": 1})}}, [6, 6, 6]),
    ],
)
def test_masks_and_bounds_go_by_label_wherever_the_labels_came_from(given, expected):
    def nll(p, _):
        return ((p.m - np.array([5, 6, 7])) ** 2).sum()

    replaced = rl.Model(nll, {"m": pd.Series(0.0, list("abc"))}).replace(**given)
    labelled = rl.Model(nll, {"m": np.zeros(3)}, labels={"m": list("abc")}, **given)
    for model in (replaced, labelled):
        np.testing.assert_allclose(model.fit().estimate["m"], expected, atol=1e-7)


@pytest.mark.parametrize("form", [iter, lambda x: [iter(x)], lambda x: iter([iter(x)])])
@pytest.mark.parametrize(
    ("frozen", "expected"),
    [(None, [5, 6, 7]), ({"m": pd.Series({"c": True, "a": False, "b": False})}, [5, 6, 0])],
)
def test_labels_may_come_from_an_iterator(form, frozen, expected):
    def nll(p, _):
        return ((p.m - np.array([5, 6, 7])) ** 2).sum()

    model = rl.Model(nll, {"m": np.zeros(3)}, labels={"m": form("abc")}, frozen=frozen)
    assert model.names[:2] == ["m[a]", "m[b]"]
    np.testing.assert_allclose(model.fit().estimate["m"], expected, atol=1e-7)
