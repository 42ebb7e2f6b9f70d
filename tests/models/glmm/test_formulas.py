"""What a formula means: against least squares on columns made by hand, and R's rules."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import relaplace as rl
from relaplace_models import glmm
from tests.models.glmm.helpers import TABLE, fitted

X, DEPTH, AREA = (TABLE[name].to_numpy() for name in ("x", "depth", "area"))
POT, TRAWL = (TABLE["gear"] == name for name in ("pot", "trawl"))


def names(right, table=TABLE):
    model = glmm.build(table, f"length ~ {right}")
    return " ".join(x[5:-1] for x in model.names if x.startswith("coef"))


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("1", "(Intercept)"),
        ("x * gear", "(Intercept) x gear=pot gear=trawl x:gear=pot x:gear=trawl"),
        ("x:area + depth - 1", "depth x:area"),
        ("0 + gear + gear:x", "gear=net gear=pot gear=trawl gear=net:x gear=pot:x gear=trawl:x"),
        ("gear / x", "(Intercept) gear=pot gear=trawl gear=net:x gear=pot:x gear=trawl:x"),
        ("area + x %in% area", "(Intercept) area area:x"),
        ("(x + area + depth)^2 - x:depth", "(Intercept) x area depth x:area area:depth"),
        ("-1 + x + 1", "(Intercept) x"),
        ("I(x > 0) + splines::ns(area, 2)", "(Intercept) I(x>0)=TRUE ns(area, 2)1 ns(area, 2)2"),
        ("relevel(gear, 'pot')", "(Intercept) relevel(gear, 'pot')=net relevel(gear, 'pot')=trawl"),
    ],
)
def test_coefficients_are_named_and_ordered_as_r_orders_them(right, expected):
    assert names(right) == expected


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("I(-x^2) + I(2^-area)", [-(X**2), 2**-AREA]),
        ("I(1e-2 * depth - x / 2 ** 2)", [DEPTH / 100 - X / 4]),
        ("log(depth, 10) + np.sqrt(area)", [np.log10(DEPTH), np.sqrt(AREA)]),
        ("sin(2 * pi * area) + I(depth %% 7)", [np.sin(2 * np.pi * AREA), DEPTH % 7]),
        ("scale(depth)", [(DEPTH - DEPTH.mean()) / DEPTH.std(ddof=1)]),
        ("scale(depth, scale=FALSE)", [DEPTH - DEPTH.mean()]),
        ("I((x - mean(x)) / sd(x))", [(X - X.mean()) / X.std(ddof=1)]),
        ("I(year %in% c(2003:2005, 2009))", [TABLE["year"].isin([2003, 2004, 2005, 2009])]),
        ("poly(x, 2, raw=TRUE)", [X, X**2]),
        ("ifelse(gear == 'pot' | x > 0 & !area > 1, x, 0)", [X * (POT | (X > 0) & (AREA <= 1))]),
        ("ifelse(x > 0, 'b', 'a') + I(gear != 'net')", [X > 0, POT | TRAWL]),
        ("I(gear %in% c('pot', 'none')) + pmax(x, 0)", [POT, np.maximum(X, 0)]),
        ("factor(gear, levels=c('trawl', 'pot', 'net'))", [POT, ~(POT | TRAWL)]),
        (
            "interaction(x > 0, area > 1)",
            [(X <= 0) & (AREA > 1), (X > 0) & (AREA <= 1), (X > 0) & (AREA > 1)],
        ),
    ],
)
def test_a_transform_gives_the_least_squares_of_its_columns(term, columns):
    matrix = np.column_stack([np.ones(len(X)), *columns])
    expected = np.linalg.lstsq(matrix, TABLE["length"])[0]
    np.testing.assert_allclose(fitted(f"length ~ {term}").estimate["coef"], expected, atol=1e-5)


def test_splines_and_polynomials_predict_new_rows_as_scipy_does():
    new, order = pd.DataFrame({"depth": [5.0, 60, 133, 260]}), np.argsort(DEPTH)
    x, y = DEPTH[order], TABLE["length"].to_numpy()[order]

    def predicted(term):
        return glmm.predict(fitted(f"length ~ {term}"), new).estimate["response"]

    cubic = np.polynomial.Polynomial.fit(x, y, 3)
    np.testing.assert_allclose(predicted("poly(depth, 3)"), cubic(new["depth"]), atol=1e-5)
    knots = np.r_[[x[0]] * 4, np.quantile(x, [1 / 3, 2 / 3]), [x[-1]] * 4]
    spline = interpolate.make_lsq_spline(x, y, knots)
    np.testing.assert_allclose(predicted("bs(depth, df=5)"), spline(new["depth"]), atol=1e-4)
    cardinal = interpolate.CubicSpline(knots[3:-3], np.eye(4), bc_type="natural")
    weights, within = np.linalg.lstsq(cardinal(x), y)[0], new["depth"].clip(x[0], x[-1])
    straight = cardinal(within) @ weights + (new["depth"] - within) * (
        cardinal(within, 1) @ weights
    )
    np.testing.assert_allclose(predicted("ns(depth, df=3)"), straight, atol=1e-5)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["b", "C", "a"], "g=b g=C"),
        (["10", "9", "1"], "g=9 g=10"),
        (pd.Categorical(["x", "y", "z"], ["z", "w", "y", "x"], ordered=True), "g=y g=x"),
        (pd.array([True, False, True], "boolean"), "g=TRUE"),
    ],
)
def test_levels_are_in_a_categoricals_order_or_are_sorted(values, expected):
    table = TABLE.assign(g=pd.Series(values).take(np.arange(400) % 3).to_numpy())
    table = table.astype({"g": pd.Series(values).dtype})
    assert names("g", table) == f"(Intercept) {expected}"


def test_a_date_is_a_number_of_days_or_a_group():
    table = TABLE.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE["year"], "D"))
    by_day = fitted(
        "index ~ day + (1|day)", table=table.assign(index=table["index"] + table["year"] % 2)
    )
    slope = np.polyfit(table["year"], table["index"] + table["year"] % 2, 1)[0]
    assert by_day.estimate["coef"][1] == pytest.approx(slope, abs=1e-5)
    assert by_day.labels["day"][0][0] == "2025-06-24"
    late = fitted("index ~ I(day > '2025-06-28')", table=table)
    found = glmm.predict(late, pd.DataFrame({"day": ["2030-01-01"]})).estimate["response"]
    assert found == pytest.approx([table["index"][table["year"] > 2005].mean()], abs=1e-5)
    with pytest.raises(rl.DataError, match="must hold dates"):
        glmm.predict(late, pd.DataFrame({"day": ["1/2/2030"]}))


def test_a_dot_is_the_other_columns_and_names_are_as_the_file_spells_them(tmp_path):
    table = TABLE[["length", "x", "gear"]].set_axis(
        ["Length (cm)", "Sea Temp", "Gear.Type"], axis=1
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    fit = fitted("`Length (cm)` ~ `Sea Temp` + .", table=rl.read_table(tmp_path / "t.csv"))
    assert fit.labels["coef"][0][:2] == ["(Intercept)", "Sea Temp"]
    assert fit.nll == pytest.approx(fitted("length ~ x + gear").nll)
    assert rl.residuals(fit, "Length (cm)").shape == (400,)


def test_numbers_that_r_wrote_as_a_factor_are_one(tmp_path):
    rows = (f'"{k + 1}",{y},"{k % 3 + 1}"\n' for k, y in enumerate(TABLE["length"]))
    (tmp_path / "t.csv").write_text('"","length","Period"\n' + "".join(rows))
    table = rl.read_table(tmp_path / "t.csv")
    other = pd.DataFrame({"period": [1, 2, 3], "name": list("abc")})
    for each in table, table[5:].merge(other), pd.concat([table, table.assign(length=0.5)]):
        with pytest.warns(UserWarning, match="Period is in quotes in the file"):
            assert names("Period", each) == "(Intercept) Period=2 Period=3"
    assert names("Period", table.assign(Period=table["Period"] - 2)) == "(Intercept) Period"
    assert names("as.numeric(Period)", table) == "(Intercept) as.numeric(Period)"


def test_a_word_among_numbers_is_named():
    depth = (DEPTH // 20).astype(int).astype(str)
    with pytest.warns(UserWarning, match="depth holds numbers as text, and 'n/a'"):
        names("depth", TABLE.assign(depth=np.where(X > 2, "n/a", depth)))


def test_many_terms_do_not_exhaust_the_stack():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(700, 600))).add_prefix("v")
    assert len(names(" + ".join(table), table.assign(length=1 + table["v0"] ** 2)).split()) == 601


def test_no_text_of_a_table_or_a_formula_is_run(tmp_path):
    path = tmp_path / "touched"
    code = f"__import__('pathlib').Path({str(path)!r}).touch()"
    table = TABLE[["length"]].assign(**{code: X, "g": np.where(POT, code, "b")})
    assert len(fitted("length ~ .", table=table).estimate["coef"]) == 3
    for right in code, f"I({code})", f"{{{code}}}", "eval(g)", "np.save(g, g)", "g.map(eval)":
        with pytest.raises(rl.ModelError, match=r"cannot call|cannot be read"):
            glmm.build(table.assign(eval=1), f"length ~ {right}")
    assert not path.exists()
