import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import relaplace as rl
from relaplace import dist
from relaplace_models import biomass_dynamic, fletcher, kobe, life_history, projection, schaefer
from tests.examples import quietly

TABLE = biomass_dynamic.example()


@pytest.fixture(scope="module")
def fit():
    return biomass_dynamic.build(TABLE).fit()


def test_the_schaefer_objective_is_that_of_its_equations():
    table = schaefer.two_way_trip(3)
    biomass, index, catch = np.array(table.attrs["biomass"]), table["index"], table["catch"]
    expected = biomass + 0.12 * biomass * (1 - biomass / 84) - catch
    density = stats.norm(np.log(expected[:-1]), 0.1).logpdf(np.log(biomass[1:])).sum()
    density += stats.lognorm(0.2, scale=biomass).logpdf(index).sum()
    flat = np.log([42, 0.06, 1, 0.1, 0.2, *biomass[1:]])
    assert schaefer.build(table)._compiled.definition.plain(flat)[0] == pytest.approx(-density)
    np.testing.assert_allclose((catch / biomass / 0.06)[[0, 19, 39, 99]], [0.1, 2, 1, 1])


def test_a_precise_two_way_trip_gives_back_its_reference_points():
    fit = quietly(
        schaefer.build(schaefer.two_way_trip(0, process_sd=0.003, observation_sd=0.01)).fit
    )
    np.testing.assert_allclose(
        [fit.estimate["b_msy"], fit.estimate["u_msy"]], [42, 0.06], rtol=0.04
    )
    assert kobe.quadrants(fit)["probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize("n", [0.7, 1.0, 1.188, 2.0, 4.0])
def test_production_is_the_papers_with_its_peak_at_phi(n):
    x, m = np.linspace(0.01, 1.3, 500), n + 1e-7 * (n == 1)
    phi, gamma = m ** (-1 / (m - 1)), m ** (m / (m - 1)) / (m - 1)
    paper = np.where(x <= phi, 0.3 * x * (1 - x / (2 * phi)), gamma * 0.15 * phi * (x - x**m))
    np.testing.assert_allclose(fletcher.production(x, 0.3, n), paper, atol=1e-3 * 0.15 * phi)
    assert fletcher.shape_of(None, phi) == pytest.approx(n, abs=1e-5)


def test_the_fit_finds_the_truth_in_any_unit(fit):
    assert abs(fit.estimate["msy"] - 18_750) < 3 * fit.se["msy"]
    thousands = biomass_dynamic.build(TABLE.assign(catch=TABLE["catch"] / 1000)).fit()
    assert thousands.nll == pytest.approx(fit.nll)
    assert 1000 * thousands.se["msy"] == pytest.approx(fit.se["msy"], rel=1e-3)


def test_sds_may_be_estimated_and_priors_changed(fit):
    options = {"observation_sd": None, "r_prior": dist.LogNormal(np.log(0.5), 0.01), "phi": 0.4}
    other = biomass_dynamic.build(TABLE, **options).fit()
    assert other.estimate["r"] == pytest.approx(0.5, rel=0.01)
    np.testing.assert_allclose(other.estimate["observation_sd"], 0.11, atol=0.05)
    assert other.estimate["b_msy"] == pytest.approx(0.4 * other.estimate["k"])


def test_kobe_probabilities_agree_between_a_fit_and_its_posterior(fit):
    posterior = quietly(rl.sample, fit, "joint", 500, 2, seed=0, warmup=200)
    shares = kobe.quadrants(posterior)["probability"]
    assert shares[2:].sum() == pytest.approx((posterior.draws["b_bmsy"][..., -1] < 1).mean())
    np.testing.assert_allclose(kobe.quadrants(fit)["probability"], shares, atol=0.1)
    pyplot.close(kobe.plot(posterior).figure)


def test_projections_settle_where_production_meets_the_harvest():
    steady = biomass_dynamic.build(TABLE, process_sd=1e-3, r_prior=(np.log(0.25), 1e-3)).fit()
    future = projection.project(steady, harvest=[0, 0.1], catch=[0, 1e7], years=200, seed=0)
    last = future.table.xs(2220, level="year")
    np.testing.assert_allclose(last["b_bmsy"], [2, 0, 2, 2 * (1 - 0.1 / 0.25)], atol=0.01)
    np.testing.assert_array_equal(future.b_bmsy[0], future.b_bmsy[2])
    pyplot.close(future.plot().figure)


def test_autocorrelated_errors_widen_a_projection(fit):
    plain, linked = (projection.project(fit, catch=0, autocorrelation=x, seed=0) for x in (0, 0.43))
    assert linked.b_bmsy[0, -1].std() > 1.2 * plain.b_bmsy[0, -1].std()


def test_the_life_history_rate_solves_the_euler_lotka_equation():
    given = {"mortality": 0.3, "growth_rate": 0.2, "age_at_maturity": 5, "max_age": 15}
    age = np.arange(1, 16)
    spawn = np.exp(-0.3 * age) * (1 - np.exp(-0.2 * age)) ** 3 / (1 + np.exp((5 - age) / 0.5))
    r = optimize.brentq(lambda r: np.exp(-r * age) @ spawn * 12 / spawn.sum() - 1, 0, 2)
    assert life_history.r_draws(steepness=0.75, draws=1, **given)[0] == pytest.approx(r)
    prior = life_history.r_prior(steepness=dist.Beta(75, 25), **given)
    assert np.exp(prior.meanlog) == pytest.approx(r, rel=0.02) and 0.05 < prior.sdlog < 0.2


def changed(column, year, value):
    return TABLE.assign(**{column: TABLE[column].where(TABLE["year"] != year, value)})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.drop(columns="catch"), "no column named catch"),
        (TABLE[["year", "catch"]], "no column for an index"),
        (TABLE.drop(index=9), "year skips 1980"),
        (changed("year", 1981, 1980), "year repeats 1980"),
        (changed("catch", 1990, -5), "catch in 1990, -5.0, is negative"),
        (changed("catch", 1990, np.nan), "catch in 1990 is missing"),
        (changed("longline", 1990, 0), "longline in 1990, 0.0, is zero"),
        (TABLE.assign(effort=1.0), "effort does not look like an index"),
    ],
)
@pytest.mark.parametrize("module", [schaefer, biomass_dynamic])
def test_a_bad_table_is_refused_by_column_and_year(module, table, message):
    with pytest.raises(rl.DataError, match=message):
        module.build(table.drop(columns="survey", errors="ignore"))


@pytest.mark.parametrize("times", [30, 1e4])
@pytest.mark.parametrize("module", [schaefer, biomass_dynamic])
def test_a_catch_out_of_all_proportion_is_a_stated_problem(module, times):
    fit = quietly(module.build(changed("catch", 1990, times * 3e4).drop(columns="survey")).fit)
    assert np.isfinite(fit.nll) and any("catch of 1990" in each for each in fit.problems)


def test_a_catch_that_the_stock_could_not_support_is_a_stated_problem():
    fit = quietly(biomass_dynamic.build(changed("catch", 1990, 2e5), bounds={"k": (1e4, 5e4)}).fit)
    assert np.isfinite(fit.nll) and any(
        "1990" in x and "could have supported" in x for x in fit.problems
    )


def test_residuals_far_wider_than_a_fixed_sd_are_a_problem(fit):
    noisy = TABLE.assign(survey=TABLE["survey"] * np.random.default_rng(0).lognormal(0, 0.4, 50))
    with pytest.warns(rl.ConvergenceWarning, match="residuals of survey are over twice as wide"):
        biomass_dynamic.build(noisy).fit()
    assert not fit.problems and not biomass_dynamic.build(noisy, observation_sd=None).fit().problems
    with pytest.warns(rl.ConvergenceWarning, match="as wide as process_sd allows"):
        biomass_dynamic.build(noisy, observation_sd=0.01).fit()


def test_residuals_name_the_option_that_gives_them(fit):
    with pytest.raises(rl.ModelError, match='catchability="free"'):
        rl.residuals(fit, "index")


def test_the_floor_leaves_a_bias_correction_as_it_was(fit, monkeypatch):
    found = rl.bias_correct(fit, "next_biomass")
    monkeypatch.setattr("relaplace.inference.prediction.bias.switches", lambda _: [])
    assert found == rl.bias_correct(fit, "next_biomass")
