"""What makes a plot fit to print."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import relaplace as rl
from relaplace_models import glmm, skate
from validation.formulas.cases import simulated


@pytest.fixture(scope="module")
def slopes():
    return glmm.build(simulated(40), "length ~ x + (x|site)").fit()


def series(labels):
    start = {"x": np.zeros(len(labels))}
    return rl.Model(lambda p, _: np.sum((p.x - 1) ** 2), start, labels={"x": labels}).fit()


@pytest.mark.parametrize(
    ("labels", "title"),
    [
        ([2001, 2002, 2003], "Year"),
        ([2001.25, 2001.75, 2002.25], "Year"),
        (pd.Index([3, 4, 5], name="Age (years)"), "Age (years)"),
        (["2020-01", "2020-02"], "Date"),
    ],
)
def test_an_axis_is_named_and_its_years_are_whole(labels, title, tmp_path):
    (fit := series(labels)).save(tmp_path / "fit.json")
    for each in fit, rl.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        ax = rl.plot.trajectory(each, "x")
        assert ax.get_xlabel() == title and (ax.get_xticks() % 1 == 0).all()


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_covers_no_axes_and_is_not_cut_off(layout):
    fit = skate.build(skate.example()).fit()
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3), layout=layout)
    legends = [rl.plot.trajectory(fit, "abundance", ax=ax).get_legend() for ax in panels]
    figure.canvas.draw()
    for box in (x.get_window_extent() for x in legends):
        assert box.x1 < figure.bbox.x1 and not any(box.overlaps(ax.bbox) for ax in panels)


def test_random_effects_are_sorted_by_group_with_their_intervals(slopes):
    panels, order = rl.plot.random_effects(slopes), np.argsort(slopes.estimate["site"][:, 0])
    assert [x.get_text() for x in panels[0].get_yticklabels()] == [f"s{k:05}" for k in order]
    ends = np.array(panels[1].collections[0].get_segments())[..., 0]
    table = slopes.summary(["site"])[1::2].iloc[order]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])
    assert rl.plot.random_effects(slopes, at="x").get_xlabel().startswith("x, with its 95%")


def test_estimates_may_be_of_rows_under_titles(slopes):
    ax = rl.plot.estimates(slopes, {"Slope": "coef[x]", "Noise": "residual_sd"})
    assert [x.get_text() for x in ax.get_yticklabels()] == ["Slope", "Noise"]
    expected = [slopes.estimate["coef"][1], slopes.estimate["residual_sd"]]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), expected)


def test_what_has_no_groups_is_refused(slopes):
    with pytest.raises(rl.ModelError, match="no random effects"):
        rl.plot.random_effects(series([1, 2]))
    with pytest.raises(rl.ModelError, match="has 0 axes"):
        rl.plot.random_effects(slopes, "residual_sd")
    with pytest.raises(rl.ModelError, match=r"as one of: \(Intercept\); x"):
        rl.plot.random_effects(slopes, ax=pyplot.gca())
