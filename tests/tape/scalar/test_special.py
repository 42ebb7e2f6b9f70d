"""Each special function against mpmath, at seeded points over its whole range."""

import itertools
import subprocess
import sys

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from relaplace.tape.numpy_api.special_functions import family, log_beta_tail, log_gamma_tail
from relaplace.tape.numpy_api.ufuncs import operation
from relaplace.tape.scalar import deferred
from relaplace.tape.scalar.operations import CODES
from tests import exact
from tests.exact import assert_within, beta_tails, gamma_tails, sensitivity, spread
from tests.helpers import assert_matches_mpmath, replay_of, taped_derivatives

POINTS = 40


def positive(low, high):
    return lambda rng: spread(rng, low, high, POINTS) ** rng.choice([1, 0.1, 0.02], POINTS)


def real(low, high):
    return lambda rng: rng.choice([-1, 1], POINTS) * positive(low, high)(rng)


def share(rng):
    return special.expit(np.minimum(real(-10, 2.8)(rng), 36))


def table(name, *indices):
    return lambda *x: operation(name, *indices, *x)


def scipy(name, *indices):
    """Looked up when it is called, since a recording replaces those that are not ufuncs."""
    return lambda *x: getattr(special, name)(*indices, *x)


def mills(x):
    return mp.npdf(x) / mp.ncdf(x)


def ndtri(p):
    return mp.findroot(lambda z: mp.log(mp.ncdf(z) / p), float(special.ndtri(float(p))))


def stirling_error(x):
    return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


def log_expit(x):
    return -mp.log1p(mp.exp(-x))


SHAPE, ANY, WIDE = positive(-8, 9), real(-100, 2.8), positive(-100, 100)
# name: the function, the same in mpmath, and how each argument is drawn
FUNCTIONS = {
    "gamma": (special.gamma, mp.gamma, real(-100, 2.2)),
    "gammaln": (special.gammaln, mp.loggamma, WIDE),
    "loggamma": (special.loggamma, mp.loggamma, WIDE),
    "digamma": (special.digamma, mp.digamma, real(-100, 12)),
    **{
        f"polygamma {n}": (
            scipy("polygamma", n),
            lambda x, n=n: mp.polygamma(n, x),
            positive(-50, 50),
        )
        for n in (1, 2, 4)
    },
    "beta": (special.beta, mp.beta, SHAPE, SHAPE),
    "betaln": (special.betaln, exact.log_beta, SHAPE, SHAPE),
    "gammainc": (special.gammainc, lambda a, x: mp.exp(gamma_tails(a, x)[0]), SHAPE, SHAPE),
    "gammaincc": (special.gammaincc, lambda a, x: mp.exp(gamma_tails(a, x)[1]), SHAPE, SHAPE),
    "betainc": (
        special.betainc,
        lambda a, b, x: mp.exp(beta_tails(a, b, x / (1 - x))[0]),
        SHAPE,
        SHAPE,
        share,
    ),
    "betaincc": (
        special.betaincc,
        lambda a, b, x: mp.exp(beta_tails(a, b, x / (1 - x))[1]),
        SHAPE,
        SHAPE,
        share,
    ),
    "erf": (special.erf, mp.erf, ANY),
    "erfc": (special.erfc, mp.erfc, ANY),
    "erfinv": (special.erfinv, mp.erfinv, lambda rng: np.tanh(real(-100, 1.2)(rng))),
    "ndtr": (special.ndtr, mp.ncdf, ANY),
    "log_ndtr": (special.log_ndtr, lambda x: exact.normal_tails(x)[0], real(-20, 9)),
    "ndtri": (special.ndtri, ndtri, share),
    "expit": (special.expit, lambda x: mp.exp(log_expit(x)), ANY),
    "logit": (special.logit, lambda p: mp.log(p / (1 - p)), share),
    "log_expit": (special.log_expit, log_expit, real(-20, 9)),
    "exprel": (special.exprel, lambda x: mp.expm1(x) / x, ANY),
    "xlogy": (special.xlogy, lambda x, y: x * mp.log(y), ANY, WIDE),
    "xlog1py": (special.xlog1py, lambda x, y: x * mp.log1p(y), ANY, WIDE),
    "logaddexp": (np.logaddexp, lambda x, y: x - log_expit(x - y), ANY, ANY),
    "logsumexp": (
        lambda *x: special.logsumexp(np.stack(x), axis=0),
        lambda x, y: x - log_expit(x - y),
        ANY,
        ANY,
    ),
    "softmax": (
        lambda *x: special.softmax(np.stack(x), axis=0)[0],
        lambda x, y: mp.exp(log_expit(x - y)),
        ANY,
        ANY,
    ),
    "log_softmax": (
        lambda *x: special.log_softmax(np.stack(x), axis=0)[0],
        lambda x, y: log_expit(x - y),
        ANY,
        ANY,
    ),
    "scaled_log1p": (
        table("scaled_log1p"),
        lambda x, y: x * mp.log1p(y / x),
        positive(-200, 200),
        positive(-200, 200),
    ),
    "log1p_gap": (table("log1p_gap"), lambda x: mp.log1p(x) - x / (1 + x), positive(-30, 100)),
    "expm1_gap": (table("expm1_gap"), lambda x: mp.expm1(x) - x, real(-30, 2.8)),
    "log_ratio": (
        table("log_ratio"),
        lambda x, y: mp.log(x / y),
        positive(-300, 300),
        positive(-300, 300),
    ),
    "ratio_gap": (table("ratio_gap"), lambda x, y: x / y - 1 - mp.log(x / y), WIDE, WIDE),
    "log1mexp": (table("log1mexp"), exact.log1mexp, lambda rng: -positive(-200, 3)(rng)),
    "stirling_error": (table("stirling_error", 0.0), stirling_error, positive(-100, 25)),
    "mills": (table("mills"), mills, real(-20, 9)),
    "mills_excess": (table("mills_excess"), lambda x: x + mills(x), real(-20, 9)),
}
# These are logs that only ever enter a sum, so their error is counted against 1.
ABSOLUTE = {"betaln", "stirling_error", "logsumexp", "log_softmax"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_special_function_holds_over_its_range(name):
    function, same, *draws = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    points = [draw(rng) for draw in draws]
    with mp.workdps(90):
        expected = np.array(
            [same(*map(mp.mpf, point)) for point in zip(*points, strict=True)], float
        )

    def taped(*x):
        return replay_of(
            lambda _, u: function(*np.split(u, len(x))), [], np.ravel(x), hessian=False
        ).outputs()

    scale = abs(expected) + sensitivity(taped, points) + (name in ABSOLUTE)
    assert_within(taped(*points), expected, scale, 40, points)


@pytest.mark.parametrize(
    ("function", "point"),
    [
        *itertools.product(
            [special.gammainc, special.gammaincc],
            [(2, 0), (2, np.inf), (0, 1), (np.inf, 1), (-1, 1), (1, -1), (np.nan, 1)],
        ),
        *itertools.product(
            [special.betainc, special.betaincc],
            [(2, 3, 0), (2, 3, 1), (2, 3, 1.5), (-1, 3, 0.5), (-1, -3, 0.5), (2, 3, np.nan)],
        ),
    ],
)
def test_an_incomplete_function_agrees_with_scipy_at_its_edges(function, point):
    replay = replay_of(lambda theta, _: function(*theta), point, [], hessian=False)
    np.testing.assert_equal(replay.outputs()[0], function(*point))


@pytest.mark.parametrize(
    "point",
    [
        (1e-8, 3.0, 15.0),
        (3.0, 1e-8, -15.0),
        (0.2, 1e9, 0.5),
        (2.0, 3.0, 0.4),
        (1e9, 4.0, -12.0),
        (600.0, 9e3, -0.02),
        (1e9, 3e9, -2e-4),
    ],
)
def test_the_incomplete_beta_is_right_to_third_order_in_each_regime(point):
    """The derivatives are in the logs of the shapes, and in units of the sd."""
    a, b, t = point
    sd = min(np.sqrt(1 / a + 1 / b), 1.0)

    def same(x, y, w):
        return beta_tails(a * mp.exp(x), b * mp.exp(y), mp.exp(t + sd * w + x - y) * a / b)[0]

    found = taped_derivatives(
        lambda x, y, w: family("log_f_tail", a * np.exp(x), b * np.exp(y), t + sd * w), [0, 0, 0]
    )
    with mp.workdps(105):
        step, size = mp.mpf(1e-10), abs(found[()])
        for key in [(), (0,), (1,), (2,), (0, 1), (2, 2), (0, 1, 2), (1, 1, 1), (0, 2, 2)]:
            total = 0
            for signs in itertools.product([-1, 1], repeat=len(key)):
                moves = [
                    sum(s for s, k in zip(signs, key, strict=True) if k == i) for i in range(3)
                ]
                total += int(np.prod(signs)) * same(*(step * move for move in moves))
            assert found[key] == pytest.approx(
                float(total / (2 * step) ** len(key)), rel=1e-10, abs=1e-12 * size
            ), key


def test_the_incomplete_gamma_holds_at_the_mode_of_a_huge_shape():
    """There it is ½ + 1 / (3 √(2π a)), to a part in a."""
    found = taped_derivatives(special.gammainc, [1e15, 1e15])
    assert found[()] == pytest.approx(0.5 + 1 / (3 * np.sqrt(2e15 * np.pi)), abs=1e-14)
    assert found[(1,)] == pytest.approx(1 / np.sqrt(2e15 * np.pi), rel=1e-12)


def test_the_tweedie_deviance_is_smooth_up_to_a_power_of_two():
    def same(u, power):
        return sum(
            r * u * u * mp.hyp1f1(1, 3, r * v) / 2 for r, v in ((2 - power, u), (power - 1, -u))
        )

    for point in [0.7, 2.0], [-9.0, 1.4]:
        assert_matches_mpmath(lambda *x: family("tweedie_deviance", *x), same, point, digits=20)


def test_a_sweep_loads_an_operation_that_no_recording_has():
    """As when a record comes out of a pickle, in a new process."""
    program = (
        "import math; from relaplace.tape.scalar.operations import NAMES;"
        "from relaplace.tape.numpy_api.ufuncs import operation;"
        f"print(operation(NAMES[{CODES['log_f_tail']}], 1.0, math.inf, 0.0))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, check=True
    ).stdout
    assert float(printed) == pytest.approx(np.log(1 - np.exp(-1)), rel=1e-14)


def test_an_operation_that_fails_to_load_in_a_sweep_is_nan_and_is_reported_once(monkeypatch):
    reported, code = [], len(deferred._table) - 1  # which no kernel is registered for
    monkeypatch.setitem(CODES, "missing", code)
    monkeypatch.setattr(deferred, "_failed", set())
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    assert np.isnan(operation("missing", np.ones(3))).all()
    assert [each.exc_type for each in reported] == [KeyError]


def test_tails_hold_on_round_numbers():
    """Random points never meet the places where a method changes, and these do."""
    a, b, x = np.meshgrid(*[np.arange(1, 49) / 4] * 3)
    for upper, gamma, beta in (
        (False, special.gammainc, special.betainc),
        (True, special.gammaincc, special.betaincc),
    ):
        for y in (x, x + 0.9, x * (1 + 1e-9)):
            np.testing.assert_allclose(
                np.exp(log_gamma_tail(a[0], y[0], upper)), gamma(a[0], y[0]), 1e-12
            )
        for y in (x / 12.5, (a + 1) / (a + b + 2)):
            np.testing.assert_allclose(np.exp(log_beta_tail(a, b, y, upper)), beta(a, b, y), 1e-12)
