import numpy as np
import pytest
from scipy import special, stats

import relaplace as rl
from relaplace import dist
from relaplace.fit.details import details_of
from tests.examples import counts_model, quietly

REACH = stats.norm.ppf(0.975) * np.array([-1, 1])
REPORTS = {
    "log": lambda a, b, c: [
        np.exp(a),
        np.exp(a) * 2 + a**2,
        np.sqrt(1 + a * a),
        1 / np.exp(a),
        abs(b) ** 1.5,
        np.log1p(np.exp(a)),
        c * 3,
        np.maximum(a, 0),
        np.where(a > 0, np.exp(a), c),
    ],
    "logit": lambda a, b, c: [
        special.expit(a),
        1 - special.ndtr(a),
        np.exp(-np.exp(a)),
        -np.expm1(-c),
        1 / (1 + np.exp(a)),
        special.expit(a) ** 0.3,
    ],
    "atanh": lambda a, b, c: [np.tanh(a), 2 * special.expit(a) - 1],
    "": lambda a, b, c: [
        a,
        a * b,
        np.exp(a) - 1.5,
        np.log(c),
        np.log(a / b),
        -np.exp(a),
        a**3,
        1 / a,
        np.where(a > 0, np.log(a), 0),
    ],
}


def test_the_scale_of_a_report_is_read_from_its_arithmetic():
    def nll(p, _):
        cases = {
            f"{key}_{k}": x
            for key, each in REPORTS.items()
            for k, x in enumerate(each(p.a, p.b, p.c))
        }
        rl.report(**cases)
        return ((np.array([p.a, p.b, p.c]) - 0.5) ** 2).sum() + 0 * np.where(
            p.b > 0, np.log(p.b), 0
        )

    fit = rl.Model(nll, {"a": 1, "b": 1, "c": 1}, bounds={"c": (0, None)}).fit()
    auto = fit.summary("report", scale="auto")
    for name in auto.index:
        expected = fit.summary([name], scale={name: name.partition("_")[0] or None})
        np.testing.assert_array_equal(auto.loc[[name]], expected, name)


def test_each_scale_has_the_limits_of_its_own_parameter():
    def nll(p, _):
        rl.report(size=np.exp(p.a), share=special.expit(p.a), rho=np.tanh(p.a))
        return 0.5 * ((p.a - 0.3) / 2) ** 2

    fit = rl.Model(nll, {"a": 0}).fit()
    table, ends = fit.summary("report", scale="auto"), 0.3 + 2 * REACH
    np.testing.assert_allclose(
        table[["lower", "upper"]], [np.exp(ends), special.expit(ends), np.tanh(ends)], 1e-6
    )
    assert table[["estimate", "se"]].equals(fit.summary("report")[["estimate", "se"]])
    assert fit.summary(["size"])["lower"].item() < 0 and "0.03" in repr(fit)
    assert "logit" in repr(fit) and "symmetric on the scale" in fit._repr_html_()


def test_what_a_likelihood_takes_the_log_of_is_positive():
    catch, index = np.full(12, 10.0), np.array([9, 8, np.nan, 7.5, 9, 5, 6, 8, 4, 6, 5, np.nan])

    def nll(p, index):
        biomass = p.first - np.append(0, np.cumsum(catch))
        rl.report(biomass=biomass, change=np.diff(biomass) * p.q)
        return rl.observe("index", index, dist.LogNormal(np.log(p.q * biomass[:-1]), p.sd))

    fit = rl.Model(nll, {"first": 300.0, "q": 0.03, "sd": 0.3}, index).fit()
    assert set(details_of(fit).scales) == {"first", "q", "sd", "biomass"}
    assert (
        fit.summary(["biomass"])["lower"].min()
        < 0
        < fit.summary(["biomass"], scale="auto")["lower"].min()
    )


def test_a_log_whose_bounds_are_positive_stays_on_its_own_scale():
    model = rl.Model(
        lambda p, _: (np.exp(p.a) - 9) ** 2 + (p.b - 2) ** 2,
        {"a": 2, "b": 1},
        bounds={"a": (1, 5), "b": (0, 9)},
    )
    assert set(details_of(model.fit()).scales) == {"b"}


def test_tests_are_walds_and_a_frozen_value_has_none():
    table = counts_model(frozen=["log_sd"]).fit().summary("fixed", tests=True)
    z = (table["estimate"] / table["se"])[:2]
    np.testing.assert_allclose(table[["z", "p"]][:2], np.transpose([z, 2 * stats.norm.sf(abs(z))]))
    assert table.loc["log_sd", ["z", "p"]].isna().all()


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        ({"log_sd": "log"}, "log_sd is -0.*has no log"),
        ({"sd": "ln"}, "must be"),
        ({"s": "log"}, "nothing named 's'"),
    ],
)
def test_a_scale_that_does_not_apply_is_refused(scale, message):
    with pytest.raises(rl.ModelError, match=message):
        counts_model().fit().summary(scale=scale)


def test_covariances_are_taken_by_row():
    fit = counts_model(labels={"u": range(1990, 2020)}, frozen=["slope"]).fit()
    rows = ["u[2019]", "sd", "u[1990]", "slope"]
    np.testing.assert_allclose(
        fit.covariance_of(rows), fit.covariance_of(["u", "sd", "slope"]).loc[rows, rows]
    )


@pytest.mark.parametrize("ages", [range(3, 9), ["3", "4", "5", "6", "7", "8+"]])
def test_a_label_that_does_not_exist_is_never_taken_for_a_position_in_silence(ages):
    def fitted(labels):
        return rl.Model(
            lambda p, _: ((p.f - np.arange(6)) ** 2).sum(),
            {"f": np.ones(6)},
            labels={"f": [labels]},
        ).fit()

    with pytest.warns(UserWarning, match=r"no row 'f\[2\]'.*that is 'f\[5\]'"):
        assert fitted(ages).summary(["f[2]"]).index.tolist() == ["f[5]"]
    table = quietly(rl.compare, [fitted(ages), fitted(range(2, 8))], "f[2]")
    assert np.isnan(table["f[2]"][0]) and "f[5]" not in table
    assert fitted(list("abcdef")).summary(["f[2]"]).index.tolist() == ["f[c]"]
