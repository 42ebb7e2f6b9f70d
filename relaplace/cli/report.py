"""A run as one page of HTML, which needs no other file and runs no script."""

import base64
import hashlib
import os
import re
import struct
from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import relaplace as rl
from relaplace.cli.checks import TEST
from relaplace.cli.pictures import DPI
from relaplace.cli.results import Outputs, Results, summary_of, tables_in
from relaplace.fit.details import headline_of
from relaplace.support.files import replace_whole

_OPENING = (
    '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta name="generator" content="relaplace">\n'
)
_SEAL = "<!-- SHA-256 of all above: "
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_OPEN_ROWS, _MOST_ROWS = 40, 1000  # a longer table is folded, and then cut short
_UNLIKELY = 0.01
_PHRASES = {
    "residuals_": "Residuals of {}",
    "bubbles_": "Residuals of {}, by series",
    "retrospective_": "Retrospective of {}",
    "effects_of_": "Random effects of {}",
}
_KINDS = {"fixed": "Fixed effects", "report": "Reported quantities", "random": "Random effects"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 58rem;
  margin: 0 auto; padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.4rem; line-height: 1.3; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; }
.verdict { border-left: 0.4rem solid #009E73; background: #eef8f4; padding: 0.1rem 1rem; }
.verdict.doubtful { border-color: #E69F00; background: #fdf5e3; }
.verdict.failed { border-color: #D55E00; background: #fcece2; }
.verdict strong { font-size: 1.15rem; }
li, pre { white-space: pre-wrap; }
pre { background: #f4f4f4; padding: 0.6rem; }
.table { overflow-x: auto; margin: 1.2rem 0; overflow-wrap: normal; }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.55rem; text-align: right; white-space: nowrap; }
th { border-bottom: 1px solid #555; }
th:first-child, td:first-child { text-align: left; white-space: normal; min-width: 7rem; }
.words td { text-align: left; white-space: normal; overflow-wrap: anywhere; }
tr:nth-child(even) { background: #f6f6f6; }
summary { cursor: pointer; margin: 0.6rem 0; }
figure { margin: 1.6rem 0; break-inside: avoid; }
figcaption { font-weight: 600; }
img { max-width: 100%; height: auto; }
@media (max-width: 30rem) { table { font-size: 0.78rem; } th, td { padding: 0.2rem 0.3rem; } }
"""


def require_room(path: Path) -> None:
    """Before the fit. Only an earlier report is ever replaced, and only as it was written."""
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise rl.ModelError(f"--report needs a file whose name ends in .html, and not {path}.")
    if path.exists():
        with path.open(encoding="utf-8", errors="replace") as file:
            text = file.read(len(_OPENING))
            text += file.read() if text == _OPENING else ""
        if text and text != _sealed(text.rpartition(_SEAL)[0]):
            fault = "was edited" if _SEAL in text else "is not a report that relaplace wrote"
            raise rl.ModelError(f"{path} {fault}, so it is kept. Name another.")
    nearest = next(x for x in path.absolute().parents if x.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise rl.ModelError(f"the report cannot be written in {nearest}.")


def write(path: Path, text: str) -> None:
    require_room(path)
    Path(os.path.realpath(path)).parent.mkdir(parents=True, exist_ok=True)
    replace_whole(path, _sealed(text))


def _sealed(text: str) -> str:
    """As it will be read back, with a digest by which an edit shows."""
    content = re.sub(r"\r\n?", "\n", text).encode(errors="backslashreplace")
    return f"{content.decode()}{_SEAL}{hashlib.sha256(content).hexdigest()} -->\n"


def page(title: str, results: Results, said: list[str], origin: Mapping[str, str]) -> str:
    """`said` is what went to standard error, and `origin` says how the run can be repeated."""
    head = [
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>",
    ]
    body = [f"<h1>{escape(title)}</h1>", *_verdict(results, [*results.notes, *said])]
    sections = {
        "Results": [*_tables(results.own), *_parameters(results)],
        "Plots": [*_figures(results.own), *_figures(_titled(results))],
        "Residual checks": list(_residuals(results)),
        "Retrospective": [*_tables(results.peels), *_figures(results.peels)],
        "How this was made": [f"<p>{x}:</p><pre>{escape(y)}</pre>" for x, y in origin.items()],
    }
    for heading, parts in sections.items():
        body += [f"<h2>{heading}</h2>", *parts] if parts else []
    return _OPENING + "\n".join([*head, "</head>\n<body>", *body, "</body>\n</html>\n"])


def _verdict(results: Results, notes: list[str]) -> Iterator[str]:
    result, checks = results.result, dict(tables_in(results.residuals)).get("residual_checks", {})
    doubts = [
        f"The residuals of {name} are not standard normal (p = {p:.1g}). See the residual checks."
        for name, p in checks.get(TEST, {}).items()
        if p < _UNLIKELY / len(checks)
    ]
    count = len(problems := result.problems + doubts)
    if not result.converged:
        kind, words = "failed", "Not converged. Do not use these numbers as they stand."
    elif count:
        kind, words = "doubtful", f"Converged, with {count} problem{'s' * (count > 1)}."
    else:
        kind, words = "healthy", "Converged, and no problem was found."
    yield f'<section class="verdict {kind}"><p><strong>{words}</strong></p>'
    details = headline_of(result).removeprefix("Converged: ").removeprefix("NOT CONVERGED: ")
    yield from (_list(problems), f"<p>{escape(details[0].upper() + details[1:])}</p>")
    yield "</section>" + _list(notes)


def _list(items: list[Any]) -> str:
    return f"<ul>{''.join(f'<li>{escape(x)}</li>' for x in items)}</ul>" if items else ""


def _words(name: str) -> str:
    """A caption, from the name of a file."""
    for start in filter(name.startswith, _PHRASES):
        return escape(_PHRASES[start].format(name.removeprefix(start)))
    return escape((name[:1].upper() + name[1:]).replace("_", " "))


def _table(title: str, table: Any, is_folded: bool = False) -> str:
    kind = "table" if any(x.kind in "fi" for x in table.dtypes) else "table words"
    found = f'<div class="{kind}">{rl.format_table(table[:_MOST_ROWS], "html")}</div>'
    if len(table) > _MOST_ROWS:
        found += f"<p>These are the first {_MOST_ROWS:,}. --out writes them all.</p>"
    if is_folded or len(table) > _OPEN_ROWS:
        return f"<details><summary>{title} ({len(table):,})</summary>{found}</details>"
    return found


def _tables(outputs: Outputs) -> list[str]:
    return [_table(_words(name), table) for name, table in tables_in(outputs) if len(table)]


def _parameters(results: Results) -> Iterator[str]:
    """They are folded, if the model has tables of its own to lead with."""
    for kind, title in _KINDS.items():
        if len(table := summary_of(results.result, kind)):
            yield _table(title, table.rename_axis(title), bool(tables_in(results.own)))
    if results.result is results.fit:
        yield (
            "<p>Each interval is 95%. That of a bounded quantity, such as a standard deviation, is "
            "symmetric on a log or logit scale. NaN is a number that would mean nothing.</p>"
        )


def _titled(results: Results) -> Outputs:
    return [(results.titles.get(name, name), png) for name, png in results.plots]


def _figures(outputs: Outputs) -> Iterator[str]:
    for name, png in outputs:
        if isinstance(png, bytes):
            width, height = (96 * x // DPI for x in struct.unpack(">II", png[16:24]))
            yield (
                f'<figure><figcaption>{_words(name)}</figcaption><img alt="A plot: {_words(name)}" '
                f'width="{width}" height="{height}" '
                f'src="data:image/png;base64,{base64.b64encode(png).decode()}"></figure>'
            )


def _residuals(results: Results) -> Iterator[str]:
    if "residual_checks" not in (tables := dict(tables_in(results.residuals))):
        reason = "" if results.fit.converged else ", since the fit did not converge"
        yield f"<p>There are no residuals{reason}.</p>"
        return
    yield (
        "<p>These are quantile residuals at the estimates. If the model is right, they are "
        "independent and standard normal, and about 95% of them lie within the grey bands. "
        "A small p speaks against the model.</p>"
    )
    yield _table("Residual checks", tables["residual_checks"])
    yield from _figures(results.residuals)
