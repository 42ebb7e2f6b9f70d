"""Masked values are missing or refused wherever they stand, and are never taken as data."""

import collections

import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from relaplace import dist

ROWS = [np.ma.masked_equal(row, -999) for row in ([1.0, -999, 3], [2, 4, -999])]
GROUP = np.ma.masked_equal([0, 2, 1], 2)


def objects(items):
    held = np.empty(len(items), object)
    for at, item in enumerate(items):
        held[at] = item
    return held


@pytest.mark.parametrize(
    "values",
    [
        ROWS,
        tuple(ROWS),
        collections.deque(ROWS),
        [[ROWS[0]], (ROWS[1],)],
        [ROWS[0], [2, 4, None]],
        [list(row) for row in ROWS],
        objects(ROWS),
        objects([1, np.ma.masked, 3, 2, 4]),
        pd.Series(objects(ROWS)),
        [1, pd.NA, 3, np.ma.masked, 2, 4],
        [pd.array([1, None, 3], "Int64"), pd.Series([2, 4, None], dtype="Float64")],
        np.ma.masked_equal(objects([1, "none", 3, 2, 4]), "none"),
    ],
)
def test_masked_values_are_missing_at_any_depth(values):
    model = rl.Model(lambda p, y: rl.observe("y", y, dist.Normal(p.a, 1.0)), {"a": 0}, values)
    assert model.objective([2.5]) == pytest.approx(2.5 + 2 * np.log(2 * np.pi), rel=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "v * ROWS",
        "ROWS[0] - v",
        "v / ROWS",
        "np.minimum(v, ROWS)",
        "np.logical_and(v > 0, ROWS[0] > 0)",
        "np.array([v[0], np.ma.masked])",
        "np.stack([v, ROWS[0]])",
        "np.concatenate([v[None], ROWS])",
        "np.where([True, True, False], ROWS, v)",
        "v + np.ma.masked_array(v, [0, 1, 0])",
    ],
)
def test_masked_values_that_meet_a_parameter_are_refused(text):
    with pytest.raises(rl.ModelError, match="masked array"):
        model_of(text)


def model_of(text):
    return rl.Model(eval(f"lambda p, _: (lambda v: np.sum({text}))(p.v)"), {"v": np.ones(3)})


@pytest.mark.parametrize(
    "text",
    [
        "np.where(ROWS[0] < 2, v, 0.0)",
        "np.sum(v, where=ROWS[0] < 2)",
        "v[GROUP]",
        "v[[GROUP, GROUP]]",
        "v[ROWS[0] < 2]",
        "np.take(v, GROUP)",
        "np.bincount(GROUP, v)",
        "np.add.at(v.copy(), GROUP, 1.0) or v",
    ],
)
def test_a_masked_index_or_condition_is_pointed_out(text):
    with pytest.warns(RuntimeWarning, match="values under the mask are used"):
        model_of(text)


def test_a_condition_that_is_false_under_its_mask_is_quiet():
    assert model_of("v[ROWS[0] > 0]").objective([1, 10, 100]) == 101


def test_a_masked_array_with_nothing_masked_is_plain_data():
    whole = np.ma.masked_array([2, 0, 1])
    model = rl.Model(lambda p, _: np.sum(p.v[whole] * [whole]), {"v": np.ones(3)})
    assert model.objective([1.0, 10, 100]) == 210
