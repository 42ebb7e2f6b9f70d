import io

import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from tests.examples import counts_model, grouped_counts

TABLE = pd.DataFrame(
    {"estimate": [-1.234567, 123456.789, 2.5e-11], "se": [0.04321, 789.0, 1.5e-12]},
    ["=1+1", "a_b & <c>|d", "-e%"],
)


def test_digits_follow_the_standard_error():
    rows = [line.split()[-2:] for line in rl.format_table(TABLE).splitlines()[1:]]
    assert rows == [["-1.2346", "0.0432"], ["123457", "789"], ["2.500e-11", "1.50e-12"]]


def test_csv_keeps_every_digit_and_no_label_becomes_a_formula():
    text = rl.format_table(TABLE.assign(**{"@note": ["+1", " =2", "ok"]}), "csv")
    back = pd.read_csv(io.StringIO(text), index_col=0)
    assert list(back.index) == ["'=1+1", "a_b & <c>|d", "'-e%"]
    assert list(back["'@note"]) == ["'+1", "' =2", "ok"]
    np.testing.assert_allclose(back[["estimate", "se"]], TABLE, rtol=1e-15)


@pytest.mark.parametrize(
    ("format", "parts"),
    [
        ("markdown", [r"| a\_b \& \<c\>\|d | 123457 | 789 |", "| :-- | --: | --: |"]),
        ("latex", [r"a\_b \& \textless{}c", r"-e\% & $2.500 \times 10^{-11}$", "{lrr}"]),
        ("html", ["<td>a_b &amp; &lt;c&gt;|d</td>"]),
    ],
)
def test_labels_are_escaped(format, parts):
    assert all(part in rl.format_table(TABLE, format) for part in parts)


def test_states_are_shortened_in_print_only():
    fit = counts_model().fit()
    assert "25 more" in repr(fit) and "u[17]" not in repr(fit)
    assert all("17" in rl.format_table(fit.summary("random"), x) for x in rl.tables.FORMATS)


def test_fits_compare_in_one_table():
    full, reduced = counts_model().fit(), counts_model(frozen=["slope"]).fit()
    table = rl.compare({"full": full, "reduced": reduced}, ["slope", "sd"])
    assert list(table["parameters"]) == [3, 2] and table["sd se"]["full"] == full.se["sd"]
    np.testing.assert_allclose(table["delta_aic"], [0, 2 * (reduced.nll - full.nll) - 2])
    assert f"{full.nll:.3f}" in rl.format_table(table)
    with pytest.raises(rl.ModelError, match="Did you mean 'slope'"):
        rl.compare([full], ["slop"])


def test_one_element_may_be_chosen_and_other_data_are_not_compared():
    fit, shorter = counts_model().fit(), counts_model(grouped_counts(10)).fit()
    with pytest.warns(rl.ConvergenceWarning, match="60 and 180 observations"):
        table = rl.compare([fit, shorter], ["u[20]"])
    np.testing.assert_array_equal(table["u[20]"], [fit.estimate["u"][20], np.nan])
    assert table["delta_aic"].isna().all() and list(fit.summary("u[20]").index) == ["u[20]"]
