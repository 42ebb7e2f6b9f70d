import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from relaplace.fit import saving
from tests.examples import counts_model, quietly
from tests.fixtures import released

FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit_version_1.json"


def awkward_model():
    """With a value on its bound, a frozen one, infinities, an empty array, and mixed labels."""

    def nll(p, _):
        rl.report(ends=np.array([np.inf, -np.inf, np.nan]) * p.b[0], total=p.u.sum())
        return 0.5 * ((p.a + 1) ** 2 + (p.b[0] - 2) ** 2 + ((p.u - p.b[0]) ** 2).sum())

    start = {"a": 1, "b": [1, 7], "none": [], "u": np.zeros((2, 2))}
    options = {"bounds": {"a": (0, None)}, "frozen": {"b": [False, True]}}
    return rl.Model(nll, start, random="u", labels={"u": [["øst", "=x"], [1999, 0.5]]}, **options)


def reml_model():
    """That of fit_version_2.json."""
    start = {"b": [0, 0], "offset": [0, 0, 0], "log_sd": -2, "u": np.zeros(6)}
    options = {
        "frozen": "offset",
        "bounds": {"log_sd": (None, -1)},
        "labels": {"u": list("abcdef")},
    }
    data = released.model()._compiled.definition.data
    return rl.Model(released.nll, start, data, random=["b", "u"], **options)


def test_a_fit_comes_back_whole_from_strict_json(tmp_path):
    fit, path = quietly(awkward_model().fit), tmp_path / "fit.json"
    fit.save(path)
    json.loads(path.read_text(), parse_constant=lambda name: pytest.fail(name))
    loaded = rl.load(path)
    assert (repr(loaded), loaded.labels, loaded.nll) == (repr(fit), fit.labels, fit.nll)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.covariance, fit.covariance, check_exact=True)
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_of_version_1_opens():
    fit = rl.load(FIXTURE)
    assert (
        fit.nll == pytest.approx(0.5 - 2 * np.log(2 * np.pi)) and "lower bound" in fit.problems[0]
    )
    np.testing.assert_array_equal(fit.estimate["ends"], [np.inf, -np.inf, np.nan])
    np.testing.assert_allclose(fit.summary().loc["u[øst,0.5]"][:2], [2, 2**0.5])
    assert np.isnan(fit.se["a"]) and fit.estimate["b"][1] == 7


def test_a_file_of_version_2_opens():
    fit = rl.load(FIXTURE.with_name("fit_version_2.json"))
    assert [(x.kind, x.names) for x in fit.problems] == [("bound", ["log_sd"])]
    assert fit.estimate["log_sd"] == -1 and fit.labels["u"] == (list("abcdef"),)
    assert rl.compare([fit, quietly(reml_model().fit)])["delta_aic"].max() < 1e-6
    with pytest.warns(rl.ConvergenceWarning, match="integrates out b"):
        rl.compare([fit, quietly(released.model().fit)])


def test_a_file_that_cannot_be_written_or_read_is_named(tmp_path):
    fit = rl.load(FIXTURE)
    with pytest.raises(FileNotFoundError, match=r"absent.{1,2}fit\.json"):
        fit.save(tmp_path / "absent" / "fit.json")
    with pytest.raises(rl.DataError, match="cannot be read"):
        rl.load(tmp_path / "absent.json")
    with pytest.raises(rl.DataError, match="files of under 2 GB"):
        rl.load(os.devnull)
    fit.save(tmp_path / "fit.json")
    results = saving.read(tmp_path / "fit.json")
    results.quantities["b"] = results.quantities["b"]._replace(axes=(["one label"],))
    saving.write(tmp_path / "fit.json", results)
    with pytest.raises(rl.DataError, match="labels of b do not fit"):
        rl.load(tmp_path / "fit.json")


def test_a_loaded_fit_starts_a_new_one_and_says_what_it_cannot_do(tmp_path):
    (fit := counts_model().fit()).save(tmp_path / "fit.json")
    again = counts_model().fit(loaded := rl.load(tmp_path / "fit.json"))
    assert again.nll == pytest.approx(fit.nll) and again.evaluations < fit.evaluations
    with pytest.raises(rl.ModelError, match=r"model\.fit\(start=fit\)"):
        rl.sample(loaded)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace("7.0", "7.1"), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "later relaplace"),
        (lambda text: "[1, 2]", "not a fit"),
        (lambda text: "[" * 10**5, "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, change, message):
    (path := tmp_path / "fit.json").write_text(change(FIXTURE.read_text()))
    with pytest.raises(rl.DataError, match=message):
        rl.load(path)


def test_a_file_may_be_laid_out_again(tmp_path):
    text = json.dumps(json.loads(FIXTURE.read_text()), indent=2, sort_keys=True, ensure_ascii=False)
    (path := tmp_path / "fit.json").write_text(text, encoding="utf-16")
    assert repr(rl.load(path)) == repr(rl.load(FIXTURE))


def test_a_file_of_version_3_opens_with_its_scales():
    fit, fresh = rl.load(FIXTURE.with_name("fit_version_3.json")), counts_model().fit()
    np.testing.assert_allclose(fit.summary(scale="auto"), fresh.summary(scale="auto"), atol=1e-5)
    assert fit.summary(["sd"], scale="auto").equals(fit.summary(["sd"], scale="log"))
