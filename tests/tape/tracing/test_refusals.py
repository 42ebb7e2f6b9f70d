"""Each misuse of a traced array says what is wrong, and a tape that cannot grow says so."""

import numpy as np
import pytest
from scipy import sparse

import relaplace as rl
from relaplace.support import memory
from relaplace.tape.compiler import differentiate, graph, unit
from relaplace.tape.tracing import trace
from tests.helpers import replay_of

EYE = sparse.eye_array(3, format="csr")


def record(text):
    function = eval(f"lambda v, _: {text}")
    return replay_of(function, [1.0, 2.0, 3.0], [], hessian=False)


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("np.einsum(v, [0])", rl.ModelError, "einsum without a string"),
        ("np.linalg.inv(v)", rl.ModelError, "needs a square matrix"),
        ("np.linalg.solve(np.diag(v), v[:2])", rl.ModelError, r"shapes \(3, 3\) and \(2,\)"),
        ("np.linalg.norm(np.diag(v), 2)", rl.ModelError, "norm with ord=2"),
        ("EYE @ (v * np.ones((2, 3, 3)))", rl.ModelError, "stack of matrices"),
        ("np.diff(v > 0)", rl.ModelError, "diff of a mask"),
        ("np.asarray(v[0] * EYE)", rl.ModelError, "this use of a sparse matrix"),
        ("np.zeros_like(v, np.float32)", rl.ModelError, "dtype float32"),
        ("np.fill_diagonal(np.eye(3), v)", rl.ModelError, "np.zeros_like"),
        ("v.view(int)", rl.ModelError, "a view as another type"),
        ("v & (v > 0)", rl.ModelError, "put comparisons in brackets"),
        ("np.interp(0.5, [0, 1], v)", ValueError, "of one length"),
        ("v @ v[:2]", ValueError, "matmul: shapes"),
        ("np.tensordot(v, v[:2], 1)", ValueError, "differ in length"),
        ("np.average(v, weights=[1, 2])", ValueError, "weights of shape"),
        ("np.bincount([0, 1], v)", ValueError, "bincount has"),
        ("v[0] * EYE + sparse.eye_array(2)", ValueError, "are added"),
        ("len(v[0])", TypeError, "of a scalar"),
        ("iter(v[0])", TypeError, "over a scalar"),
        ("v[0].fill(1.0)", TypeError, "item assignment"),
        ("np.roll(v, 1, axis=0.5)", TypeError, "iterable|integer"),
    ],
)
def test_a_misuse_is_named(text, error, words):
    with pytest.raises(error, match=words):
        record(text)


def test_an_external_function_lets_a_model_error_out_as_it_is():
    def plain_only(x):
        if not isinstance(x, np.ndarray):
            raise rl.ModelError("its own words")
        return x

    with pytest.raises(rl.ModelError, match=r"^its own words$"):
        replay_of(lambda v, _: rl.external(plain_only)(v), [1.0, 2.0], [], hessian=False)


def test_a_trace_refuses_to_outgrow_its_ids(monkeypatch):
    monkeypatch.setattr(memory, "limit", lambda: 2.0**60)
    with pytest.raises(rl.ModelError, match="that a tape holds"):
        trace.Trace(np.ones(1), np.empty(0)).reserve(2**31)


def test_derivatives_that_outgrow_the_memory_are_refused(monkeypatch):
    def many_small_sums(_, u):
        return sum(np.exp(np.exp(part).sum()) for part in u.reshape(-1, 100))

    monkeypatch.setattr(memory, "limit", lambda: 1e6)
    with pytest.raises(rl.ModelError, match="its derivatives need over"):
        replay_of(many_small_sums, [], np.zeros(10_000))


@pytest.mark.parametrize(("terms", "edges"), [(2, 1000), (1000, 3)])
def test_a_kernel_stops_at_the_end_of_its_arrays(monkeypatch, terms, edges):
    def short_graph(n_fixed, n_random, _):
        return graph.new_graph(n_fixed, n_random, terms)

    def short_edges(*given):
        return differentiate.differentiate(*given[:-1], edges)

    monkeypatch.setattr(unit, "new_graph", short_graph)
    monkeypatch.setattr(unit, "differentiate", short_edges)
    monkeypatch.setattr(memory, "limit", lambda: 1e6)
    with pytest.raises(rl.ModelError, match="its derivatives need over"):
        replay_of(lambda _, u: np.exp(np.exp(u).sum()), [], np.zeros(5))
