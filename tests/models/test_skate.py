import numpy as np
import pytest

import relaplace as rl
from relaplace_models import skate
from validation import skate as published


def test_the_fit_gives_the_published_tables_in_both_parameterisations():
    assert [table.mismatches for table in published.tables()] == [[]] * 5


def test_the_text_version_is_one_model_in_both_parameterisations():
    states, errors = (
        skate.build(skate.example(), "text", random).fit() for random in ("states", "errors")
    )
    assert states.nll == pytest.approx(errors.nll, abs=1e-8)
    assert "z[adult,1980-1989]" in states.summary("fixed").index


def test_the_jags_version_has_its_mode_at_zero_process_error():
    with pytest.warns(rl.ConvergenceWarning, match=r"sigma\[adult\].* on the lower bound"):
        fit = skate.build(skate.example(), "jags").fit()
    np.testing.assert_allclose(fit.estimate["sigma"], 0, atol=1e-6)
    assert np.isfinite(fit.se["z"]).all()


def changed(column, year, value):
    table = skate.example()
    table[column] = table[column].astype(object).where(table["year"] != year, value)
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (skate.example().drop(columns="adult"), "no column named adult"),
        (skate.example().drop(index=10), "year skips 1980"),
        (changed("year", 1981, 1980), "year repeats 1980"),
        (changed("year", 1981, 1980.5), "1980.5 in data row 12"),
        (changed("adult", 1990, 0), "adult in 1990, 0, is zero"),
        (changed("adult", 1990, -1), "adult in 1990, -1, is negative"),
        (changed("juvenile1", 1975, "n/a!"), "juvenile1 in 1975, n/a!, is not a number"),
        (skate.example()[:3], "6 years or more"),
    ],
)
def test_a_bad_table_is_refused_by_column_and_year(table, message):
    with pytest.raises(rl.DataError, match=message):
        skate.build(table)


def test_a_missing_survey_widens_that_years_interval():
    whole, gap = (skate.build(t).fit() for t in (skate.example(), changed("adult", 1990, np.nan)))
    assert gap.se["log_n"][2, 20] > 1.1 * whole.se["log_n"][2, 20]
