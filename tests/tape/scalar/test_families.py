"""Bessel functions, quantiles and Lambert's W on the tape, over their ranges."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special

import relaplace as rl
from tests.helpers import assert_matches_mpmath, replay_of


def taped(function, *arguments):
    """With the last argument traced, and recorded at another point."""
    *data, x = np.broadcast_arrays(*arguments)
    replay = replay_of(lambda own, _: function(*data, own), np.full(len(x), 0.5), [], hessian=False)
    return replay.at(x).outputs()


def logs(seed, low, high, n=3000):
    return 10 ** np.random.default_rng(seed).uniform(low, high, n)


@pytest.mark.parametrize("name", ["jv", "jve", "yv", "yve", "iv", "ive", "kv", "kve", "jn"])
def test_a_bessel_function_is_scipys(name):
    order, x = logs(0, -2, 1.7) * np.resize([1, -1, 0], 3000), logs(1, -3, 2.7)
    function = getattr(special, name)
    size = (
        np.hypot(special.jv(order, x), special.yv(order, x)) * (x > abs(order)) * (name[0] in "jy")
    )
    assert (
        abs(taped(function, order, x) - function(order, x))
        <= 2e-12 * (abs(function(order, x)) + size)
    ).all()


@pytest.mark.parametrize(
    "name", ["j0", "j1", "y0", "y1", "i0", "i1", "i0e", "i1e", "k0", "k1", "k0e", "k1e"]
)
def test_one_of_a_fixed_order_is_scipys(name):
    function, x = getattr(special, name), logs(2, -6, 2.5)
    np.testing.assert_allclose(taped(function, x), function(x), 1e-12, 1e-14 * (name[0] in "jy"))


def test_those_of_a_whole_order_are_scipys():
    order, x = np.arange(3000) % 7, logs(3, -2, 2)
    for function in (special.kn, special.yn):
        np.testing.assert_allclose(taped(function, order, x), function(order, x), 1e-11, 1e-14)


def test_scaled_forms_hold_at_the_extremes():
    order, x = logs(4, -3, 2, 60), logs(5, -30, 15, 60)
    exact = np.array([float(mp.besselk(v, y) * mp.exp(y)) for v, y in zip(order, x, strict=True)])
    np.testing.assert_allclose(taped(special.kve, order, x), exact, 1e-12)
    far = np.array([1e8, 1e10, 1e14])
    np.testing.assert_allclose(
        taped(special.ive, 2.5, far), (1 - 3 / far) / np.sqrt(2 * np.pi * far), 1e-13
    )
    np.testing.assert_equal(taped(special.kv, 1.5, [0, np.inf, -1]), [np.inf, 0, np.nan])


def test_a_matern_correlation_is_right_to_third_order_in_its_smoothness():
    def exact(nu, d):
        return 2 ** (1 - nu) / mp.gamma(nu) * d**nu * mp.besselk(nu, d)

    def found(nu, d):
        return 2 ** (1 - nu) / special.gamma(nu) * d**nu * special.kv(nu, d)

    for point in ([0.5, 0.05], [2.2, 3.0]):
        assert_matches_mpmath(found, exact, point, rtol=1e-8, digits=20)


def test_i0_is_smooth_at_zero():
    assert_matches_mpmath(special.i0, lambda x: mp.besseli(0, x), [0.0], atol=1e-30)


@pytest.mark.parametrize("upper", [False, True])
def test_quantiles_undo_the_tails(upper):
    a, b, p = logs(6, -2, 6), logs(7, -2, 6), logs(8, -40, -1e-3) ** np.resize([1, 0.02], 3000)
    inverse = special.gammainccinv if upper else special.gammaincinv
    usual = inverse(a, p) > 1e-280
    np.testing.assert_allclose(taped(inverse, a, p)[usual], inverse(a, p)[usual], 1e-9)
    np.testing.assert_equal(taped(inverse, 2.0, [0, 1, 1.1]), inverse(2.0, [0, 1, 1.1]))
    x, tail = (
        taped(special.betainccinv if upper else special.betaincinv, a, b, p),
        special.betaincc if upper else special.betainc,
    )
    ends = np.sort([tail(a, b, np.clip(x * (1 + side * 1e-9), 0, 1)) for side in (-1, 1)], axis=0)
    assert ((ends[0] <= p) & (p <= ends[1]) | (x < 1e-280)).all()


def test_a_normal_is_given_a_gamma_margin_far_into_its_upper_tail():
    def exact(a, z):
        def misfit(x):
            return mp.log(mp.gammainc(a, x, mp.inf, regularized=True) / mp.ncdf(-z))

        return mp.findroot(
            misfit, special.gammainccinv(float(a), special.ndtr(-float(z))) + mp.mpf(0)
        )

    for z in (-2.0, 9.0):
        assert_matches_mpmath(
            lambda a, z: special.gammaincinv(a, special.ndtr(z)),
            exact,
            [1.7, z],
            rtol=1e-7,
            digits=20,
        )


@pytest.mark.parametrize("branch", [0, -1])
def test_lamberts_function_is_mpmaths(branch):
    x = np.concatenate([logs(9, -12, -0.44, 150) - np.exp(-1), -logs(10, -300, -0.44, 150)])
    x = x if branch else np.append(x, logs(11, -300, 300, 150))
    exact = np.array([float(mp.lambertw(each, branch).real) for each in x])
    found = taped(lambda own: special.lambertw(own, branch).real, x)
    assert (abs(found / exact - 1) < 1e-13).all()
    np.testing.assert_equal(
        taped(lambda x: special.lambertw(x, branch), [-1.0, 0.0]), [np.nan, branch and -np.inf]
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a: special.iv(a, 2.0), "only kv and kve"),
        (lambda a: special.lambertw(a, 1), "Only 0 and -1"),
    ],
)
def test_what_has_no_derivative_is_refused(function, message):
    with pytest.raises(rl.ModelError, match=message):
        rl.Model(lambda p, _: function(p.a), {"a": 1.0})
