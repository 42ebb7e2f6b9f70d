"""Templates, swept a tile at a time, against autograd and against the same terms spelled out."""

import sys

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special

import relaplace as rl
from relaplace import dist
from relaplace.tape.compiler import runs
from relaplace.tape.compiler.templates import repeats, totals
from relaplace.tape.runtime import tiled
from relaplace.tape.tracing import trace
from tests.helpers import dense_hessian, replay_of

N, GROUPS = 203, 7
RNG = np.random.default_rng(0)
GROUP, OTHER = RNG.integers(GROUPS, size=(2, N))
DATA, DUMMY, X = RNG.standard_normal(N), RNG.integers(2, size=N) * 1.0, RNG.standard_normal((N, 30))
SPARSE = sparse.random_array((N, N), density=0.02, rng=RNG, format="csr")
LEAVES = [
    lambda t, u: u,
    lambda t, u: u[::-1],
    lambda t, u: u[GROUP],
    lambda t, u: u[OTHER],
    lambda t, u: u[3] + 0 * DATA,
    lambda t, u: t[GROUP] * DUMMY,
    lambda t, u: np.exp(0.1 * t[0]) * DATA,
    lambda t, u: X @ t / 5,
    lambda t, u: X[:, :3] @ u[:3],
    lambda t, u: np.cumsum(np.sin(u[:GROUPS]) * t[1])[GROUP],
    lambda t, u: (2 * u[:GROUPS])[OTHER] * DUMMY,
    lambda t, u: np.concatenate([[0.5], u[1:]]),
    lambda t, u: SPARSE @ u,
    lambda t, u: np.stack([u, u * DATA, t[GROUP]], axis=1).sum(axis=1),
]
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: a / (1.5 + b * b),
    lambda a, b: np.exp(0.3 * np.tanh(a)) - b,
    lambda a, b: np.log1p(a**2),
    lambda a, b: special.gammaln(2 + np.cos(a + b)),
    lambda a, b: (1.2 + np.sin(a)) ** np.tanh(b),
    lambda a, b: np.logaddexp(a, b),
    lambda a, b: np.where(a > 0.123, np.sqrt(a) * b, b - a),
    lambda a, b: np.where(DUMMY > 0, a, np.sin(b)),
    lambda a, b: np.floor(a / 0.3) * b,
    lambda a, b: np.roll(a, 1) - b,
    lambda a, b: a - a + 0.0 * b,
]
TOTALS = [
    lambda x, t: np.sin(x).sum(),
    lambda x, t: np.sin(x) @ DATA - np.cos(x[0]),
    lambda x, t: np.sum(np.sin(x) ** 2) / (2 + t[0] ** 2) + t[1] * np.mean(x),
    lambda x, t: sum(np.cos(each) for each in x),
    lambda x, t: sum(np.cos(row).sum() * t[k] for k, row in enumerate(x.reshape(29, 7))),
    lambda x, t: np.sin(x).sum() + np.cos(np.sin(x).sum() / N),
]


@pytest.fixture(autouse=True, scope="module")
def small_templates():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("relaplace.tape.compiler.program.SHORT", 0)
        patch.setattr(repeats, "LEAST_WORK", 0)
        patch.setattr(totals, "FEWEST", 48)
        yield


def everything(function, seed):
    """Every sweep's result, at a point other than the recorded one."""
    rng = np.random.default_rng(seed)
    replay = replay_of(function, rng.standard_normal(30), rng.standard_normal(N))
    replay.at(rng.standard_normal(30 + N))
    fixed, random, program = rng.standard_normal(30), rng.standard_normal(N), replay.program
    found = [replay.outputs(), replay.gradient(), dense_hessian(replay)]
    found += [replay.push(fixed, random, gradient=each) for each in (False, True)]
    weights = random[program.rows] * random[program.columns]
    found += [replay.pull(np.ones(1), hessian=weights), replay.pull(gradient=random)]
    return [*found, replay.pull_fixed(), program.uses_fixed()], program


def assert_as_if_spelled_out(function, seed=0):
    ours, program = everything(function, seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(totals, "FEWEST", np.inf)
        patch.setattr(trace, "LONG", np.inf)
        expected, plain = everything(function, seed)
    assert plain.tiles is None
    for a, b in zip(ours[:-1], expected[:-1], strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-11 * (1 + np.abs(b).max()))
    assert (ours[-1] >= expected[-1]).all()
    return program, plain


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from(LEAVES), min_size=2, max_size=4),
    st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 9), st.integers(0, 9)), max_size=5),
    st.sampled_from(TOTALS),
    st.booleans(),
    st.booleans(),
)
def test_generated_programs_give_what_they_do_spelled_out(leaves, steps, total, blocks, threads):
    def function(theta, u):
        values = [leaf(theta, u) for leaf in leaves]
        for step, i, j in steps:
            values.append(step(values[-1 - i % len(values)], values[-1 - j % len(values)]))
        return total(values[-1] + 0.3 * values[-2], theta)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trace, "LONG", 100 if blocks else 2000)
        patch.setattr(tiled, "_SHARED", -np.inf if threads else np.inf)
        assert_as_if_spelled_out(function)


@pytest.mark.parametrize("step", STEPS)
def test_runs_of_a_long_code_give_what_its_nodes_do_one_by_one(step, monkeypatch):
    def function(theta, u):
        state = np.exp(0.1 * u) / (2 + theta[0] ** 2)
        for k in range(3):
            state = step(state * theta[k], 1 / (3 + u * u)) - 0.5 * u
        return np.sin(state).sum() + np.exp(np.exp(np.tanh(u)) * u).sum()

    monkeypatch.setattr(totals, "FEWEST", np.inf)
    expected = everything(function, 0)[0]
    monkeypatch.setattr(runs, "LONG_CODE", 0)
    monkeypatch.setattr(runs, "_FAIR", 0)
    found, program = everything(function, 0)
    assert len(program.runs) > 2
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)


def counts(theta, u):
    eta = anp.dot(X, theta) / 5 + u[GROUP] + u[OTHER] * DATA
    return anp.sum(anp.exp(eta) - DUMMY * eta) + anp.sum((u[1:] - anp.tanh(u[:-1])) ** 2)


def test_templates_agree_with_autograd_to_third_order():
    rng = np.random.default_rng(1)
    theta, u, d = rng.standard_normal(30), rng.standard_normal(N), rng.standard_normal(N)
    replay = replay_of(counts, theta, u)
    rows, columns = replay.program.rows, replay.program.columns
    assert replay.program.tiles

    def bend(x):
        return anp.dot(autograd.hessian_vector_product(lambda u: counts(x[:30], u))(x[30:], d), d)

    np.testing.assert_allclose(replay.outputs(), counts(theta, u), rtol=1e-14)
    np.testing.assert_allclose(
        dense_hessian(replay), autograd.hessian(counts, 1)(theta, u), atol=1e-11
    )
    in_random = replay.pull(hessian=d[rows] * d[columns] * np.where(rows == columns, 1, 2))
    third = autograd.grad(bend)(np.append(theta, u))
    np.testing.assert_allclose(np.append(replay.pull_fixed(), in_random), third, atol=1e-10)


def series(n, as_loop):
    y = np.random.default_rng(0).standard_normal(n)

    def nll(p, _):
        def step(t, before):
            state = rl.latent(p.u[t], dist.Normal(p.a * np.sin(p.u[before]), np.exp(p.log_sd)))
            return state + rl.observe("y", y[t], dist.Normal(p.u[t], 0.5))

        return sum(step(t, t - 1) for t in range(1, n)) if as_loop else step(np.s_[1:], np.s_[:-1])

    return rl.Model(nll, {"a": 0.3, "log_sd": 0.0, "u": y}, random=["u"])


def test_a_program_is_no_longer_for_more_rows_or_for_a_loop():
    short, long, loop = (
        series(*x)._compiled.joint.program for x in ((500, 0), (50_000, 0), (500, 1))
    )
    assert len(long.code.coef) == len(short.code.coef) < 20
    assert len(long.tiles.code.coef) == len(short.tiles.code.coef) < 100
    assert len(loop.code.coef) + len(loop.tiles.code.coef) < 600
    assert series(500, True).objective([0.5, -0.2]) == pytest.approx(
        series(500, False).objective([0.5, -0.2]), abs=1e-10
    )


def test_a_recursion_is_left_as_it_is():
    def function(theta, u):
        total, state = 0.0, theta[0]
        for shock in u:
            state = 0.5 * np.tanh(state) + shock
            total += state**2
        return total

    assert assert_as_if_spelled_out(function)[0].tiles is None


def test_a_long_chain_of_steps_needs_no_deep_stack():
    def function(theta, u):
        for _ in range(140):
            u = np.sin(u) + theta[0]
        return u.sum()

    def deep(frames):
        return deep(frames - 1) if frames else everything(function, 0)[1]

    assert deep(sys.getrecursionlimit() - 300).tiles


def test_an_infinite_slope_in_a_leaf_loses_to_a_zero_in_the_data():
    def function(theta, u):
        roots = np.sqrt(theta[:GROUPS] - theta[0] + np.arange(GROUPS) * 9)
        return np.exp(
            roots[GROUP] * (GROUP > 0) * 0.1 + u * np.sqrt(abs(theta[1] - theta[1]))
        ).sum()

    assert assert_as_if_spelled_out(function)[0].tiles


def test_arrays_in_a_loop_share_one_template():
    def function(theta, u):
        return sum(np.exp(theta[k] * u[GROUP] + k * DATA / 30).sum() for k in range(1, 30))

    assert len(assert_as_if_spelled_out(function)[0].tiles.code.op) < 30


@pytest.mark.parametrize("shape", [(100, 70), (60, 45), (2100, 50)])
def test_sums_along_rows_are_opened(shape):
    places = np.random.default_rng(0).integers(N, size=shape)

    def function(theta, u):
        return -dist.AR1(np.tanh(theta[0])).logpdf(np.sin(u[places])).sum()

    assert len(assert_as_if_spelled_out(function)[0].code.coef) < places.size


def test_a_zero_in_the_data_leaves_no_entry_in_the_hessian():
    def function(_, u):
        return np.exp(u[GROUP] + (GROUP == 0) * DATA * u[-1] + 0 * DATA * u[-2]).sum()

    program, plain = assert_as_if_spelled_out(function)
    assert program.tiles
    assert {*zip(program.rows, program.columns, strict=True)} == {
        *zip(plain.rows, plain.columns, strict=True)
    }
    np.testing.assert_array_equal(program.gradient.scale != 0, plain.gradient.scale != 0)


@pytest.mark.parametrize(("inner", "is_constant"), [(lambda u: u, True), (np.sin, False)])
def test_a_constant_hessian_is_known_through_a_leaf(inner, is_constant):
    def function(theta, u):
        return ((DATA - (theta[0] * inner(u[:GROUPS]))[GROUP]) ** 2 / np.exp(theta[GROUP])).sum()

    program = assert_as_if_spelled_out(function)[0]
    assert program.tiles and program.has_constant_hessian == is_constant


@pytest.mark.parametrize("size", [1e-100, 1e-40, 1e40, 1e100])
def test_extreme_divisors_keep_their_slopes(size):
    def function(theta, u):
        return np.sin(size * DATA * u / (size * np.exp(theta[GROUP] + 0.1 * u[OTHER]))).sum()

    assert assert_as_if_spelled_out(function)[0].tiles


def test_a_nan_in_a_long_array_is_traced_to_its_line_and_element():
    x = np.ones((3000, 2))
    x[2345, 1] = -4.0

    def nll(p, _):
        return np.log(p.a * x + 1).sum()

    with pytest.raises(
        rl.ModelError, match=r"np.log\(p.a \* x \+ 1\)  element \[2345,1\]: log of -3"
    ):
        rl.Model(nll, {"a": 1.0})


def test_an_infinite_constant_in_a_branch_not_taken_spoils_nothing():
    def objective(theta, u):
        return np.where(u > 9, -np.inf, np.sin(theta[0] * u)).sum()

    u = np.linspace(0, 1, 9000)
    replay = replay_of(objective, [2.0], u)
    assert replay.program.tiles and replay.outputs()[0] == pytest.approx(np.sin(2 * u).sum())
    np.testing.assert_allclose(replay.pull(outputs=np.ones(1)), 2 * np.cos(2 * u))
    assert replay.push(np.ones(1), 0.0)[0] == pytest.approx(u @ np.cos(2 * u))


def test_rows_that_read_too_many_random_effects_are_left_to_the_rest():
    x = np.random.default_rng(0).normal(size=(2500, 45)) / 10

    def nll(p, _):
        line = sum(x[:, k] * p.u[k] for k in range(45))
        return ((line - p.a) ** 2).sum() / 2 + p.u @ p.u / 2

    model = rl.Model(nll, {"a": 1, "u": np.zeros(45)}, random=["u"])
    precision, sums = x.T @ x + np.eye(45), x.sum(axis=0)
    exact = 2500 - sums @ np.linalg.solve(precision, sums) + np.linalg.slogdet(precision)[1]
    assert model.objective([1.0]) == pytest.approx((exact - 45 * np.log(2 * np.pi)) / 2, rel=1e-12)
