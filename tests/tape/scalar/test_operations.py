"""Every operation of the table, and the edges that break other tools, to third order."""

import functools

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from relaplace.tape.numpy_api.ufuncs import operation
from relaplace.tape.scalar.operations import FAMILIES, OPERATIONS
from tests.helpers import assert_matches_mpmath, replay_of, taped_derivatives


def mills(x):
    return mp.npdf(x) / mp.ncdf(x)


def stirling_error(x):
    return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


def f_quantile(a, b, w):
    def misfit(t):
        return mp.log(mp.betainc(a, b, 0, 1 / (1 + b / a / mp.exp(t)), regularized=True)) - w

    start = special.logit(special.betaincinv(float(a), float(b), np.exp(float(w))))
    return mp.findroot(misfit, start - mp.log(a / b) + mp.mpf(0))


def com_sums(rate, nu):
    """log Z, and the log of the mean."""
    terms = [mp.exp(rate * k - nu * mp.log(mp.factorial(k))) for k in range(90)]
    return mp.log(mp.fsum(terms)), mp.log(mp.fdot(terms, range(90)) / mp.fsum(terms))


def com_rate(log_mean, nu):
    return mp.findroot(lambda rate: com_sums(rate, nu)[1] - log_mean, (2, 2.1))


def constant(value):
    return lambda *_: mp.mpf(value)


# name: the function in mpmath, and the points to try
EXACT = {
    "exp": (mp.exp, [-3.0], [40.0]),
    "log": (mp.log, [1e-9], [7.0]),
    "log2": (lambda x: mp.log(x, 2), [7.0]),
    "log10": (mp.log10, [7.0]),
    "reciprocal": (lambda x: 1 / x, [-0.3]),
    "divide": (lambda x, y: x / y, [2.0, -0.3]),
    "sqrt": (mp.sqrt, [2.5]),
    "cbrt": (mp.cbrt, [2.5]),
    "power": (mp.power, [1.7, -2.3], [0.4, 2.0]),
    "expm1": (mp.expm1, [1e-12], [-50.0]),
    "log1p": (mp.log1p, [1e-12], [3.0]),
    **{name: (getattr(mp, name), [0.4], [-2.0]) for name in ("sin", "cos", "tan", "sinh", "cosh")},
    "tanh": (mp.tanh, [0.4], [-25.0]),
    **{
        f"arc{name}": (getattr(mp, f"a{name}"), [0.4])
        for name in ("sin", "cos", "tan", "sinh", "tanh")
    },
    "arccosh": (mp.acosh, [1.4]),
    "arctan2": (mp.atan2, [0.4, -1.1]),
    "hypot": (mp.hypot, [0.4, -1.1]),
    "absolute": (abs, [-0.4]),
    "maximum": (max, [0.4, 1.0], [0.4, -1.0]),
    "sign": (constant(-1), [-0.4]),
    "floor": (constant(-2), [-1.4]),
    "floor_divide": (constant(-3), [-1.4, 0.6]),
    "remainder": (lambda x, y: x + 3 * y, [-1.4, 0.6]),
    "rint": (constant(-1), [-1.4]),
    "less": (constant(0), [1.0, 1.0]),
    "less_equal": (constant(1), [1.0, 1.0]),
    "equal": (constant(0), [1.0, 2.0]),
    "nonnegative": (constant(0), [0.0]),
    "held": (constant(0.25), [0.25]),
    "offset": (lambda x: x - 0.25, [0.25]),
    "expit": (lambda x: 1 / (1 + mp.exp(-x)), [0.4], [45.0], [-45.0]),
    "logit": (lambda x: mp.log(x / (1 - x)), [0.3]),
    "softplus": (lambda x: mp.log1p(mp.exp(x)), [0.4], [45.0], [-45.0]),
    "logaddexp": (lambda x, y: mp.log(mp.exp(x) + mp.exp(y)), [0.4, 1.0], [-900.0, -930.0]),
    "scaled_log1p": (lambda x, y: x * mp.log1p(y / x), [2.0, 3.0], [1e12, 3.0]),
    "log1p_gap": (lambda x: mp.log1p(x) - x / (1 + x), [1e-7], [3.0]),
    "gamma": (mp.gamma, [3.3], [-0.6]),
    "gammaln": (mp.loggamma, [0.01], [3.3], [1e9]),
    "polygamma": (lambda x: mp.polygamma(1, x), [0.3], [40.0]),
    "stirling_error": (stirling_error, [0.3], [30.0], [1e10]),
    "expm1_gap": (lambda x: mp.expm1(x) - x, [1e-9], [0.24], [-30.0]),
    "log_ratio": (lambda x, y: mp.log(x / y), [3.0, 3.0 + 1e-12], [1e-9, 7.0]),
    "ratio_gap": (
        lambda x, y: x / y - 1 - mp.log(x / y),
        [3.0, 3.0 + 1e-9],
        [1e-9, 7.0],
        [50.0, 2.0],
    ),
    "log1mexp": (lambda x: mp.log(-mp.expm1(x)), [-1e-9], [-45.0]),
    "erf": (mp.erf, [0.4]),
    "erfc": (mp.erfc, [9.0]),
    "erfinv": (mp.erfinv, [0.4]),
    "ndtr": (mp.ncdf, [0.4], [-20.0]),
    "ndtri": (lambda p: mp.sqrt(2) * mp.erfinv(2 * p - 1), [0.03]),
    "log_ndtr": (lambda x: mp.log(mp.ncdf(x)), [0.4], [-60.0], [6.0]),
    "ndtri_exp": (lambda w: mp.sqrt(2) * mp.erfinv(2 * mp.exp(w) - 1), [-3.0], [-1e-9]),
    "jv": (lambda x: mp.besselj(2.3, x), [0.4], [30.0]),
    "yv": (lambda x: mp.bessely(2.3, x), [0.4], [30.0]),
    "iv": (lambda x: mp.besseli(2.3, x), [0.4], [30.0]),
    "ive": (lambda x: mp.besseli(2.3, x) / mp.exp(x), [0.4], [30.0]),
    "kve": (lambda v, x: mp.besselk(v, x) * mp.exp(x), [-1.3, 0.02], [7.4, 30.0]),
    "lambertw": (mp.lambertw, [-0.3], [0.0], [1e5]),
    "f_quantile": (f_quantile, [2.5, 4.0, -0.2], [0.7, 1.5, -4.0]),
    "com_cumulant": (lambda rate, nu: com_sums(rate, nu)[0], [0.9, 0.6], [4.0, 3.0]),
    "com_rate": (com_rate, [1.2, 1.6]),
    "mills": (mills, [0.4], [-7.0]),
    "mills_excess": (lambda x: x + mills(x), [0.4], [-7.0]),
}
INDEXED = {
    "polygamma": lambda x: operation("polygamma", 1.0, x),
    "stirling_error": lambda x: operation("stirling_error", 0.0, x),
    **{name: functools.partial(operation, name, 2.3) for name in ("jv", "yv", "iv", "ive")},
    "lambertw": lambda x: operation("lambertw", x, 0.0),
    "com_cumulant": functools.partial(operation, "com_cumulant", 0.0),
}
# `test_special` has those that are written in jets, whose partials have rows of their own.
IN_JETS = tuple(name + "_" * (name in EXACT) for name in FAMILIES)


@pytest.mark.parametrize("name", [name for name in OPERATIONS if not name.startswith(IN_JETS)])
def test_an_operation_is_right_to_third_order(name):
    exact, *points = EXACT[name]
    function = INDEXED.get(name, lambda *x: operation(name, *x))
    for point in points:
        assert_matches_mpmath(
            function, exact, point, atol=1e-40, digits=60 if OPERATIONS[name].value else 20
        )


@pytest.mark.parametrize(
    ("function", "exact", "point"),
    [
        (special.betaln, lambda a, b: mp.log(mp.beta(a, b)), [0.3, 1e9]),
        (special.exprel, lambda x: mp.expm1(x) / x, [1e-5]),
        (special.gammainc, lambda a, x: mp.gammainc(a, 0, x, regularized=True), [3.0, 1.5]),
        (special.gammaincc, lambda a, x: mp.gammainc(a, x, mp.inf, regularized=True), [2.3, 30.0]),
        (
            special.betainc,
            lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True),
            [2.5, 4.0, 0.7],
        ),
    ],
)
def test_a_composite_function_is_right_to_third_order(function, exact, point):
    assert_matches_mpmath(function, exact, point, rtol=1e-7, atol=1e-22, digits=30)


def test_zero_to_a_power_has_zero_derivatives():
    assert not any(taped_derivatives(lambda a: 0.0**a, [1.5]).values())
    found = taped_derivatives(lambda a: (np.array([0.0, 2.0]) ** a).sum(), [1.5])
    np.testing.assert_allclose(list(found.values()), 2**1.5 * np.log(2) ** np.arange(4))


@pytest.mark.parametrize("power", [0, 1, 2, 2.0, 3, 4, np.array(2.0), np.array([2])])
def test_a_whole_power_is_smooth_at_zero(power):
    whole = int(np.sum(power))
    assert_matches_mpmath(lambda x: np.sum(x**power), lambda x: x**whole, [0.0], atol=1e-30)


@pytest.mark.parametrize(
    "spoiler", [np.log, np.sqrt, lambda x: 1 / (x + 2), lambda x: np.exp(-1e3 * x)]
)
def test_the_branch_not_taken_spoils_nothing(spoiler):
    def function(x, y):
        return np.where(x > 0, y * spoiler(x) ** 2, np.sin(x * y)) ** 2

    assert_matches_mpmath(function, lambda x, y: mp.sin(x * y) ** 2, [-2.0, 0.7])


def test_zero_over_zero_is_nan_on_the_tape_as_in_numpy():
    replay = replay_of(
        lambda theta, u: np.sin(u[0]) / u[0] + np.expm1(theta[0]) / theta[0], [1.0], [1.0]
    )
    replay.set_random(np.zeros(1))
    assert np.isnan(replay.outputs()[0])
    replay.set_fixed(np.zeros(1))
    replay.set_random(np.ones(1))
    assert np.isnan(replay.outputs()[0])
