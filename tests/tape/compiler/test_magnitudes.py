"""The record keeps NumPy's range and rounding, from 1e-150 to 1e150 and at whole numbers."""

import math

import mpmath
import numpy as np
import pytest

import relaplace as rl
from relaplace.tape.compiler.graph import GraphFullError, append_nodes, new_graph
from tests.helpers import dense_hessian, replay_of

N, EPS = 4, np.finfo(float).eps


def replayed(function, point, random=0):
    """A replay at `point` of a record made elsewhere. The last `random` inputs are random."""
    point = np.array(point, float)
    split, start = len(point) - random, np.linspace(0.6, 1.7, len(point))
    replay = replay_of(
        lambda fixed, u: function(np.concatenate([fixed, u])),
        start[:split],
        start[split:],
        hessian=split == 0,
    )
    replay.set_fixed(point[:split])
    replay.set_random(point[split:])
    return replay


def long_product(a):
    """Its constants alone multiply to 1e-600, and its variables alone to 1e600."""
    factor = np.sign(a) * 1e20 + 1.0
    for k in range(1, 31):
        a = a * factor / (k * 1e20) * k
    return a


# Each step of a program is a function of two vectors and a constant. The kinds of step differ in
# how they pass errors on. A product has its powers of a and b, and its number of roundings.
SUMS = ["a + b", "a - b", "a + c", "c - a", "-a"]
TOTALS = ["np.sum(a) + np.zeros(N)", "np.cumsum(a)", "np.mean(a) + np.zeros(N)", "np.roll(a, 1)"]
PRODUCTS = {
    "a * b": (1, 1, 1),
    "a / b": (1, 1, 2),
    "c * a": (1, 0, 1),
    "a / c": (1, 0, 2),
    "c / a": (1, 0, 2),
    "a**2": (2, 0, 1),
    "a ** np.float64(2)": (2, 0, 1),
    "np.reciprocal(a)": (1, 0, 1),
    "np.sqrt(abs(a))": (1, 0, 1),
    "long_product(a)": (1, 0, 120),
}
CHOICES = [
    "np.maximum(a, b)",
    "np.minimum(a, b)",
    "np.where(a > c, a, b)",
    "np.where(a <= b, a, b)",
]
STEPS = [
    *("np.floor(a)", "np.ceil(a)", "np.rint(a)", "np.trunc(a)", "np.sign(a)", "a // b", "a % b"),
    *("a // c", "c // a", "a % c", "1.0 * (a == b)", "1.0 * (a >= c)", "np.floor(a / b * b)"),
    *("np.floor(np.prod(a)) + np.zeros(N)", "np.sign(a / c * c - a)", "np.sign((a + c) - c - a)"),
]
TEXTS = [*SUMS * 3, *TOTALS, *PRODUCTS, *PRODUCTS, *CHOICES, *STEPS]
CODE = {text: eval(f"lambda a, b, c: {text}") for text in TEXTS}


def error_of(text, a, b, da, db, z):
    """A bound on the error of z, given those of a and b. Infinity means that nothing is claimed.

    A sum of values with no error must be NumPy's own, and so must every step.
    """
    b, db = (b, db) if "b" in text.replace("abs", "") else (np.ones(N), np.zeros(N))
    if text in SUMS:
        error = da + db + EPS * abs(z) * (da + db > 0)
    elif text in TOTALS:
        error = np.full(N, da.sum() + N * EPS * abs(a).sum())
    elif text in PRODUCTS:
        a_power, b_power, roundings = PRODUCTS[text]
        share = a_power * da / np.where(da, abs(a), 1) + b_power * db / np.where(db, abs(b), 1)
        error = np.where(share < 0.01, abs(z) * (share + roundings * EPS), np.inf)
        error[(z == 0) & (a != 0) & (b != 0)] = np.inf
    elif text in CHOICES:
        error = np.maximum(da, db)
    else:
        # Where NumPy has overflowed, the record may do better.
        unclaimed = np.isinf(da + db).any() if "prod" in text else np.isinf(da + db)
        error = np.where(unclaimed, np.inf, np.zeros(N))
    return np.where((z == 0) | ((abs(z) > 1e-280) & (abs(z) < 1e280)), error, np.inf)


def numbers(rng, size, decades):
    if not decades:
        return rng.choice([1, 2, 3, 5, 7, 10, 49, 98, 107, 1000, 1e16, -1, -3, -49], size)
    return rng.choice([-1, 1], size) * 10 ** rng.uniform(-decades, decades, size)


def run(program, x):
    values = list(x.reshape(3, N))
    for text, i, j, c in program:
        values.append(CODE[text](values[-1 - i % len(values)], values[-1 - j % len(values)], c))
    return values


def compare_random_program(seed, decades):
    """Returns the number of elements for which something was claimed."""
    rng = np.random.default_rng(seed)
    x, length = numbers(rng, 3 * N, decades), rng.integers(2, 10)
    picks = rng.geometric(0.6, length) - 1, rng.integers(0, 99, length)
    program = list(
        zip(rng.choice(TEXTS, length), *picks, numbers(rng, length, decades), strict=True)
    )
    with np.errstate(all="ignore"):
        values, errors = run(program, x), [np.zeros(N)] * 3
        for text, i, j, _ in program:
            k = len(errors)
            i, j = k - 1 - i % k, k - 1 - j % k
            errors.append(error_of(text, values[i], values[j], errors[i], errors[j], values[k]))
    found = replayed(lambda x: run(program, x)[-1], x, random=seed % 3 * N).outputs()
    claimed = np.isfinite(errors[-1])
    agree = abs(found[claimed] - values[-1][claimed]) <= 4 * errors[-1][claimed]
    assert agree.all(), (seed, program, x, found, values[-1], errors[-1])
    return claimed.sum()


@pytest.mark.parametrize("decades", [0, 1, 20, 150])
def test_random_programs_agree_with_numpy_as_closely_as_their_conditioning_allows(decades):
    claimed = sum(compare_random_program(seed, decades) for seed in range(500))
    assert claimed > 0.6 * 500 * N


@pytest.mark.parametrize("random", [0, 1])
@pytest.mark.parametrize(
    ("text", "point"),
    [
        ("49 // a + 2 * (a // 49) + 4 * (a // b) + a % 49 + 49 % a", (49, 49)),
        ("a // b + a % b", (1, 0.1)),
        ("a % b", (1e22, 7)),
        (
            "np.floor(a / 49) + 2 * np.floor(a / b) + 4 * (a / b == 1) + np.sign(a / b - 1)",
            (49, 49),
        ),
        ("np.floor(a * 0.1 * 3 * b) + np.ceil(0.1 * (0.7 * (a * b)))", (10, 10)),
        ("np.floor(np.log10([a, b, a * a, 1 / a]))", (1000, 1e15)),
        ("np.ceil(np.log2([a, b, 1 / a]))", (2.0**29, 2.0**-1000)),
        ("[np.log2(a), np.log10(a), np.log2(b), np.log10(b)]", (0, np.inf)),
        ("np.floor(np.exp2([a, b]))", (3, 50)),
        ("[np.round(a, -2), np.round(b, -5), np.round(a / 1000, 1) == 0.3]", (250, 250_000)),
        ("np.ceil(np.linspace(a, b, 11))", (0, 10)),
        ("np.log(np.exp(a)) == a", (1e-20, 0)),
        ("(0.1 * a) ** 3 == 0.1**3 * b", (10, 1000)),
        ("np.floor((a + 1e16) - 1e16)", (1, 0)),
        ("(a - 1e16) + 1", (1e16, 0)),
        ("1e-20 + (a - b)", (1, 1)),
        ("(a - b) + 1e-20 * a", (1, 1)),
        ("(a - 1e16) + (b - 1)", (1e16, 2)),
        ("0.3 * (a - b) + 1e-20", (1e16, 1e16)),
        ("np.log(1 - np.tanh(a) + 1e-20)", (50, 0)),
        ("np.log(1 - np.sum(a * np.full(64, 1 / 64)) + 1e-20)", (1, 0)),
        ("np.sum((a + np.zeros(50)) - (1e16 + np.zeros(50))) + b", (1e16, 0.5)),
        ("np.isnan(a - a)", (np.inf, 0)),
        ("np.heaviside(a * b - a, 0.5)", (np.inf, 1)),
        ("[a / b, 2.0**-1050 / b, a / 2.0**-1070]", (2.0**-1060, 2.0**-1065)),
        ("a * 2.0**600 * 2.0**600", (2.0**-1000, 0)),
        ("(a * 2.0**-600) * (b * 2.0**-600)", (2.0**600, 2.0**601)),
        ("(2.0**600 * a) ** 2 + (2.0**-400 * b) ** 3", (2.0**-600, 2.0**400)),
        ("np.prod([a, b, a, b])", (2.0**600, 2.0**-600)),
    ],
)
def test_the_record_gives_the_very_number_that_numpy_gives(text, point, random):
    function = eval(f"lambda a, b: np.ravel({text})")
    with np.errstate(all="ignore"):
        expected = function(*np.array(point, float))
    np.testing.assert_array_equal(
        replayed(lambda x: function(*x), point, random).outputs(), expected
    )


def test_frozen_values_fold_as_numpy_would():
    def nll(p, _):
        return (p.a / 49 - 1) * 1e20 + (49 // p.a) + p.b**2

    assert rl.Model(nll, {"a": 49.0, "b": 0.0}, frozen=["a"]).objective([0.0]) == 1.0


def series(x, a, terms, last):
    """Of the incomplete gamma function."""
    term = total = 1.0
    for k in range(1, terms):
        term = term * x / (a + k)
        total = total + term
    return term if last else total


def ratio(x, a):
    """Its divisor is near 1e200, whose square is out of range."""
    return math.prod(x + k for k in range(95)) / math.prod(a + k for k in range(95))


LONG_PRODUCTS = {
    "series": (lambda x, a: a * series(x, 8.0, 400, False), (150.0, 1.0)),
    "last term": (lambda x, a: a * series(x, 8.0, 400, True), (150.0, 1.0)),
    "traced divisors": (lambda x, a: series(x, a, 400, True), (150.0, 8.0)),
    "growing constants": (lambda x, a: math.prod([x, 1e3, a, 1e5] * 100), (1e-3, 1.01e-5)),
    "data": (lambda x, a: math.prod(x * c * a for c in np.geomspace(1e-9, 1e-7, 90)), (1e4, 1e4)),
    "large units": (lambda x, a: (1e-120 * x) ** 3 * (a * 1e140) ** 2, (3e120, 2e-140)),
}


@pytest.mark.parametrize("name", LONG_PRODUCTS)
def test_long_products_have_mpmaths_derivatives(name):
    function, point = LONG_PRODUCTS[name]
    with mpmath.workdps(40):

        def exact(*orders):
            """In units of the point itself, so that mpmath's steps suit it."""
            scaled = mpmath.diff(lambda s, t: function(s * point[0], t * point[1]), (1, 1), orders)
            return float(scaled / mpmath.fprod(map(mpmath.power, point, orders)))

        value, gradient = exact(0, 0), [exact(1, 0), exact(0, 1)]
        hessian = [[exact(2, 0), exact(1, 1)], [exact(1, 1), exact(0, 2)]]
    for random in range(3):
        replay = replayed(lambda x: function(*x), point, random)
        np.testing.assert_allclose(replay.outputs(), value, rtol=1e-12)
        in_random = replay.pull(outputs=np.ones(1))
        np.testing.assert_allclose(np.append(replay.pull_fixed(), in_random), gradient, rtol=1e-12)
    np.testing.assert_allclose(replay.gradient(), gradient, rtol=1e-12)
    np.testing.assert_allclose(dense_hessian(replay), hessian, rtol=1e-11, atol=1e-25 * value)


@pytest.mark.parametrize("random", range(3))
def test_a_quotient_of_two_huge_products_keeps_its_slopes(random):
    x, a, k = 90.0, 88.0, np.arange(95)
    gradient = ratio(x, a) * np.array([np.sum(1 / (x + k)), -np.sum(1 / (a + k))])
    replay = replayed(lambda x: ratio(*x), (x, a), random)
    in_random = replay.pull(outputs=np.ones(1))
    np.testing.assert_allclose(np.append(replay.pull_fixed(), in_random), gradient, rtol=1e-13)
    along = replay.push(np.ones(2 - random), np.ones(random))
    np.testing.assert_allclose(along, gradient.sum(), rtol=1e-11)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    "text",
    [
        "(y - (X @ b + u[g])) / sd",
        "(y - X @ b - u[g]) / sd",
        "(y - b[0] - u[g] - b[1] * X[:, 1] - b[2] * X[:, 2] - b[3] * X[:, 3]) / sd",
        "(y - b[0]) / sd - u[g] / sd",
    ],
)
def test_raw_units_are_as_free_of_noise_as_in_numpy(text, unit):
    """The mean is a million sds. Each result is held to extended arithmetic, beside NumPy's own."""
    rng = np.random.default_rng(0)
    g, design = (
        np.repeat(np.arange(6), 10),
        np.column_stack([np.ones(60), rng.normal(size=(60, 3))]),
    )
    sd, y = 0.7 * unit, unit * (1e6 + rng.normal(size=60))
    residuals = eval(f"lambda b, u, y, X, g, sd: {text}")

    def results(x, number=float):
        cast = np.vectorize(number, otypes=[object if number is not float else float])
        z = residuals(cast(x[:4]), cast(x[4:]), cast(y), cast(design), g, number(sd))
        return np.append(np.sum(z**2), -2 * z.reshape(6, 10).sum(axis=1) / sd)

    replay = replay_of(
        lambda b, u: np.sum(residuals(b, u, y, design, g, sd) ** 2), np.zeros(4), np.zeros(6)
    )
    ours, numpys = [], []
    for x in unit * (rng.normal(size=(12, 10)) + 1e6 * np.eye(10)[0]):
        replay.set_fixed(x[:4])
        replay.set_random(x[4:])
        with mpmath.workdps(40):
            exact = results(x, mpmath.mpf)
            ours.append(np.append(replay.outputs(), replay.gradient()) - exact)
            numpys.append(results(x) - exact)
    for part in (0, slice(1, None)):
        noise = [np.std(np.array(each, float)[:, part]) for each in (ours, numpys)]
        assert noise[0] < 3 * noise[1]


def test_a_long_total_still_gathers_its_like_terms():
    """A loop's hundred copies of log(sd) and of a constant become one term each."""

    def nll(theta, u):
        return sum(0.5 * u[k] ** 2 + (np.log(theta[0]) + 0.9) for k in range(100))

    program = replay_of(nll, [1.0], np.zeros(100)).program
    assert np.diff(program.code.start).max() == 102


def test_a_graph_with_no_room_for_more_nodes_says_so():
    with pytest.raises(GraphFullError):
        append_nodes(new_graph(1, 1, 4), np.zeros(5, np.uint8))
