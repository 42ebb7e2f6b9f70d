"""`rl.root`, against closed forms, SciPy and mpmath."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, special

import relaplace as rl
from relaplace import dist
from tests.helpers import assert_matches_mpmath, central_differences, replay_of


def baranov(f, m, n):
    return f / (f + m) * -np.expm1(-f - m) * n


def test_a_root_is_right_to_third_order():
    def exact(m, n, catch):
        return mp.findroot(lambda f: f / (f + m) * -mp.expm1(-f - m) * n - catch, 0.3)

    def solved(m, n, catch):
        return rl.root(lambda f: baranov(f, m, n) - catch, 0.1)

    assert_matches_mpmath(solved, exact, [0.2, 900.0, 310.0], digits=40)


def test_a_system_is_right_to_third_order():
    def equations(x, y, a, b):
        return [x * x + a * y - 3, x * y * y * y - b]

    def solved(a, b):
        x, y = rl.root(lambda z: np.stack(equations(*z, a, b)), np.array([1.5, 0.5]))
        return x * np.exp(y)

    def exact(a, b):
        x, y = mp.findroot(lambda x, y: equations(x, y, a, b), (1.5, 0.5))
        return x * mp.exp(y)

    assert_matches_mpmath(solved, exact, [0.7, 0.4], digits=40)


def test_one_root_may_stand_within_another():
    def solved(a):
        return rl.root(lambda x: x + rl.root(lambda y: y * np.exp(y) - x, 1.0) - a, 1.0)

    assert_matches_mpmath(solved, lambda a: mp.findroot(lambda x: x + mp.lambertw(x) - a, 1), [2.5])


@pytest.mark.parametrize(
    ("f", "x0", "bracket", "expected"),
    [
        (lambda x: np.exp(x) - 2, 500.0, None, np.log(2)),
        (lambda x: np.exp(x) - 2, -800.0, None, np.log(2)),
        (lambda x: np.exp(x) - 1, 3.0, None, 0.0),
        (lambda x: np.log(x) + 50, 1.0, None, np.exp(-50)),
        (lambda x: np.log(x) - 3, -1.0, None, np.exp(3)),
        (lambda x: np.arctan(x - 1e4), 0.0, None, 1e4),
        (lambda x: x * x - 2, 0.0, (None, 0.0), -np.sqrt(2)),
        (lambda x: x * x - 2, 0.0, None, np.sqrt(2)),
        (lambda x: x**3 - 2 * x + 2, 0.0, None, -1.7692923542386314),  # where Newton's steps cycle
        (lambda x: x**3, 1.0, None, 0.0),
        (lambda x: np.cbrt(x - 1), 3.0, None, 1.0),
        (lambda x: 1e-200 * (x - 1e150), 0.0, None, 1e150),
        (lambda x: 1 / x - 3, 2.0, None, 1 / 3),
        (lambda x: np.sin(x), 99.0, (2.0, 4.0), np.pi),
        (lambda x: np.tan(x) - 1, 1.7, (0.0, 3.0), np.pi / 4),
        (lambda f: baranov(f, 0.2, 100.0), 0.5, (0, np.inf), 0.0),
        (lambda x: special.gammainc(30, x) - 0.3, 0.0, (0, None), special.gammaincinv(30, 0.3)),
    ],
)
def test_a_hard_root_is_found(f, x0, bracket, expected):
    assert rl.root(f, x0, bracket=bracket) == pytest.approx(
        expected, rel=1e-13, abs=1e-15 * (not expected)
    )


def test_the_catch_equation_is_solved_in_any_units():
    rng = np.random.default_rng(0)
    f, m, n = np.exp(rng.uniform([-15, -4, -10], [1.5, 0.5, 25], (3000, 3))).T
    for start in (0.0, 0.2, 5.0):
        found = rl.root(lambda x: baranov(x, m, n) - baranov(f, m, n), start, bracket=(0, None))
        np.testing.assert_allclose(found, f, rtol=1e-11)


def test_systems_and_single_equations_are_told_apart():
    targets = np.random.default_rng(1).uniform(1, 2, (40, 3))

    def f(x):
        return (
            np.stack([x[:, 0] + x[:, 1] ** 3, x[:, 1] - np.sin(x[:, 0]) / 2, np.exp(x[:, 2])], 1)
            - targets
        )

    np.testing.assert_allclose(f(rl.root(f, np.zeros((40, 3)))), 0, atol=1e-14)


def test_elements_that_are_worked_out_differently_get_their_own_steps():
    kind, group = np.arange(9) % 3, np.array([0, 0, 1, 2, 2, 2, 3, 4, 5, 6, 7, 8])

    def f(x):
        sums = np.bincount(group, np.exp(x[group] * np.linspace(1, 2, 12)))
        return np.select([kind == 0, kind == 1], [sums, x**3], x ** (1.0 + np.arange(9) % 2)) - 5

    np.testing.assert_allclose(f(rl.root(f, np.ones(9))), 0, atol=1e-13)


@pytest.mark.parametrize("n", [30, 6000])
def test_the_hessian_is_as_sparse_as_the_equations(n):
    def objective(solve):
        return lambda theta, u: (np.sin(solve(np.exp(u) * theta[0])) * u).sum()

    def solve(y):
        return rl.root(lambda x: x * np.exp(x) - y, 0.0)

    point = [1.3], np.random.default_rng(0).normal(size=n)
    found, exact = (replay_of(objective(x), *point) for x in (solve, _w))
    assert len(found.program.rows) == n
    for replay in (found, exact):
        replay.at(np.append(0.8, point[1] + 0.3))
    np.testing.assert_allclose(found.gradient(), exact.gradient(), 1e-11, 1e-13)
    np.testing.assert_allclose(*(x.pull(hessian=np.ones(n)) for x in (found, exact)), 1e-10, 1e-12)
    np.testing.assert_allclose(found.pull_fixed(), exact.pull_fixed(), 1e-10)


def _w(y):
    return special.lambertw(y).real


def stock(solve, years=25):
    """Biomass falls by a catch that is known, through an F that is solved for at each step."""
    rng = np.random.default_rng(3)
    catch, index = rng.uniform(5, 15, years), np.log(100) + np.cumsum(rng.normal(0, 0.1, years))
    index += rng.normal(0, 0.1, years)

    def nll(p, index):
        total, fs = rl.latent(p.x[0], dist.Normal(4.6, 1.0)), []
        for t in range(1, years):
            fs.append(solve(np.exp(p.x[t - 1]), catch[t]))
            total += rl.latent(p.x[t], dist.Normal(p.x[t - 1] + p.r - fs[-1], np.exp(p.log_sd[0])))
        rl.report(f=np.stack(fs))
        return total + rl.observe("index", index, dist.Normal(p.x, np.exp(p.log_sd[1])))

    return rl.Model(
        nll, {"r": 0.0, "log_sd": [0, 0], "x": np.full(years, 4.0)}, index, random=["x"]
    )


@pytest.fixture(scope="module")
def fits():
    def solved(n, catch):
        return rl.root(lambda f: n * -np.expm1(-f) - catch, 0.1)

    return stock(solved).fit(), stock(lambda n, catch: -np.log1p(-catch / n)).fit()


def test_a_fit_with_roots_is_that_of_the_closed_form(fits):
    assert fits[0].converged and fits[0].nll == pytest.approx(fits[1].nll, abs=1e-9)
    np.testing.assert_allclose(*(x.summary()[["estimate", "se"]] for x in fits), rtol=1e-5)
    assert rl.check_derivatives(fits[0].model).ok


@pytest.mark.parametrize(
    "after",
    [
        lambda fit: rl.simulate(fit, 1)["x"],
        lambda fit: rl.residuals(fit, "index", 1, method="gaussian"),
        lambda fit: rl.predict(fit, bias_correct=True).estimate["f"],
        lambda fit: rl.profile(fit, "r").interval(),
        lambda fit: pickle.loads(pickle.dumps(fit)).model.gradient([0.1, -1, -1]),
    ],
)
def test_what_follows_a_fit_is_the_same_too(fits, after):
    np.testing.assert_allclose(*map(after, fits), rtol=1e-5, atol=1e-5)


def test_a_reference_point_is_solved_from_the_estimates():
    def slope(f, m):
        return np.exp(-f - m) * f / (f + m) + -np.expm1(-f - m) * m / (f + m) ** 2 - 0.3

    def nll(p, y):
        rl.report(f=rl.root(lambda f: slope(f, np.exp(p.log_m)), 0.1, bracket=(0, 5)))
        return rl.observe("y", y, dist.Normal(p.log_m, 0.2))

    def exact(log_m):
        return optimize.brentq(slope, 0, 5, (np.exp(log_m[0]),), 1e-15)

    fit = rl.Model(nll, {"log_m": 3.0}, np.array([-1.5, -1.7])).fit()  # with no root at the start
    assert not fit.problems and fit.estimate["f"] == pytest.approx(exact([-1.6]))
    assert fit.se["f"] == pytest.approx(
        abs(central_differences(exact, [-1.6])[0]) * fit.se["log_m"]
    )


def test_no_root_at_the_start_names_the_line_and_the_element():
    def nll(p, catch):
        return rl.root(lambda f: baranov(f, 0.2, np.exp(p.log_n)) - catch, 0.1).sum()

    with pytest.raises(
        rl.ModelError, match=r"test_root.py:\d+  rl.root.*element \[2\]: .* no root"
    ):
        rl.Model(nll, {"log_n": 3.0}, np.array([5.0, 10.0, 25.0]))
    with pytest.raises(rl.ModelError, match=r"element \[1\]: the data or a constant holds NaN"):
        rl.Model(nll, {"log_n": 3.0}, np.array([5.0, np.nan, 5.0]))


def test_a_report_with_no_root_is_a_problem_that_says_where():
    def nll(p, y):
        rl.report(x=rl.root(lambda x: x * x - p.a * np.array([-1, 1]), 1.0))
        return (p.a + 1) ** 2

    with pytest.warns(
        rl.ConvergenceWarning, match=r"(?s)x\[1\] is not finite.*element \[1\]: .*no root"
    ):
        rl.Model(nll, {"a": 0.5}).fit()


def deep(level):
    return rl.root(lambda x: x - (deep(level - 1) if level else 1.0), 0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rl.root(lambda x: x * x + 1, 1.0), "does not change sign"),
        (lambda: rl.root(lambda x: np.exp(x), 1.0), "does not change sign"),
        (lambda: rl.root(lambda x: x - 5, 1.0, bracket=(0, 2)), "does not change sign"),
        (lambda: rl.root(lambda x: 1 / (x - 2), 1.0), "x = 2, but by a jump or a pole"),
        (lambda: rl.root(lambda x: np.where(x > 2, x, x - 4), 1.0), "a jump or a pole"),
        (lambda: rl.root(lambda x: np.log(-1 - x * x), 1.0), "f to be NaN"),
        (lambda: rl.root(lambda x: x, 1.0, bracket=(2, 0)), "not below its upper end"),
        (lambda: rl.root(lambda x: x, 1.0, bracket=2), "must be a pair"),
        (lambda: rl.root(lambda x: x * x.sum() - [-1, -1], np.ones(2)), "did not converge"),
        (lambda: rl.root(lambda x: x + x.mean(), np.ones(200)), "200 equations that depend"),
        (lambda: rl.root(lambda x: x.sum(), np.ones(2)), r"x has shape \(2,\) and f"),
        (lambda: rl.root(lambda x: x, np.ones(2), bracket=(np.zeros(3), 4)), "have shapes"),
        (lambda: rl.root(1.0, 1.0), "takes a function first"),
        (lambda: rl.root(lambda x: None, 1.0), "returns nothing"),
        (lambda: rl.root(lambda x: x if x > 0 else -x, 1.0), "branches"),
        (lambda: rl.root(rl.external(lambda x: x - 1), 1.0), "external function"),
        (lambda: deep(4), "Four are the most"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(rl.ModelError, match=message):
        call()


def test_a_statement_may_not_stand_within():
    def nll(p, y):
        return rl.root(lambda x: rl.observe("y", y, dist.Normal(x, 1.0)) - p.a, 2.0)

    with pytest.raises(rl.ModelError, match="cannot stand in the f of"):
        rl.Model(nll, {"a": 3.0}, 1.0)


def test_there_may_be_nothing_to_solve_or_integrate():
    def nll(p, none):
        found = rl.root(lambda x: x - p.a, none), rl.root(lambda x: x - p.a - none, 0.0)
        found += rl.quad(lambda x: x * p.a, 0, none), rl.quad(lambda x: x * p.a * none, 0, 1)
        assert [each.shape for each in found] == [(0,)] * 4
        return (p.a - 2) ** 2 + sum(found).sum()

    assert rl.Model(nll, {"a": 1}, np.zeros(0)).fit().estimate["a"] == pytest.approx(2)
