import os

import numpy as np
import pytest

import relaplace as rl
from relaplace.sparse import cholmod
from tests.examples import counts_model
from validation.benchmark.cases import case
from validation.benchmark.models import MODELS

# CI sets the variable, so that a failed installation cannot pass as a skip.
needed = pytest.mark.skipif(
    not (cholmod.is_installed() or os.environ.get("RELAPLACE_TEST_CHOLMOD")),
    reason="the extra `cholmod` is not installed",
)


@needed
@pytest.mark.parametrize("name", ["thetalogistic", "glmm", "crossed", "field"])
def test_both_back_ends_give_one_fit(name):
    data = case(name, 0.03)
    ours, theirs = (
        MODELS[name](data).replace(backend=each).fit() for each in ("builtin", "cholmod")
    )
    assert theirs._details.model.joint.analysis.for_cholmod
    assert theirs.nll == pytest.approx(ours.nll, abs=1e-8)
    np.testing.assert_allclose(theirs.summary(), ours.summary(), rtol=1e-4, atol=1e-5)


@needed
def test_an_indefinite_hessian_is_damped_and_not_accepted():
    def nll(p, data):
        return ((p.u**2 - 1) ** 2).sum() + ((p.u[1:] - p.u[:-1]) ** 2).sum() + p.a**2

    start = {"a": 1.0, "u": np.full(5, 0.1)}
    ours, theirs = (
        rl.Model(nll, start, random=["u"], backend=each).fit() for each in ("builtin", "cholmod")
    )
    np.testing.assert_allclose(theirs.estimate["u"], 1.0)
    assert theirs.nll == pytest.approx(ours.nll, abs=1e-10)


def test_a_back_end_that_is_unknown_or_absent_is_refused(monkeypatch):
    with pytest.raises(rl.ModelError, match="auto, builtin, cholmod"):
        counts_model(backend="eigen")
    monkeypatch.setattr(cholmod, "is_installed", lambda: False)
    with pytest.raises(rl.ModelError, match=r"relaplace\[cholmod\]"):
        counts_model(backend="cholmod")
    assert counts_model().fit().converged
