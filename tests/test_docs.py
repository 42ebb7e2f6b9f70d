"""Every example in the docs runs. A text block straight after one is what it prints."""

import re
import shlex
import typing
from pathlib import Path

import pytest
from matplotlib import pyplot

import relaplace as rl
from relaplace.cli import main
from relaplace.cli.arguments import parser
from relaplace.cli.sources import Source, bundled
from relaplace.support.problems import Kind
from relaplace_models import glmm

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n+```text\n(.*?)```)?", re.DOTALL)


def by_name(page):
    return str(page.relative_to(ROOT))


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(text_of(p))], ids=by_name)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    scope = {"__name__": "example"}
    for code, shown in EXAMPLE.findall(text_of(page)):
        exec(compile(code, page.name, "exec"), scope)
        printed = capsys.readouterr().out
        pyplot.close("all")
        assert not shown or printed.split() == shown.split(), printed


def commands_of(page):
    lines = "".join(re.findall(r"```sh\n(.*?)```", text_of(page), re.DOTALL)).replace("\\\n", "")
    return [shlex.split(x, True)[1:] for x in lines.splitlines() if x.startswith("relaplace ")]


@pytest.mark.parametrize("page", list(filter(commands_of, PAGES)), ids=by_name)
def test_the_commands_have_their_flags_and_those_of_formulas_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    glmm.example().to_csv("counts.csv", index=False)
    for words in commands_of(page):
        arguments = parser().parse_args(words)
        if arguments.command != "models" and arguments.model in bundled():
            Source(arguments.model).check(dict(arguments.set))
        assert arguments.model != "glmm" or main([*words, "--residuals", "none"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", text_of(page), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_the_source_files_that_are_named_exist(page):
    for path in re.findall(r"`((?:relaplace|tests|validation)/[\w/.]+)`", text_of(page)):
        assert (ROOT / path).exists(), path


@pytest.mark.parametrize("module", [rl, rl.dist, rl.plot])
def test_the_reference_has_every_public_name(module):
    words = re.findall(r"\w+", text_of(ROOT / "docs" / "reference.md"))
    assert set(module.__all__) <= set(words)


def test_troubleshooting_has_an_entry_for_each_kind_of_problem():
    entries = re.findall(r"^\| `(\w+)` \|", text_of(ROOT / "docs" / "troubleshooting.md"), re.M)
    assert set(entries) - {"kind"} == set(typing.get_args(Kind))
