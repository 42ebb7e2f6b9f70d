"""An index of the wrong kind is named, and a missing group does not join another in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from relaplace.tape.record import recording
from tests.helpers import replay_of

GROUP = np.array([0, 0, 1, 2, 2, 1])
NAMES = pd.Series(["a", "a", "b", None, "c", "b"])
MISSING = pd.factorize(NAMES)[0]


def assign(u, group):
    u = u.copy()
    u[group] = 2 * u[0]
    return u


def add_at(u, group):
    totals = np.zeros_like(u)
    np.add.at(totals, group, u[0])
    return totals


USES = {
    "index": lambda u, group: u[group],
    "second axis": lambda u, group: np.stack([u, u])[..., group, None],
    "assignment": assign,
    "take": np.take,
    "method": lambda u, group: np.stack([u, u]).take(group, axis=1),
    "add.at": add_at,
}


def bincount(u, group):
    return np.bincount(group, weights=u[GROUP], minlength=3)


def model_of(use, group):
    return rl.Model(lambda p, group: np.sum(use(p.u, group) ** 2), {"u": [1.0, 2, 3]}, group)


WRONG_TYPES = [
    (np.array(list("aabccb")), "text, such as 'a'.*factorize"),
    (NAMES, "text.*factorize"),
    (GROUP.astype(float), r"floats.*astype\(int\)"),
    (pd.Series(GROUP / 2), "not whole numbers, such as 0.5"),
    (np.where(GROUP == 1, np.nan, GROUP), r"missing \(NaN\) in 2 of 6"),
    (pd.array([0, 0, 1, None, 2, 1], "Int64"), r"missing \(NaN\) in 1 of 6"),
    (NAMES.astype("category"), r"categorical.*cat\.codes"),
    (GROUP.astype(object), r"object.*astype\(int\)"),
    (GROUP.astype("datetime64[D]"), "labels of type datetime64.*factorize"),
]


@pytest.mark.parametrize("use", [*USES.values(), bincount], ids=[*USES, "bincount"])
@pytest.mark.parametrize(("group", "cause"), WRONG_TYPES)
def test_an_index_of_the_wrong_type_is_named(use, group, cause):
    with pytest.raises(rl.ModelError, match=f"(?s){cause}") as caught:
        model_of(use, group)
    assert isinstance(caught.value, IndexError)
    assert "test_indices.py:" in str(caught.value)


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize(
    ("group", "cause"),
    [
        (GROUP + 1, "reaches 3, on an axis of length 3.*count from 1"),
        (list(GROUP + 1), "count from 1"),
        (GROUP + 1990, "reaches 1992.*years.*factorize"),
        (GROUP - 9, "reaches -9"),
        (pd.Categorical(GROUP + 1), "categorical"),
        (3, "the last element is number 2"),
    ],
)
def test_an_index_out_of_range_is_named(use, group, cause):
    with pytest.raises(rl.ModelError, match=f"(?s){cause}"):
        model_of(use, group)


def test_any_other_misfit_keeps_numpys_words():
    with pytest.raises(rl.ModelError, match=r"shape \(3,\): boolean index did not match"):
        model_of(USES["index"], GROUP > 0)
    with pytest.raises(rl.ModelError, match="too many indices"):
        model_of(USES["index"], (0, 0))


def test_a_model_may_catch_an_index_error():
    def fourth_or_first(u, _):
        try:
            return u[3]
        except IndexError:
            return u[0]

    assert model_of(fourth_or_first, None).objective([5.0, 0, 0]) == 25


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("codes", [MISSING, NAMES.astype("category").cat.codes, list(MISSING)])
def test_a_missing_group_warns_once_for_each_line(use, codes):
    with pytest.warns(
        RuntimeWarning, match="(?s)-1 in 1 of 6.*missing group.*test_indices"
    ) as said:
        model_of(lambda u, group: sum(use(u, group) for _ in range(3)), codes)
    assert [each.filename for each in said] == [__file__]


def test_a_repeated_record_does_not_warn_again():
    with warnings.catch_warnings(record=True, action="always") as said:
        for warns in (True, False):
            with recording(assign, np.ones(3), np.empty(0), warns=warns) as (_, u):
                assign(u, MISSING)
    assert len(said) == 1


def test_bincount_names_a_missing_group_and_codes_from_one():
    with pytest.raises(rl.ModelError, match="-1 for a missing group"):
        model_of(bincount, MISSING)
    with pytest.warns(RuntimeWarning, match="count from 1"):
        model_of(bincount, GROUP + 1)


@pytest.mark.parametrize(
    "text",
    [
        "u[-1]",
        "u[[0, -1]]",
        "u[np.arange(3) - 1]",
        "u[GROUP - 1]",
        "u[[-3, -2, -1]]",
        "u[np.r_[-1, :3, 0]]",
        "u[MISSING % 3]",
        "np.append(u, 0.0)[MISSING]",
        "np.append(0.0, u)[GROUP + 1]",
        "np.take(u, MISSING, mode='wrap')",
        "np.outer(u, u)[np.eye(3, dtype=bool)]",
    ],
)
def test_deliberate_indices_are_quiet_and_numpys(text):
    function, u = eval(f"lambda u, _: {text}"), np.array([1.0, 2, 3])
    found = replay_of(function, u, [], hessian=False).outputs()
    np.testing.assert_array_equal(found, function(u, None))
