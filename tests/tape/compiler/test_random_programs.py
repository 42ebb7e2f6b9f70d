"""Generated programs: the tape and the Laplace gradient against autograd."""

import autograd
import autograd.numpy as anp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import relaplace as rl
from tests.helpers import dense_hessian, replay_of

N = 4
MATRIX = np.random.default_rng(0).standard_normal((N, N)) * (np.arange(N * N).reshape(N, N) % 3 > 0)
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - 0.5 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1.5 + b * b),
    lambda a, b: a * a - b,
    lambda a, b: anp.exp(0.3 * anp.tanh(a)),
    lambda a, b: anp.log(1 + a**2),
    lambda a, b: anp.sin(a) * 2.0,
    lambda a, b: anp.sqrt(2 + anp.cos(a + b)),
    lambda a, b: (1.2 + anp.sin(a)) ** anp.tanh(b),
    lambda a, b: anp.logaddexp(a, b),
    lambda a, b: anp.arctan2(a, 2 + anp.sin(b)),
    lambda a, b: anp.where(a > 0.123, a * b, b - a),
    lambda a, b: anp.where(np.arange(N) % 2 == 0, a, b),
    lambda a, b: a[::-1] + b[np.array([0, 0, 3, 1])],
    lambda a, b: anp.cumsum(a) / 2,
    lambda a, b: anp.sum(a) * b / 4,
    lambda a, b: anp.dot(MATRIX, a) / 2,
    lambda a, b: anp.concatenate([a[1:], b[:1]]),
    lambda a, b: a - a + 0.0 * b,
]
programs = st.lists(
    st.tuples(st.sampled_from(STEPS), st.integers(0, 99), st.integers(0, 99)),
    min_size=1,
    max_size=9,
)
seeds = st.integers(0, 2**32 - 1)


def run(program, theta, u):
    values = [theta, u, theta * u]
    for step, i, j in program:
        values.append(step(values[-1 - i % len(values)], values[-1 - j % len(values)]))
    return anp.sum(anp.sin(values[-1] + 0.3 * values[-2]))


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(programs, seeds)
def test_derivatives_agree_with_autograd_away_from_the_recorded_point(program, seed):
    def f(theta, u):
        return run(program, theta, u)

    recorded_theta, recorded_u, theta, u, d = np.random.default_rng(seed).standard_normal((5, N))
    replay = replay_of(f, recorded_theta, recorded_u)
    replay.set_fixed(theta)
    replay.set_random(u)

    def g(x):
        return f(x[:N], x[N:]) + 1e-300 * anp.sum(x**4)  # so that autograd never finds it constant

    x, close = np.append(theta, u), {"rtol": 1e-9, "atol": 1e-10}
    gradient, hessian = autograd.grad(g)(x), autograd.hessian(g)(x)
    np.testing.assert_allclose(replay.outputs(), g(x), **close)
    np.testing.assert_allclose(replay.gradient(), gradient[N:], **close)
    np.testing.assert_allclose(dense_hessian(replay), hessian[N:, N:], **close)
    np.testing.assert_allclose(replay.push(d, 0.0, gradient=True), hessian[N:, :N] @ d, **close)

    rows, columns, along = replay.program.rows, replay.program.columns, np.append(0 * d, d)
    third = autograd.grad(lambda x: anp.dot(autograd.hessian_vector_product(g)(x, along), along))(x)
    in_random = replay.pull(hessian=d[rows] * d[columns] * np.where(rows == columns, 1, 2))
    np.testing.assert_allclose(np.append(replay.pull_fixed(), in_random), third, **close)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(programs, seeds)
def test_the_marginal_and_its_gradient_agree_with_autograd(program, seed):
    def f(theta, u):
        return 0.05 * run(program, theta, u) + anp.sum(
            2 * (u - 0.3 * theta) ** 2 + 0.1 * anp.exp(u)
        )

    theta = 0.7 * np.random.default_rng(seed).standard_normal(N)
    slope, curvature = autograd.grad(f, 1), autograd.hessian(f, 1)
    found = minimize(lambda u: f(theta, u), np.zeros(N), jac=lambda u: slope(theta, u), tol=1e-12)
    mode, start = found.x, {"theta": theta, "u": found.x + 1e-6}
    if np.abs(found.jac).max() > 1e-6:
        return  # the mode is at one of the jumps that `where` makes

    def marginal(theta):
        """A Newton step from the mode carries the mode's own dependence on θ."""
        u = mode
        for _ in range(2):
            u = u - anp.dot(np.linalg.inv(fixed_curvature), slope(theta, u))
        return f(theta, u) + 0.5 * anp.linalg.slogdet(curvature(theta, u) / (2 * np.pi))[1]

    fixed_curvature = curvature(theta, mode)
    model = rl.Model(lambda p, _: f(p.theta, p.u), start, random=["u"])
    value, gradient = autograd.value_and_grad(marginal)(theta)
    np.testing.assert_allclose(model.objective(theta), value, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(model.gradient(theta), gradient, rtol=1e-8, atol=1e-9)
