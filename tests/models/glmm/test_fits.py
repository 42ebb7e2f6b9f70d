import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import relaplace as rl
from relaplace_models import glmm
from tests.models.glmm.helpers import TABLE, fitted
from validation.formulas import agreement
from validation.formulas.cases import SMALL


@pytest.mark.parametrize("name", SMALL)
def test_a_formula_gives_glmmtmbs_answers(name):
    assert not agreement.compare(name).mismatches


@pytest.fixture(scope="module")
def zeros():
    return fitted("eggs ~ x + gear + (1|site)", "nbinom2", "~1")


def test_variance_components_are_sds_and_correlations_that_give_the_gaussian_likelihood():
    fit = fitted("length ~ x + (x|site)")
    table = fit.summary("report", scale="auto")
    assert list(table.index) == ["sd[site]", "sd[x|site]", "cor[(Intercept),x|site]", "residual_sd"]
    a, b, r, sd = table["estimate"]
    cov, total = np.array([[a * a, a * b * r], [a * b * r, b * b]]), 0.0
    for _, rows in TABLE.groupby("site"):
        z = np.column_stack([np.ones(10), rows["x"]])
        own = stats.multivariate_normal(
            z @ fit.estimate["coef"], z @ cov @ z.T + sd**2 * np.eye(10)
        )
        total -= own.logpdf(rows["length"])
    assert fit.nll == pytest.approx(total, abs=1e-8)
    ends = np.arctanh(table.iloc[2][["lower", "upper"]])
    assert ends.mean() == pytest.approx(np.arctanh(r))


def test_an_ar1_term_counts_the_years_that_have_no_data():
    table = TABLE[~TABLE["year"].isin([2003, 2004, 2008])].sample(frac=1, random_state=0)
    fit = fitted("index ~ 1 + ar1(year + 0|site)", table=table)
    (sd,), (phi,), noise = (fit.estimate[x] for x in ("sd", "cor", "residual_sd"))
    total = 0.0
    for _, rows in table.groupby("site"):
        cov = sd**2 * phi ** abs(np.subtract.outer(*[rows["year"].to_numpy()] * 2))
        errors = rows["index"] - fit.estimate["coef"][0]
        total -= stats.multivariate_normal(None, cov + noise**2 * np.eye(7)).logpdf(errors)
    assert fit.nll == pytest.approx(total, abs=1e-8) and not fit.problems


@pytest.mark.parametrize(
    ("times", "term", "said"),
    [
        (lambda x: [f"week {k}" for k in x - 1995], "t + 0", "in this order: week 6, week 7"),
        (lambda x: pd.to_datetime([f"2020-{k}-01" for k in x - 2000]), "t", "has no intercept"),
    ],
)
def test_times_that_are_text_or_dates_are_put_in_order(times, term, said):
    with pytest.warns(UserWarning, match=said):
        fit = fitted(f"index ~ ar1({term}|site)", table=TABLE.assign(t=times(TABLE["year"])))
    assert fit.nll == pytest.approx(fitted("index ~ ar1(year + 0|site)").nll)


def test_the_lognormal_is_by_its_mean_and_sd():
    fit, y = fitted("mass ~ 1", "lognormal"), TABLE["mass"]
    own = stats.lognorm(np.log(y).std(ddof=0), scale=np.exp(np.log(y).mean()))
    assert fit.nll == pytest.approx(-own.logpdf(y).sum())
    assert [np.exp(fit.estimate["coef"][0]), fit.estimate["residual_sd"]] == pytest.approx(
        [own.mean(), own.std()], rel=1e-5
    )


def test_a_truncated_poisson_predicts_the_mean_of_its_data():
    table = TABLE[TABLE["fish"] > 0]
    fit, mean = fitted("fish ~ 1", "truncated_poisson", table=table), table["fish"].mean()
    rate = optimize.brentq(lambda x: x / -np.expm1(-x) - mean, 0.1, 50)
    found = glmm.predict(fit, table.head(2))
    assert found.estimate["response"] == pytest.approx([mean] * 2, rel=1e-6)
    assert found.estimate["link"] == pytest.approx([np.log(rate)] * 2, rel=1e-6)


def test_a_binary_response_may_be_truths_or_a_factor():
    expected, seen = fitted("seen ~ x", "binomial").estimate["coef"], TABLE["seen"] == 1
    for y in seen, np.where(seen, "yes", "no"):
        found = fitted("y ~ x", "binomial", table=TABLE.assign(y=y)).estimate["coef"]
        assert found == pytest.approx(expected)
    with pytest.warns(UserWarning, match="the chance that y is 'dead', and not 'alive'"):
        fit = fitted("y ~ x", "binomial", table=TABLE.assign(y=np.where(seen, "alive", "dead")))
    assert fit.estimate["coef"] == pytest.approx(-expected)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_raw_units_and_calendar_years_change_nothing(unit):
    table = TABLE.assign(length=unit * TABLE["length"], x=TABLE["x"] / unit)
    raw = fitted("length ~ x + year + I(year^2) + (x|site)", table=table)
    plain = fitted("length ~ x + poly(year, 2) + (x|site)")
    assert raw.nll - 400 * np.log(unit) == pytest.approx(plain.nll, abs=1e-6)


def test_rows_with_missing_values_are_dropped_and_counted():
    table = TABLE.astype({"fish": "Int64"}).set_axis(np.arange(400) % 7)
    table.iloc[[0, 5], table.columns.get_loc("fish")] = pd.NA
    table.iloc[[5, 9], table.columns.get_loc("site")] = None
    table.iloc[20, table.columns.get_loc("mass")] = np.nan  # which is not used
    with pytest.warns(UserWarning, match="Dropped 3 of 400 rows .*: 2 in fish, 2 in site"):
        fit = fitted("fish ~ x + (1|site)", "poisson", table=table)
    whole = fitted("fish ~ x + (1|site)", "poisson", table=TABLE.drop([0, 5, 9]))
    assert fit.nll == pytest.approx(whole.nll)


def test_an_aliased_term_is_named_and_dropped_and_what_needs_it_is_not_predicted():
    table = TABLE.assign(feet=3.28 * TABLE["depth"] + 1, deep=TABLE["depth"] > 100)
    table = table[~table["deep"] | (table["gear"] != "pot")]
    said = r"feet is aliased with \(Intercept\), depth; gear=pot:deep=TRUE is zero in every row"
    with pytest.warns(UserWarning, match=said):
        fit = fitted("length ~ depth + feet + gear * deep", table=table)
    assert fit.converged and len(fit.estimate["coef"]) == 6
    new = pd.DataFrame({"depth": 150, "feet": [493, 493, 9], "gear": ["net", "pot", "net"]})
    with pytest.warns(UserWarning) as caught:
        found = glmm.predict(fit, new.assign(deep=True))
    assert np.isnan(found.estimate["link"]).tolist() == [False, True, True]
    assert any("Data rows 2, 3 need a coefficient" in str(x.message) for x in caught)


def test_predictions_with_no_random_effects_are_the_coefficients(zeros):
    new = pd.DataFrame({"x": [0.5, np.nan, -1], "gear": ["trawl", "pot", "net"]})
    with pytest.warns(UserWarning) as caught:
        found = glmm.predict(zeros, new, random=False)
    assert any("1 of the rows lack a value of x" in str(x.message) for x in caught)
    matrix = np.array([[1, 0.5, 0, 1], [np.nan] * 4, [1, -1, 0, 0]])
    variances = np.diag(matrix @ zeros.covariance_of(["coef"]).to_numpy() @ matrix.T)
    np.testing.assert_allclose(found.se["link"], np.sqrt(variances))
    mean = np.exp(matrix @ zeros.estimate["coef"])
    np.testing.assert_allclose(found.estimate["conditional"], mean)
    np.testing.assert_allclose(found.estimate["response"], mean * (1 - zeros.estimate["zprob"]))


def test_groups_are_matched_whatever_their_type_and_order():
    table = TABLE.assign(site=TABLE["site"].str[1:].astype(int))
    fit = fitted("length ~ 1 + (1|site)", table=table)
    for sites in [31.0, 2.0], ["31", "2"], pd.Categorical([31, 2], [40, 31, 2]):
        found = glmm.predict(fit, pd.DataFrame({"site": sites})).estimate["response"]
        assert found == pytest.approx(fit.estimate["coef"] + fit.estimate["site"][[31, 2]])


def test_residuals_simulation_profiles_and_sampling_work(zeros):
    assert stats.kstest(rl.residuals(zeros, "eggs", seed=0), "norm").pvalue > 0.01
    draws = np.array([rl.simulate(zeros, seed)["eggs"] for seed in range(20)])
    assert np.mean(draws == 0) == pytest.approx(np.mean(TABLE["eggs"] == 0), abs=0.03)
    wald = zeros.summary(["coef[x]"]).iloc[0]
    interval = rl.profile(zeros, "coef[x]").interval()
    assert interval == pytest.approx(wald[["lower", "upper"]].tolist(), abs=0.1 * wald["se"])
    posterior = rl.sample(zeros, "gaussian", draws=200, seed=0)
    found, expected = (glmm.predict(x, TABLE.head(3)) for x in (posterior, zeros))
    assert found.draws["link"].std(axis=(0, 1)) == pytest.approx(expected.se["link"], rel=0.15)


def test_a_simulation_study_refits_to_new_responses():
    study = rl.simulation_study(fitted("length ~ x + (1|site)"), 30, 0, which=["coef"])
    assert (study.estimates.std() / study.se.mean()).between(0.6, 1.5).all()


def test_quadrature_is_by_one_keyword():
    formula = "seen ~ x + (1|site)"
    exact, plain = (fitted(formula, "binomial", integrate=x) for x in ("quadrature", "laplace"))
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    eta = (
        exact.estimate["coef"] @ [np.ones(400), TABLE["x"]] + exact.estimate["sd"] * nodes[:, None]
    )
    masses = stats.bernoulli.pmf(TABLE["seen"], 1 / (1 + np.exp(-eta))).reshape(80, 40, 10).prod(2)
    assert exact.nll == pytest.approx(-np.log(weights @ masses / weights.sum()).sum(), abs=1e-6)
    assert abs(exact.nll - plain.nll) > 0.01


def test_a_fit_keeps_its_data_and_predicts_from_a_pickle_but_not_from_a_file(tmp_path):
    table = TABLE[["length", "depth", "x", "site"]].copy()
    fit = fitted("length ~ ns(depth, 3) + . - site - depth + (1|site)", table=table)
    expected = glmm.predict(fit, TABLE.head(3)).se["response"]
    table["x"] = 0.0
    found = glmm.predict(pickle.loads(pickle.dumps(fit)), TABLE.head(3))
    assert found.se["response"] == pytest.approx(expected) and rl.residuals(fit, "length").any()
    fit.save(tmp_path / "fit.json")
    with pytest.raises(rl.ModelError, match="Build the model again"):
        glmm.predict(rl.load(tmp_path / "fit.json"), TABLE)


def test_columns_may_have_the_names_that_a_fit_uses():
    table = TABLE.rename(columns={"length": "sd", "site": "coef"}).assign(**{"a[1]": TABLE["boat"]})
    with pytest.warns(rl.ConvergenceWarning, match=r"log_sd\[a\[1\]\].* in the Normal\. "):
        fit = fitted("sd ~ x + (1|coef) + (0 + x|coef) + (1|`a[1]`)", table=table)
    assert {"coef.2", "coef.3", "a(1)"} < fit.labels.keys()
    assert rl.residuals(fit, "sd.2").shape == (400,)


def test_correlations_that_are_singular_together_are_not_said_to_be_one():
    with pytest.warns(rl.ConvergenceWarning, match="a combination of the effects with no variance"):
        centred = TABLE["weight"] - TABLE.groupby("site")["weight"].transform("mean")
        fit = fitted("y ~ gear + cs(0 + gear|site)", table=TABLE.assign(y=centred))
    assert fit.estimate["cor"] == pytest.approx([-0.5], abs=1e-3)


def test_effects_keep_their_errors_when_a_correlation_goes_to_one():
    errors = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        y = rng.normal(np.repeat(rng.normal(size=40), 10) * (1 + (TABLE["x"] > 0)), 1.5)
        with warnings.catch_warnings(action="ignore"):
            fit = fitted("y ~ (0 + I(x > 0)|site)", table=TABLE.assign(y=y))
        errors += [fit.se["site"]] * any("correlation goes to ±1" in x for x in fit.problems)
    assert len(errors) > 3 and 0.2 < np.min(errors) < np.max(errors) < 1.5


def test_a_link_that_takes_the_mean_to_its_edge_is_named():
    with pytest.warns(rl.ConvergenceWarning, match="link takes the mean of some rows to the edge"):
        fit = fitted("fish ~ x + (1|site)", "poisson(identity)", table=TABLE.head(100))
    assert not fit.converged and "not smooth in any of" in fit.problems[0]


def test_a_predicted_mean_out_of_range_is_named():
    with pytest.warns(UserWarning, match="data rows 2 a mean that the family cannot have"):
        glmm.predict(fitted("mass ~ x", "Gamma"), pd.DataFrame({"x": [0, 30]}))


def test_no_residual_holds_in_any_units_and_needs_an_effect_for_each_row():
    formula, tiny = "index ~ ar1(year + 0|site)", TABLE.assign(index=1e-6 * TABLE["index"])
    sds = [fitted(formula, dispersion="~0", table=x).estimate["sd"] for x in (TABLE, tiny)]
    assert sds[1] == pytest.approx(1e-6 * sds[0], rel=1e-4)
    with pytest.warns(rl.ConvergenceWarning, match="must account for each row"):
        fitted("index ~ (1|site)", dispersion="~0")


def test_a_step_of_two_years_is_said():
    with pytest.warns(UserWarning, match="takes steps of 2"):
        glmm.build(TABLE[TABLE["year"] % 2 == 1], "index ~ ar1(year + 0|site)")


def test_an_offset_in_the_dispersion_is_weighted_least_squares():
    fit = fitted("length ~ x", dispersion="~offset(-log(area)/2)")
    expected = np.polyfit(TABLE["x"], TABLE["length"], 1, w=np.sqrt(TABLE["area"]))[::-1]
    assert fit.estimate["coef"] == pytest.approx(expected, abs=1e-5)
