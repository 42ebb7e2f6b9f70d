"""How a result looks in a terminal and in a notebook."""

import html
import math
import operator
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from relaplace.definition.labels import Axes, row_name

_COLUMNS = ("estimate", "se", "lower", "upper")
_REACH = 1.959963984540054


class Section(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def cells(estimate: float, se: float, *others: float) -> list[str]:
    """The numbers of one row, to the place of the standard error's third digit."""
    numbers = (estimate, se, *others)
    if not 0 < se < math.inf or not math.isfinite(estimate):
        return ["NaN" if math.isnan(x) else f"{x:.6g}" for x in numbers]
    place = math.floor(math.log10(se)) - 2
    if -8 <= place <= 7 and abs(estimate) < 1e12:
        return [f"{x:z.{max(-place, 0)}f}" for x in numbers]
    digits = [
        math.floor(math.log10(abs(x))) - place if 0 < abs(x) < math.inf else 0 for x in numbers
    ]
    return [f"{x:.{min(max(count, 0), 9)}e}" for x, count in zip(numbers, digits, strict=True)]


def section(title: str, quantities: Mapping[str, tuple[Axes, Any, Any]], longest: int) -> Section:
    """A quantity with more than `longest` elements shows only its ends."""
    rows = []
    for name, (axes, estimates, errors) in quantities.items():
        size = np.size(estimates)
        for at in range(size) if size <= longest else (0, 1, 2, -1, size - 2, size - 1):
            if at < 0:
                rows.append([f"... {size - 5:,} more", "", "", "", ""])
                continue
            index = tuple(map(int, np.unravel_index(at, np.shape(estimates))))
            x, se = float(estimates[index]), float(errors[index])
            numbers = cells(x, se, x - _REACH * se, x + _REACH * se)
            rows.append([row_name(name, axes, index), *numbers])
    return Section([title, *_COLUMNS], rows)


def aligned(rows: Sequence[Sequence[str]], labels: Sequence[bool] = (True,)) -> list[str]:
    """Labels to the left and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust if any(labels[k : k + 1]) else str.rjust for k in range(len(widths))]
    padded = (map(operator.call, sides, row, widths) for row in rows)
    return ["  ".join(row).rstrip() for row in padded]


def as_text(headline: str, problems: Sequence[str], sections: Sequence[Section]) -> str:
    lines = [headline]
    for problem in problems:
        for k, part in enumerate(problem.splitlines()):
            wrapped = textwrap.wrap(part, 96, break_on_hyphens=False)
            lines += [("    " if k or j else "  ! ") + line for j, line in enumerate(wrapped)]
    rows = [row for header, body in sections for row in ([""] * len(header), header, *body)]
    return "\n".join(lines + (aligned(rows) if rows else []))


def html_row(tag: str, texts: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"


def as_html(headline: str, problems: Sequence[str], sections: Sequence[Section]) -> str:
    items = "".join(f"<li>{html.escape(problem)}</li>" for problem in problems)
    body = "".join(
        html_row("th", header) + "".join(html_row("td", each) for each in rows)
        for header, rows in sections
    )
    bullets = items and f"<ul>{items}</ul>"
    return f"<p><b>{html.escape(headline)}</b></p>{bullets}<table>{body}</table>"
