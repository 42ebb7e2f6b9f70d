"""Tables for reports."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from relaplace.definition.comparability import Entry, obstacle
from relaplace.definition.labels import find_row, is_position
from relaplace.fit import Fit, display
from relaplace.fit.details import details_of
from relaplace.fit.named import chosen_names
from relaplace.inference.likelihood_ratio import BOUNDARY, Test, likelihood_ratio
from relaplace.support.errors import ModelError, warn
from relaplace.support.types import DataFrame

Rows = list[list[str]]

_OBJECTIVES = ("nll", "aic", "delta_aic", "difference", "deviance")
_UNLIKE = "the two are not likelihoods of the same thing"
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
_LATEX |= {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"{{{c}}}" for c in "[]*"}


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit], which: str | Iterable[str] = (), *, test: bool = False
) -> DataFrame:
    """A row for each fit: its objective, number of parameters and AIC, and chosen estimates.

    Each estimate's column is followed by its standard error's. A fit that lacks the name has NaN.
    `delta_aic` is NaN for a fit that did not converge. It is NaN for all, with a warning, if they
    are of different data, differ in the coefficients that they integrate out, as in REML, or are by
    different integrals. If any is not by Laplace's, a column `integral` gives each one's.

    `test` adds a likelihood-ratio test of each fit against the one before it: its `deviance`, `df`
    and `p`, with a `note` where the null lies on a boundary, or there can be no test.
    """
    import pandas as pd

    listed = dict(enumerate(fits)) if isinstance(fits, Sequence) else {}
    named = fits if isinstance(fits, Mapping) else listed
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise ModelError('rl.compare takes fits by name.\nWrite {"full": fit, "reduced": other}.')
    kinds = {name: kind for fit in named.values() for name, kind in details_of(fit).kinds.items()}
    names = chosen_names(which, kinds, elements=True)
    labelled = {x for x in names if any(_has(fit, x) for fit in named.values())}
    least = min((fit.aic for fit in named.values() if fit.converged), default=math.nan)
    pairs = itertools.combinations([_entry(name, fit) for name, fit in named.items()], 2)
    if found := next(filter(None, itertools.starmap(obstacle, pairs)), None):
        least = math.nan
        warn(found)
    rows: list[dict[str, Any]] = []
    for fit, tested in zip(
        named.values(), _tests(named) if test else [{}] * len(named), strict=True
    ):
        row: dict[str, Any] = {
            "nll": fit.nll,
            "parameters": len(details_of(fit).names),
            "aic": fit.aic,
        }
        row |= {"delta_aic": fit.aic - least if fit.converged else math.nan}
        row |= {"converged": fit.converged} | tested
        row |= (
            {"integral": _integral(fit)} if any(x.integral.points for x in named.values()) else {}
        )
        # A row that no fit has as a label may be a position, and the summary says so.
        chosen = [
            x
            for x in names
            if _has(fit, x) or (x not in labelled and is_position(x, details_of(fit).axes))
        ]
        own = set(row)
        for label, *numbers in fit.summary(chosen).itertuples():
            label = f"{label} estimate" if label in own else label
            row |= {label: numbers[0], f"{label} se": numbers[1]}
        rows.append(row)
    return pd.DataFrame(rows, list(named))


def _entry(name: Any, fit: Fit) -> Entry:
    free = {row.partition("[")[0] for row in details_of(fit).names}
    # A frozen value's standard error is zero.
    random = {x for x in chosen_names("random", details_of(fit).kinds) if np.any(fit.se[x] != 0)}
    is_rough = any(problem.kind == "integral" for problem in fit.problems)
    # The default points depend on the model, and any number will do that is enough.
    kind = _integral(fit) if is_rough else fit.integral.method
    subject = details_of(fit).known_subject()
    return Entry(repr(name), subject, free, random, kind, str(fit.integral))


def _integral(fit: Fit) -> str:
    if "random" not in details_of(fit).kinds.values():
        return "none"
    return " ".join(str(x) for x in fit.integral[:2] if x)


def _tests(named: Mapping[Any, Fit]) -> list[dict[str, Any]]:
    tests = [Test()]
    for before, own in itertools.pairwise(named.items()):
        alike = not obstacle(_entry(*before), _entry(*own))
        tests.append(likelihood_ratio(before[1], own[1]) if alike else Test(note=_UNLIKE))
        if tests[-1].note == BOUNDARY:
            warn(f"In the test of {own[0]!r} against {before[0]!r}, {BOUNDARY}.")
    return [each._asdict() for each in tests]


def _has(fit: Fit, row: str) -> bool:
    try:
        find_row(row, details_of(fit).axes, positions=False)
    except ModelError:
        return row in details_of(fit).kinds
    return True


def format_table(table: DataFrame, format: str = "text") -> str:
    """A whole table as "text", "csv", "markdown", "latex" or "html".

    CSV keeps every digit. The others round an estimate to the third digit of its standard error.
    Labels are escaped, and one that a spreadsheet would take for a formula gets a leading '.
    """
    if format not in FORMATS:
        raise ModelError(f"format must be one of {', '.join(FORMATS)}, and not {format!r}.")
    if not hasattr(table, "columns"):
        raise ModelError("rl.format_table takes a DataFrame, such as fit.summary().")
    return FORMATS[format](*_cells(table, format == "csv"))


def _cells(table: DataFrame, exact: bool) -> tuple[Rows, list[bool]]:
    """The header and the rows as text, and which columns hold labels."""
    names, index = list(map(str, table.columns)), table.index
    arrays = [index.get_level_values(k).to_numpy() for k in range(index.nlevels)]
    arrays += [table.iloc[:, k].to_numpy() for k in range(len(names))]
    header = ["" if name is None else str(name) for name in index.names] + names
    columns = [
        _numbers(name, array, exact) if array.dtype.kind == "f" else list(map(str, array))
        for name, array in zip(header, arrays, strict=True)
    ]
    for group in [] if exact else _with_errors(names):
        places = [index.nlevels + names.index(name) for name in group]
        if all(arrays[k].dtype.kind == "f" for k in places):
            for row, numbers in enumerate(zip(*(arrays[k].tolist() for k in places), strict=True)):
                for k, text in zip(places, display.cells(*numbers), strict=True):
                    columns[k][row] = text
    labels = [array.dtype.kind not in "biuf" for array in arrays]
    return [header, *map(list, zip(*columns, strict=True))], labels


def _with_errors(names: list[str]) -> list[list[str]]:
    """Each group of an estimate, its standard error, and what is on the same scale."""
    groups = [[name, f"{name} se"] for name in names if f"{name} se" in names]
    alike = [x for x in names if re.fullmatch(r"lower|upper|q[\d.]+|truth|median|bias|rmse", x)]
    pairs = [pair for pair in (["estimate", "se"], ["mean", "sd"]) if set(pair) <= set(names)]
    return groups + [pair + alike for pair in pairs[:1]]


def _numbers(name: str, values: Any, exact: bool) -> list[str]:
    def rounded(x: float) -> str:
        if (name in _OBJECTIVES or name == "r_hat") and abs(x) < 1e12:
            return f"{x:z.3f}"
        return f"{x:.0f}" if 1e3 <= abs(x) < 1e12 or name.startswith("ess_") else f"{x:z.4g}"

    return ["NaN" if np.isnan(x) else repr(x) if exact else rounded(x) for x in values.tolist()]


def _text(rows: Rows, labels: list[bool]) -> str:
    return "\n".join(display.aligned(rows, labels))


def _csv(rows: Rows, labels: list[bool]) -> str:
    def guarded(text: str) -> str:
        return f"'{text}" if re.match(r"[\t\r]|\s*[=+\-@]", text) else text

    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\r\n")
    writer.writerow(map(guarded, rows[0]))
    for row in rows[1:]:
        writer.writerow(guarded(x) if label else x for x, label in zip(row, labels, strict=True))
    return out.getvalue().replace("\r\n", "\n")


def _markdown(rows: Rows, labels: list[bool]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]|<>&~$]", r"\\\g<0>", " ".join(text.splitlines()))

    lines = [list(map(escaped, row)) for row in rows]
    lines.insert(1, [":--" if label else "--:" for label in labels])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _latex(rows: Rows, labels: list[bool]) -> str:
    def cell(text: str, label: bool) -> str:
        if label or not re.fullmatch(r"-?[\d.]+(e[+-]\d+)?", text):
            return text.translate(str.maketrans(_LATEX))
        return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) + "$"

    head = " & ".join(cell(name, True) for name in rows[0])
    body = [" & ".join(map(cell, row, labels)) + r" \\" for row in rows[1:]]
    begin = r"\begin{tabular}{" + "".join("l" if label else "r" for label in labels) + "}"
    lines = [begin, r"\hline", head + r" \\", r"\hline", *body, r"\hline", r"\end{tabular}"]
    return "\n".join(lines)


def _html(rows: Rows, labels: list[bool]) -> str:
    body = (display.html_row("td", row) for row in rows[1:])
    return "\n".join(["<table>", display.html_row("th", rows[0]), *body, "</table>"])


FORMATS = {"text": _text, "csv": _csv, "markdown": _markdown, "latex": _latex, "html": _html}
