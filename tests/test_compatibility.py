"""What was written against a release, or saved by one, keeps working.

`definition/test_pickling.py` and `fit/test_saving.py` look more closely at pickles and files.
"""

import importlib
import json
import pickle
import re
from pathlib import Path

import pytest

import relaplace as rl
from tests.examples import quietly
from tests.fixtures import program, released
from tests.fixtures.signatures import signatures

FIXTURES = Path(__file__).parent / "fixtures"


def text_of(name):
    return (FIXTURES / name).read_text(encoding="utf-8")


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ:FutureWarning")
def test_a_program_for_the_first_release_runs(tmp_path):
    program.arviz(program.main(tmp_path))


def test_that_program_uses_every_name_in_the_released_reference():
    page = text_of("reference_a81e1b4.md").partition("| Key of the JSON")[0]
    code = " ".join(re.findall(r"`([^`]*)`", page)).replace("z[adult,1990]", "")
    names, used = (set(re.findall(r"[A-Za-z_]\w*", x)) for x in (code, text_of("program.py")))
    assert len(names) > 150
    assert names - used == {"value", "or"}  # as in `name=value` and `mean or log_mean=`


def test_every_released_argument_keeps_its_name_and_place():
    now = signatures()
    for name, old in json.loads(text_of("signatures_a81e1b4.json")).items():
        new = {argument: (kind, required) for argument, kind, required in now[name]}
        by_place = [argument for argument, kind, _ in old if kind.startswith("POSITIONAL")]
        assert list(new)[: len(by_place)] == by_place, name
        assert all(new[argument][0] == kind for argument, kind, _ in old), name
        assert {x for x in new if new[x][1]} <= {x for x, _, required in old if required}, name


def test_the_first_releases_file_and_pickles_open():
    saved = rl.load(FIXTURES / "fit_version_1.json")
    assert saved.nll == json.loads(text_of("fit_version_1.json"))["nll"] and len(saved.summary())
    model, fit, posterior = (
        pickle.loads((FIXTURES / f"{kind}_a81e1b4.pickle").read_bytes())
        for kind in ("model", "fit", "posterior")
    )
    nll = quietly(released.model().fit).nll
    assert quietly(model.fit).nll == pytest.approx(nll) == fit.nll
    assert list(posterior.summary().index) == list(fit.summary().index)


def test_results_that_were_pickled_beside_a_fit_open_with_it():
    kept = pickle.loads((FIXTURES / "results_a81e1b4.pickle").read_bytes())
    assert kept["profile"].interval()[0] < kept["fit"].estimate["log_sd"]
    assert kept["jitter"].best is kept["fit"] and "2 of 2" in repr(kept["study"])
    assert kept["laplace"].p_value > 0 and kept["derivatives"].ok
    assert isinstance(kept["error"], rl.ModelError) and kept["table"]["YEAR"].tolist() == [1990]
    assert kept["field"].logpdf([[0.0]]) == pytest.approx(-0.918939)


def test_only_modules_that_have_moved_are_stood_in_for():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("relaplace.absent")
