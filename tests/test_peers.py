"""The quick comparisons of `make validate`, from stored answers."""

import pytest

from validation import checks, fisheries, glmmtmb, skate, tmb
from validation.__main__ import main
from validation.gallery import agreement


def test_the_skate_fit_is_the_published_one():
    assert [row for table in skate.tables() for row in table.mismatches] == []


@pytest.mark.parametrize("name", ["skate", "skate_states", "thetalogistic"])
def test_a_benchmark_case_gives_tmbs_answers(name):
    assert tmb.compare(name).mismatches == []


@pytest.mark.parametrize("name", glmmtmb.MODELS)
def test_a_mixed_model_gives_glmmtmbs_answers(name):
    assert glmmtmb.compare(name).mismatches == []


@pytest.mark.parametrize("name", ["solve", "anisotropic", "margin", "spline"])
def test_a_gallery_case_gives_its_peers_answers(name):
    assert agreement.compare(name).mismatches == []


def test_validation_fails_on_a_mismatch(monkeypatch, capsys):
    monkeypatch.setattr(skate, "OBJECTIVE", 89.841)
    assert main(["skate"]) == 1
    assert "MISMATCH" in capsys.readouterr().out


def test_profiles_corrections_and_residuals_are_those_of_tmb():
    assert checks.beside_tmb().mismatches == []


def test_a_check_that_lacks_its_data_says_so(monkeypatch, capsys):
    monkeypatch.delenv("RELAPLACE_DATA", raising=False)
    monkeypatch.setattr(fisheries, "tables", lambda: [*fisheries.albacore(), *fisheries.cod()])
    assert main(["fisheries"]) == 0
    printed = capsys.readouterr().out
    assert "Skipped albacore" in printed and "2 checks skipped" in printed
