"""Pickles of this release, of the first, and of one whose operations are numbered otherwise."""

import gzip
import pickle
import sys
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from relaplace.definition import pickling
from relaplace.support import release
from tests.examples import quietly
from tests.fixtures import notebook, released

FIXTURES = Path(__file__).parents[1] / "fixtures"


def first_release(kind):
    return pickle.loads((FIXTURES / f"{kind}_a81e1b4.pickle").read_bytes())


def from_another_release(thing, monkeypatch):
    """Its record is rubbish here, so it cannot be replayed by chance."""
    pack = pickling.pack
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "pack", lambda x: pack(x) | {"release": "99", "record": b"rubbish"})
        return pickle.dumps(thing)


def assert_same_model(model, expected):
    assert model.names == expected.names
    assert model.objective(model.start + 0.1) == pytest.approx(
        expected.objective(model.start + 0.1)
    )
    pd.testing.assert_frame_equal(quietly(model.fit).summary(), quietly(expected.fit).summary())


def test_a_model_of_the_first_release_is_recorded_again():
    assert_same_model(first_release("model"), released.model())


def test_a_model_of_another_release_is_recorded_again(monkeypatch):
    model = released.model()
    assert_same_model(pickle.loads(from_another_release(model, monkeypatch)), model)


def test_a_model_of_this_release_is_not_recorded_again(monkeypatch):
    pickled = pickle.dumps(model := released.model())
    monkeypatch.delattr(pickling, "build")
    assert_same_model(pickle.loads(pickled), model)


def test_a_fit_of_the_first_release_opens_whole():
    old, new = first_release("fit"), quietly(released.model().fit)
    for fit in (old, pickle.loads(pickle.dumps(old))):
        pd.testing.assert_frame_equal(fit.summary(), new.summary(), atol=1e-4)
        assert [(x.kind, x.names) for x in fit.problems] == [("bound", ["b[1]"])]
        np.testing.assert_allclose(fit.covariance_of("u"), new.covariance_of("u"), atol=1e-5)
        np.testing.assert_allclose(rl.residuals(fit, "y", 1), rl.residuals(new, "y", 1), atol=1e-3)
        assert quietly(rl.compare, [fit, new])["delta_aic"].abs().max() < 1e-6


def test_a_posterior_of_the_first_release_opens_whole():
    posterior = first_release("posterior")
    assert posterior.draws["rate"].shape == (1, 20, 6) and "u[f]" in posterior.summary().index
    (ess,) = (each for each in posterior.problems if each.kind == "ess")
    assert {"b[0]", "log_sd", "u[a]"} & set(ess.names) and all(x in ess for x in ess.names)


def test_a_fit_whose_function_has_changed_keeps_its_results_and_refuses_the_rest(monkeypatch):
    original = released.nll
    monkeypatch.setattr(released, "nll", lambda p, data: original(p, data) + p.b[0] ** 2)
    fit = first_release("fit")
    assert fit.converged and np.isfinite(fit.se["u"]).all()
    with pytest.raises(rl.ModelError, match="function, or a density that it uses, has changed"):
        fit.covariance_of("u")


def test_a_fit_whose_reports_have_changed_is_not_recorded_again_in_silence(monkeypatch):
    original = released.nll
    monkeypatch.setattr(released, "nll", lambda p, data: rl.report(b=1) or original(p, data))
    with pytest.raises(rl.ModelError, match="cannot be opened"):
        first_release("fit").covariance_of("u")
    monkeypatch.setattr(released, "nll", lambda p, data: rl.report(c=1) or original(p, data))
    with pytest.raises(rl.ModelError, match="no longer reports the same"):
        first_release("fit").covariance_of("u")


def test_a_worker_of_another_release_replays_nothing(monkeypatch):
    class Elsewhere(Executor):
        def submit(self, function, *arguments):
            monkeypatch.setattr(release, "fingerprint", lambda: "99")
            future = Future()
            try:
                future.set_result(function(*arguments))
            except rl.ModelError as error:
                future.set_exception(error)
            return future

    with pytest.raises(rl.ModelError, match="Install the same release"):
        rl.profile(quietly(released.model().fit), "log_sd", executor=Elsewhere())


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds bytecode of Python 3.11")
def test_fits_from_a_notebook_of_the_first_release_open_whole():
    pickled = gzip.decompress((FIXTURES / "notebook_a81e1b4.pickle.gz").read_bytes())
    for old, new in zip(pickle.loads(pickled), notebook.fits(), strict=True):
        for fit in (old, pickle.loads(pickle.dumps(old))):
            found, expected = fit.covariance_of("report"), new.covariance_of("report")
            np.testing.assert_allclose(found, expected, atol=1e-3 * expected.abs().max(axis=None))
        reopened = pickle.loads(pickle.dumps(old))
        assert quietly(rl.jitter, reopened, 1, seed=0).best.nll == pytest.approx(new.nll)
