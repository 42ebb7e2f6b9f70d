import numpy as np
import pytest

import relaplace as rl
from tests.examples import counts_model
from tests.inference.refits.test_retrospective import BUILDS, YEARS

VALUES = np.random.default_rng(0).normal(size=(40, 3))


def test_bubbles_stand_at_their_year_and_age_with_an_area_for_their_size():
    values = np.where(np.eye(40, 3, dtype=bool), np.nan, VALUES)
    ax = rl.plot.residuals(values, "bubbles", labels=[YEARS, ["1", "2", "3+"]])
    for sign, drawn in zip((1, -1), ax.collections, strict=False):
        age, year = np.nonzero(sign * values.T > 0)
        np.testing.assert_array_equal(drawn.get_offsets(), np.transpose([YEARS[year], age]))
        assert np.ptp(drawn.get_sizes() / abs(values[year, age])) < 1e-9
    assert ax.get_xlabel() == "Year" and ax.get_yticklabels()[2].get_text() == "3+"


@pytest.mark.parametrize("turned", [False, True])
def test_the_autocorrelation_of_an_array_is_in_time(turned):
    sequence, _, lagged = rl.plot.residuals(VALUES.T if turned else VALUES)
    centred = VALUES - VALUES.mean()
    assert lagged.patches[1].get_height() == pytest.approx(
        np.sum(centred[1:] * centred[:-1]) / np.sum(centred**2)
    )
    np.testing.assert_array_equal(sequence.lines[-1].get_ydata(), VALUES[:, 2])


@pytest.mark.parametrize("way", ["labels", "positions", "backwards", "masks"])
def test_each_peel_ends_in_a_dot_at_its_last_year(way):
    found = rl.retrospective(BUILDS[way], 2, which="biomass")
    ax = rl.plot.retrospective(found, at=1 if way == "positions" else "s")
    for k, line in enumerate(ax.lines[1:], 1):
        x, y = line.get_xydata()[line.get_markevery()[0]]
        assert x == (39 if way == "positions" else 2020) - k == line.get_xdata().max()
        assert y == found.table["estimate"].iloc[2 * k - 1]
    assert f"{abs(found.rho['biomass'][1]):.3f}" in ax.get_title("right")


def test_a_prediction_is_drawn_with_no_negative_limit():
    fit, function = counts_model().fit(), lambda p, _: {"rate": np.exp(4 * p.u)}
    found = rl.predict(fit, function)
    assert found.summary()["lower"].min() < 0
    for result in (found, rl.predict(rl.sample(fit, "gaussian", 50, seed=0), function)):
        assert (
            rl.plot.trajectory(result, "rate").collections[0].get_paths()[0].vertices[:, 1].min()
            > 0
        )
        assert np.min(rl.plot.estimates(result).collections[0].get_segments(), (0, 1))[0] > 0
    assert "log scale" in rl.plot.trajectory(found, "rate").get_title("left")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rl.plot.residuals({"y": VALUES}), r"as in found\['y'\]"),
        (lambda: rl.plot.residuals(VALUES, axis=2), "no axis 2"),
        (
            lambda: rl.plot.retrospective(rl.retrospective(BUILDS["labels"], 1, which="sd")),
            "no axis of years",
        ),
        (
            lambda: rl.plot.retrospective(rl.retrospective(BUILDS["labels"], 1, which="x")),
            "Pass `at`, as one of: n; s",
        ),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(rl.ModelError, match=message):
        call()
