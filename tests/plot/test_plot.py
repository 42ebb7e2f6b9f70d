import io

import numpy as np
import pytest
from matplotlib import pyplot

import relaplace as rl
from relaplace import dist
from tests.examples import linear_model, quietly, series

Y = series(20, gaps=[3])
YEARS = np.arange(1990, 2010)


@pytest.fixture(scope="module")
def fit():
    options = {"frozen": ["log_survey_sd", "log_process_sd"]}
    return linear_model(Y, labels={"x": YEARS, "level": YEARS}, **options).fit()


@pytest.fixture(scope="module")
def posterior(fit):
    return quietly(rl.sample, fit, "joint", 200, 2, seed=0, warmup=50)


PLOTS = {
    "trajectory": lambda fit, draws, **k: rl.plot.trajectory(draws, "level", log=True, **k),
    "estimates": lambda fit, draws, **k: rl.plot.estimates({"fit": fit, "HMC": draws}, **k),
    "correlation": lambda fit, draws, **k: rl.plot.correlation(fit, **k),
    "sparsity": lambda fit, draws, **k: rl.plot.sparsity(fit, **k),
    "profile": lambda fit, draws, **k: rl.plot.profile(quietly(rl.profile, fit, "phi"), **k),
    "residuals": lambda fit, draws, **k: rl.plot.residuals(rl.residuals(fit, "y"), "sequence", **k),
    "trace": lambda fit, draws, **k: rl.plot.trace(draws, "x[1995]", **k),
    "density": lambda fit, draws, **k: rl.plot.density(draws, "phi", prior=dist.Normal(0, 1), **k),
    "geweke": lambda fit, draws, **k: rl.plot.geweke(draws, "phi", **k),
    "study": lambda fit, draws, **k: rl.plot.study(rl.simulation_study(fit, 3, 0), "phi", **k),
}


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_takes_and_returns_axes(fit, posterior, name):
    given = pyplot.subplots()[1]
    assert PLOTS[name](fit, posterior, ax=given) is given and given.has_data()
    PLOTS[name](fit, posterior).figure.canvas.draw()


@pytest.mark.parametrize(("name", "scale"), [("x", np.asarray), ("level", np.exp)])
def test_a_trajectory_has_its_labels_its_band_and_its_observations(fit, name, scale):
    ax = rl.plot.trajectory(fit, name)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [YEARS, fit.estimate[name]])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), scale(Y))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(fit.summary(name, scale="auto")["upper"].max())
    assert len(rl.plot.trajectory(fit, name, observed=False).lines) == 1


def test_the_pattern_of_a_series_is_tridiagonal(fit):
    lags = np.abs(np.subtract.outer(YEARS, YEARS))
    np.testing.assert_array_equal(rl.plot.sparsity(fit).images[0].get_array(), lags <= 1)


def test_labels_are_not_read_as_mathematics():
    labels = {"a": [[r"$\bad{$", "_hidden"], None]}
    fit = rl.Model(lambda p, _: (p.a**2).sum(), {"a": np.ones((2, 3))}, labels=labels).fit()
    for ax in (rl.plot.estimates(fit), rl.plot.correlation(fit), rl.plot.trajectory(fit, "a")):
        ax.figure.savefig(io.BytesIO())
    assert len(ax.get_legend().get_texts()) == 2


def test_residuals_get_three_panels():
    assert len(rl.plot.residuals(Y)) == 3


def test_what_cannot_be_drawn_says_why(fit):
    with pytest.raises(rl.ModelError, match="one number"):
        rl.plot.trajectory(fit, "phi")
    with pytest.raises(rl.ModelError, match="takes a Posterior"):
        rl.plot.trace(fit, "phi")


def test_a_trajectory_may_run_along_the_first_axis():
    fit = rl.Model(lambda p, y: ((p.a - y) ** 2).sum(), {"a": np.zeros((3, 2))}, np.eye(3, 2)).fit()
    lines = rl.plot.trajectory(fit, "a", axis=0).lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], np.eye(2, 3), atol=1e-9)


def test_unsorted_years_are_drawn_from_left_to_right():
    def nll(p, y):
        return rl.latent(p.x, dist.Normal(0, 1)) + rl.observe("y", y, dist.Normal(p.x, 1))

    model = rl.Model(
        nll, {"x": np.zeros(3)}, [2, 4, 6], random="x", labels={"x": [2003, 2001, 2002]}
    )
    line, points = rl.plot.trajectory(model.fit(), "x").lines
    np.testing.assert_allclose(line.get_xydata(), [[2001, 2], [2002, 3], [2003, 1]])
    np.testing.assert_allclose(points.get_ydata(), [4, 6, 2])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: rl.plot.residuals([1.0, np.nan]), "too few finite"),
        (lambda fit: rl.plot.residuals([1.0, 2.0], "qq"), "kind must be"),
        (lambda fit: rl.plot.study(quietly(rl.simulation_study, fit, 2, 0), "ph"), "not follow"),
        (lambda fit: rl.plot.trajectory(fit, "x", axis=1), "no axis 1"),
        (lambda fit: rl.plot.trajectory(fit, "x", observed=[1, 2]), "observed has shape"),
        (lambda fit: rl.plot.trajectory(fit, "x", at="adult"), "no row 'adult'"),
    ],
)
def test_a_wrong_argument_is_named(fit, draw, message):
    with pytest.raises(rl.ModelError, match=message):
        draw(fit)
