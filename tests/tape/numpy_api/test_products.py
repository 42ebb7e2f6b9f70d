"""Dense products of what is free of random effects, which a replay gives to BLAS."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest

import relaplace as rl
from relaplace.tape.compiler import runs
from relaplace.tape.scalar.operations import INNER
from tests.helpers import replay_of

K, STEPS = 40, 30
GRID, Y = np.linspace(-2, 2, K), np.random.default_rng(0).standard_normal(STEPS)
PRODUCTS = {
    "vector, matrix": lambda state, moves: state @ moves,
    "matrix, vector": lambda state, moves: moves @ state,
    "some of the results": lambda state, moves: (state @ moves)[np.arange(K) // 3 * 2],
    "two small matrices": lambda state, moves: anp.ravel(
        anp.stack([state, state**2]) @ moves[:, :20]
    ),
    "with constants": lambda state, moves: (moves * (GRID > -1.0)) @ (state * (GRID < 1.5)),
}


def filtered(theta, product):
    moves = anp.exp(-((GRID - theta[0] * GRID[:, None]) ** 2) * theta[1])
    state, total = anp.exp(-theta[2] * GRID**2), 0.0
    for y in Y:
        state = product(state, moves) * anp.exp(-((y - theta[2] * GRID) ** 2))
        state, total = state / anp.sum(state), total - anp.log(anp.sum(state))
    return total


@pytest.mark.parametrize("long_code", [0, np.inf])
@pytest.mark.parametrize("name", PRODUCTS)
def test_a_filter_agrees_with_autograd_and_holds_its_matrix_once(name, long_code, monkeypatch):
    monkeypatch.setattr(runs, "LONG_CODE", long_code)
    theta, direction = np.array([0.7, 1.3, 0.4]), np.array([1.0, -2.0, 0.5])
    replay = replay_of(lambda t, _: filtered(t, PRODUCTS[name]), np.ones(3), []).at(theta)
    value, gradient = autograd.value_and_grad(filtered)(theta, PRODUCTS[name])
    assert INNER in replay.program.code.op
    assert name == "with constants" or replay.program.terms < STEPS * K * K
    replay.pull(np.ones(1))
    np.testing.assert_allclose(
        [*replay.outputs(), *replay.pull_fixed()], [value, *gradient], rtol=1e-11
    )
    np.testing.assert_allclose(replay.push(direction, 0.0), gradient @ direction, rtol=1e-11)


@pytest.mark.parametrize("long_code", [0, np.inf])
@pytest.mark.parametrize(("steps", "turns"), [(250, 1), (250, 100), (30, 1000)])
def test_what_a_filter_owes_its_matrices_is_all_paid(steps, turns, long_code, monkeypatch):
    """Two matrices take turns, each for so many steps. The second is made from the first."""

    def function(theta, _=None):
        first = anp.exp(-((GRID - theta[0] * GRID[:, None]) ** 2))
        matrices, state = [first, first ** theta[1]], anp.exp(-theta[2] * GRID**2)
        total = 0.0
        for t in range(steps):
            state = (state @ matrices[t // turns % 2]) * (1.5 + np.sin(t * GRID))
            state, total = state / anp.sum(state), total + anp.log(anp.sum(state))
        return total

    monkeypatch.setattr(runs, "LONG_CODE", long_code)
    replay = replay_of(function, np.ones(3), [])
    for theta in np.array([[0.7, 1.3, 0.4], [0.2, 0.5, 2.0]]):
        replay.at(theta).pull(np.ones(1))
        np.testing.assert_allclose(replay.pull_fixed(), autograd.grad(function)(theta), 1e-10)


def test_a_tall_product_that_two_threads_share_gives_least_squares():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60_001, 9))
    y = x @ np.arange(9.0) + rng.standard_normal(len(x))

    def nll(p, _):
        return rl.observe("y", y, rl.dist.Normal(x @ p.beta, 1.0))

    fit = rl.Model(nll, {"beta": np.zeros(9)}).fit()
    np.testing.assert_allclose(fit.estimate["beta"], np.linalg.lstsq(x, y)[0], atol=1e-10)
    np.testing.assert_allclose(fit.se["beta"] ** 2, np.diag(np.linalg.inv(x.T @ x)), 1e-7)


def test_zero_wins_over_an_infinite_slope_through_a_product():
    def function(theta, _):
        moves = np.triu(np.exp(theta[0] * GRID - GRID[:, None]))
        state = theta[1] * (GRID > 0)
        return np.sqrt(state @ moves).sum()

    def by_hand(theta):
        moves = anp.triu(anp.exp(theta[0] * GRID - GRID[:, None]))
        return anp.sum(anp.sqrt(anp.dot(theta[1] * (GRID > 0), moves)[GRID > 0]))

    replay, expected = (
        replay_of(function, [0.5, 2.0], []),
        autograd.grad(by_hand)(np.array([0.5, 2.0])),
    )
    assert INNER in replay.program.code.op
    replay.pull(np.ones(1))
    np.testing.assert_allclose(replay.pull_fixed(), expected, rtol=1e-12)
    np.testing.assert_allclose(replay.push(np.ones(2), 0.0), expected.sum(), rtol=1e-12)


def test_a_matrix_that_is_mostly_constants_is_left_as_its_terms():
    def nll(p, _):
        constant = (np.zeros_like(p.a, shape=(K, K)) + np.eye(K)) @ np.ones_like(p.a, shape=K)
        assert constant[0] > 0
        return ((np.diag(np.exp(p.a) * np.ones(K - 1), -1) @ p.b - 1) ** 2).sum() + p.a**2

    with pytest.warns(rl.ConvergenceWarning, match=rf"never uses b\[{K - 1}\]"):
        rl.Model(nll, {"a": 0.0, "b": np.ones(K)}).fit()


def test_a_nan_is_traced_through_a_product():
    def nll(p, _):
        moves = np.log(
            p.a + GRID - GRID[:, None] + 2.9 * (np.arange(K) != 7)[:, None] + 3 * (GRID > -2)
        )
        return ((p.a * GRID) @ moves)[0]

    with pytest.raises(rl.ModelError, match=r"element \[7,0\]: log of -"):
        rl.Model(nll, {"a": 0.5})


def test_the_range_of_a_report_is_known_through_a_product():
    def nll(p, _):
        rl.report(later=np.exp(p.a * GRID) @ np.exp(p.a * np.outer(GRID, GRID)))
        return p.a**2

    assert (rl.Model(nll, {"a": 0.0}).fit().summary("report", scale="auto")["lower"] > 0).all()
