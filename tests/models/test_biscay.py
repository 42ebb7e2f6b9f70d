import numpy as np
import pytest

import relaplace as rl
from relaplace_models import biscay
from tests.examples import quietly
from validation.checks import stored

TABLE = biscay.example()


def test_the_fit_is_that_of_tmb_whatever_the_order_of_the_rows():
    fit = quietly(biscay.build(TABLE.sample(frac=1, random_state=0).rename(columns=str.upper)).fit)
    assert fit.converged and fit.nll == pytest.approx(stored()["web"], abs=1e-4)
    assert len(fit.summary("random")) == 136 and len(fit.estimate["log_q"]) == 18
    assert np.isfinite(rl.simulate(fit, 0)["log_cpue"][:, 1:]).all()


def is_row(year, group, series):
    return (TABLE[["year", "group", "series"]] == [year, group, series]).all(axis=1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.drop(columns="series"), "no column named series"),
        (TABLE[TABLE["year"] != 2005], "year skips 2005"),
        (TABLE.iloc[[*range(len(TABLE)), -1]], r"repeats 2015 \(survey of D\)"),
        (
            TABLE.assign(value=TABLE["value"].mask(is_row(2003, "B", "pot"), 0)),
            r"2003 \(pot of B\), 0.0, is zero",
        ),
        (TABLE[~is_row(1998, "G", "landings")], "no landings of G in 1998"),
        (TABLE.replace({"group": {"K": "X"}}), "group holds X in 1950"),
    ],
)
def test_a_bad_table_is_refused_by_column_and_year(table, message):
    with pytest.raises(rl.DataError, match=message):
        biscay.build(table)
