"""A mistake in a model gets an error with its line and a way out."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import relaplace as rl
from relaplace import dist

START = {"a": 1.0, "v": np.array([1.0, 2.0, 3.0]), "u": np.ones(3)}


def refused(nll, *fragments, data=None):
    with pytest.raises(rl.ModelError) as caught:
        rl.Model(nll, START, data, random=["u"])
    for fragment in ("test_function.py:", *fragments):
        assert fragment in str(caught.value)


@pytest.mark.parametrize(
    ("nll", "fragment"),
    [
        (lambda p, _: p.a if p.a > 0 else -p.a, "np.where"),
        (lambda p, _: max(p.a, 0.0), "np.maximum"),
        (lambda p, _: p.a if (p.v > 0).all() else 0.0, "frozen"),
        (lambda p, _: sorted(p.v)[0], "branches"),
        (lambda p, _: float(p.a), "float()"),
        (lambda p, _: math.exp(p.a), "`math`"),
        (lambda p, _: p.v[0].item(), ".item()"),
        (lambda p, _: p.v.astype(int).sum(), "plain number"),
        (lambda p, _: p.v[p.a], "as an index"),
        (lambda p, _: p.v[p.v > 1].sum(), "np.where(mask"),
        (lambda p, _: np.arange(3.0)[p.v > 1].sum(), "np.where(mask"),
        (lambda p, _: np.sort(p.v)[0], "sort is not supported"),
        (lambda p, _: np.fft.hfft(p.v)[0], "hfft is not supported"),
        (lambda p, _: special.struve(1, p.a), "rl.external"),
        (lambda p, _: p.v.argmax(), "no attribute 'argmax'"),
        (lambda p, _: stats.norm.logpdf(1.0, p.a), "relaplace.dist"),
        (lambda p, _: sparse.bsr_array(p.v[None]).sum(), "scipy.sparse is not supported"),
        (lambda p, _: np.frombuffer(p.v).sum(), "cannot be recorded"),
        (lambda p, _: np.sum(p.v, initial=2.0), "'initial'"),
        (lambda p, _: np.sum(p.v, dtype=int), "'dtype'"),
        (lambda p, _: np.exp(p.v, where=[True, False, True], out=p.v).sum(), "'where'"),
        (lambda p, _: np.concatenate([p.v, p.v], dtype=int).sum(), "dtype"),
        (lambda p, _: np.pad(p.v, 1, "mean").sum(), "mode='mean'"),
        (lambda p, _: special.logsumexp(p.v, return_sign=True), "'return_sign'"),
        (lambda p, _: np.linalg.eigh(np.diag(p.u))[0][0], "depends on random effects"),
        (lambda p, _: np.linalg.inv(p.u[0] * np.eye(200))[0, 0], "limited to"),
        (lambda p, _: rl.external(np.sum)(p.u), "fixed effects and data only"),
        (lambda p, _: rl.external(math.exp)(p.a), "autograd cannot differentiate"),
        (lambda p, _: (p.v * np.ma.masked_equal([1, 2, 3], 2)).sum(), "masked"),
        (lambda p, _: (p.v * np.array(["a", "b", "c"])).sum(), "real numbers"),
        (lambda p, _: p.v**2, "array of shape (3,)"),
        (lambda p, _: None, "returns nothing"),
        (lambda p, _: (p.a, p.v), "a tuple"),
        (lambda p, _: p.aa, "Did you mean 'a'"),
        (lambda p, _: p["w"], "no parameter 'w'"),
        (lambda p: p.a, "two arguments"),
        (lambda p, _: rl.report(a=p.a) or p.a, "both a parameter and"),
        (lambda p, _: rl.report(b=p.a) or rl.report(b=p.a), "reported twice"),
    ],
)
def test_a_mistake_is_named(nll, fragment):
    refused(nll, fragment)


def test_storing_in_a_plain_array_points_to_zeros_like():
    def element(p, _):
        x = np.zeros(3)
        x[0] = p.a

    def whole(p, _):
        x = np.zeros(3)
        x[:] = p.v

    def in_place(p, _):
        x = np.zeros(3)
        x += p.v

    refused(element, "zeros_like", "x[0] = p.a", "stored in a plain array")
    refused(whole, "zeros_like", "x[:] = p.v", "stored in a plain array")
    refused(in_place, "zeros_like", "x += p.v")
    refused(lambda p, _: np.add.at(np.zeros(3), [0, 1, 1], p.v), "zeros_like")


def test_a_nan_at_the_start_is_traced_to_its_operation_and_element():
    def nll(p, catch):
        harmless = np.where(p.v > 9, np.sqrt(p.v - 9), 0.0)
        return np.sum(harmless + np.log(p.v - catch) ** 2)

    refused(
        nll,
        "NaN at the starting values",
        "np.log(p.v - catch)  element [2]: log of -3.1",
        data=[0, 0, 6.1],
    )
    refused(nll, "element [1]: the data or a constant holds NaN", data=[0, np.nan, 0])
    refused(lambda p, _: 1 / (p.a - 1), "is inf at", "division by 0")
    refused(
        lambda p, _: -dist.Poisson(1.5 - p.v).logpdf(0).sum(), "element [1]", "out of its range"
    )
    refused(lambda p, _: np.linalg.cholesky(-p.a * np.eye(20)).sum(), "cholesky failed")


def test_a_function_that_changes_between_runs_is_caught():
    rng, calls = np.random.default_rng(0), []
    refused(lambda p, _: (p.a - rng.random()) ** 2, "at a second point")
    refused(lambda p, _: p.a**2 if isinstance(p.a, float) else p.a**3, "at a second point")
    refused(lambda p, _: rl.report(noise=rng.random()) or p.a**2, "noise is")
    refused(lambda p, _: calls.append(p.a) or calls[0] * p.a, "not on plain arrays", "left over")


def test_pandas_aligning_by_index_is_not_silently_lost():
    x, y = pd.Series([1.0, 2.0, 3.0]), pd.Series([1.0, 5.0, 9.0], index=[2, 1, 0])
    refused(lambda p, _: np.sum((p.a * x - y) ** 2), "aligning rows")


def test_a_value_can_be_printed_while_recording(capsys):
    rl.Model(lambda p, _: print(f"{np.exp(p.a):.3f}", p.v * 2) or p.a**2, START)
    assert capsys.readouterr().out.startswith("2.718 traced([2. 4. 6.])")


def test_a_value_that_is_kept_from_a_model_cannot_be_used_afterwards():
    kept = []
    rl.Model(lambda p, _: kept.append(p.v) or (p.v**2).sum(), START)
    with pytest.raises(rl.ModelError, match="left over"):
        np.exp(kept[0])
