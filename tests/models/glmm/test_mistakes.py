import contextlib

import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from relaplace_models import glmm, skate
from tests.models.glmm.helpers import TABLE, fitted

WIDER = TABLE.assign(one="a", gap=np.nan, uneven=TABLE["area"].round(1) ** 2, **{"Sea Temp": 1.0})
WIDER["size"] = pd.cut(WIDER["area"], 2, labels=["small", "large"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (None, {}, "formula must be given as text"),
        ("x + gear", {}, "needs a response and a ~"),
        ("~ x", {}, "needs a response and a ~"),
        ("x ~ area +", {}, "it ends too soon"),
        ("x ~ area | site", {}, r"\| is out of place"),
        ("x ~ Sea Temp", {}, "Temp is out of place(.|\n)*backquotes"),
        ("x ~ `area", {}, "a ` is not closed"),
        ("x ~ area + ²", {}, "no column named ²|Unexpected character"),
        ("x ~ area + ٣", {}, "Unexpected character"),
        ("x ~ gear[pot]", {}, "it has an index"),
        ("x ~ " + "(" * 500 + "area" + ")" * 500, {}, "cannot be read"),
        ("x ~ dpeth", {}, "no column named dpeth. Did you mean depth"),
        ("x ~ Sea.Temp", {}, "Did you mean `Sea Temp`"),
        ("x ~ 2 * area", {}, "2 is no term"),
        ("x ~ area^2", {}, r"write I\(area\^2\)"),
        ("x ~ " + "*".join(f"I(x > {k})" for k in range(15)), {}, "more than 10,000 terms"),
        ("x ~ site:boat:gear:factor(depth):factor(area)", {}, "coefficients, which are too many"),
        ("x ~ area * (1|site)", {}, "cannot be part of an interaction"),
        ("x ~ toep(gear|site)", {}, "not a covariance structure"),
        ("x ~ (0|site)", {}, "must have terms before its bar"),
        ("x ~ (1|poly(area, 2))", {}, "cannot be a group"),
        ("x ~ (1|site) + (area|site)", {}, "two random terms give the effect site"),
        ("x ~ ar1(1|site)", {}, "ar1 takes one variable"),
        ("x ~ ar1(one + 0|site)", {}, "two times or more"),
        ("x ~ ar1(uneven + 0|site)", {}, "not evenly spaced"),
        ("x ~ area - offset(depth)", {}, "cannot be subtracted"),
        ("x ~ I(area - mean(area, 0.25))", {}, "too many positional arguments"),
        ("x ~ I(size > 'huge')", {}, "no level 'huge'"),
        ("x ~ s(depth)", {}, "penalised spline"),
        ("x ~ I(year %in% 5:1)", {}, "a range runs up"),
        ("x ~ I(1)", {}, "needs a column"),
        ("x ~ log(gear)", {}, "is text, where a number is needed"),
        ("x ~ log('gear')", {}, "'gear' is text"),
        ("x ~ log(area, 2, 3)", {}, "too many positional arguments"),
        ("x ~ factor(3)", {}, "made from one column"),
        ("x ~ I(1 > 0)", {}, "must be on one column"),
        ("x ~ factor(gear, levels=c('pot', 'net'))", {}, "'trawl' is not among those"),
        ("x ~ relevel(gear, 'line')", {}, "no level 'line'"),
        ("x ~ poly(seen, 2)", {}, "the degree must be a whole number from 1 to 1"),
        ("x ~ scale(`Sea Temp`)", {}, "two values or more"),
        ("x ~ ns(seen, 4)", {}, "a knot lies on the boundary"),
        ("x ~ bs(area, Boundary.knots=1)", {}, "two different numbers"),
        ("x ~ log(fish)", {}, r"log\(fish\) is not finite in \d+ .* where fish is 0"),
        ("x ~ one", {}, "one is 'a' in every row"),
        ("x ~ gap", {}, "every row has a missing value: 400 in gap"),
        ("gear ~ x", {}, "in gear, '.*' is text"),
        ("poly(x, 2) ~ area", {}, "several columns"),
        ("cbind(fish, eggs) ~ x", {}, "only be the response of the binomial"),
        ("cbind(fish) ~ x", {"family": "binomial"}, "must have two columns"),
        ("cbind(fish, 3 - fish) ~ x", {"family": "binomial"}, "3-fish is -.* in data row"),
        ("gear ~ x", {"family": "binomial"}, "must have two levels"),
        ("fish ~ x", {"family": "binomial"}, "For counts, write cbind"),
        ("cover ~ x", {"family": "binomial"}, "name the column of trials in `weights`"),
        ("mass ~ x", {"family": "poisson"}, "data row 1, .* whole numbers from 0"),
        ("catch ~ x", {"family": "Gamma"}, "makes a hurdle model"),
        ("fish ~ x", {"family": "truncated_nbinom2"}, "counts from 1"),
        ("I(-mass) ~ x", {"family": "gaussian(log)"}, "the log link cannot give"),
        ("x ~ 1", {"family": "normal"}, "no family normal"),
        ("x ~ 1", {"family": "gaussian(link=cube)"}, "may name one link"),
        ("fish ~ 1", {"family": "poisson", "dispersion": "~x"}, "no dispersion to model"),
        ("fish ~ 1", {"family": "nbinom2", "dispersion": "~0"}, "gaussian family alone"),
        ("fish ~ 1", {"zero_inflation": "fish ~ x"}, "has no left side"),
        ("fish ~ 1", {"zero_inflation": True}, "zero_inflation must be given as text"),
        ("fish ~ 1", {"weights": "x"}, "a weight cannot be negative"),
        ("fish ~ 1", {"reml": "no"}, "reml must be True or False"),
    ],
    ids=lambda x: str(x)[:40],
)
def test_a_mistake_is_named(formula, options, message):
    with pytest.raises((rl.ModelError, rl.DataError), match=message):
        glmm.build(WIDER, formula, **options)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"x": [1.0]}, "must be a pandas DataFrame"),
        (TABLE[["x", "x"]], "more than one column named x"),
        (TABLE[:0], "the table has no rows"),
    ],
)
def test_a_table_that_will_not_do_is_refused(table, message):
    with pytest.raises(rl.DataError, match=message):
        glmm.build(table, "x ~ 1")


@pytest.fixture(scope="module")
def fit():
    return fitted("length ~ x + gear + (1|site)")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gear": "line"}, "gear has 'line', which the fit did not see. Its levels were net, pot"),
        ({"site": "new"}, "site has 'new'(.|\n)*random=False"),
        ({"x": "high"}, "x held numbers in the fit"),
        ({"x": np.nan}, "every row lacks a value of x"),
    ],
)
def test_new_rows_that_cannot_be_predicted_are_named(fit, change, message):
    with pytest.raises(rl.DataError, match=message):
        glmm.predict(fit, TABLE.head(2).assign(**change))


def test_predict_needs_the_columns_and_a_formulas_fit(fit):
    with pytest.raises(rl.DataError, match="no column named gear"):
        glmm.predict(fit, pd.DataFrame({"x": [1]}))
    with pytest.raises(rl.ModelError, match=r"from glmm\.build"):
        glmm.predict(skate.build(skate.example()).fit(), TABLE)


def test_any_text_is_a_model_or_a_clear_error():
    words = (
        "x gear site area 1 0 2.5 . + - * / : ^ | || ( ) ( ) ~ , = ` ' I( log( ns( ar1( c( %in% > !"
    )
    rng, built = np.random.default_rng(0), 0
    for _ in range(1500):
        formula = "length ~ " + " ".join(rng.choice(words.split(), rng.integers(1, 8)))
        with contextlib.suppress(rl.ModelError, rl.DataError):
            built += len(glmm.build(TABLE[["length", "x", "gear", "area"]], formula).names) > 0
    assert built > 20


def test_an_error_that_dropped_rows_may_have_caused_counts_them():
    with pytest.raises(rl.DataError, match=r"'yes' in every row(.|\n)*Dropped \d+ of 400 rows"):
        glmm.build(TABLE.assign(tag=np.where(TABLE["x"] > 0, "yes", None)), "length ~ tag")


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(area / max(area, depth))", WIDER["area"] / WIDER[["area", "depth"]].max(axis=None)),
        ("I(area - min(area, 0))", WIDER["area"]),
        ("I(size > 'small')", WIDER["size"] == "large"),
        ("I(gear != other)", WIDER["gear"].to_numpy() != WIDER["gear"].to_numpy()[::-1]),
    ],
)
def test_what_only_looks_like_a_mistake_has_rs_meaning(term, values):
    table = WIDER.assign(other=WIDER["gear"].to_numpy()[::-1])
    slope, intercept = np.polyfit(np.asarray(values, float), table["x"], 1)
    found = glmm.build(table, f"x ~ {term}").fit().estimate["coef"]
    np.testing.assert_allclose(found, [intercept, slope], 1e-6)
