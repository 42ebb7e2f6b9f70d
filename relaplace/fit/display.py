"""How a result looks in a terminal and in a notebook."""

import html
import math
import operator
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from relaplace.definition.labels import row_name
from relaplace.definition.traits.scales import SCALES
from relaplace.fit.intervals import is_outside, limits

_COLUMNS = ("estimate", "se", "lower", "upper")
_SCALED = "Each 95% interval is symmetric on the scale that is named beside it, if any."


class Section(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    scales: Sequence[str] = ()  # of each row's interval


def cells(estimate: float, se: float, *others: float) -> list[str]:
    """The numbers of one row, to the place of the standard error's third digit."""
    se = 0.0 if se < 1e-15 * abs(estimate) < math.inf else se  # which is only rounding
    numbers = (estimate, se, *others)
    if not 0 < se < math.inf or not math.isfinite(estimate):
        return ["NaN" if math.isnan(x) else f"{x:.6g}" for x in numbers]
    place = math.floor(math.log10(se)) - 2
    if -8 <= place <= 7 and abs(estimate) < 1e12:
        return [f"{x:.2e}" if abs(x) > 1e12 else f"{x:z.{max(-place, 0)}f}" for x in numbers]
    digits = [
        math.floor(math.log10(abs(x))) - place if 0 < abs(x) < math.inf else 0 for x in numbers
    ]
    return [f"{x:.{min(max(count, 0), 9)}e}" for x, count in zip(numbers, digits, strict=True)]


def section(title: str, quantities: Mapping[str, tuple[Any, ...]], longest: int) -> Section:
    """From each name's axes, estimates, errors and scales. A long one shows only its ends."""
    rows, scales = [], []
    for name, (axes, *arrays) in quantities.items():
        size = np.size(arrays[0])
        for at in range(size) if size <= longest else (0, 1, 2, -1, size - 2, size - 1):
            if at < 0:
                rows.append([f"... {size - 5:,} more", "", "", "", ""])
                scales.append("")
                continue
            index = tuple(map(int, np.unravel_index(at, np.shape(arrays[0]))))
            x, se, scale = (array[index] for array in arrays)
            rows.append([row_name(name, axes, index), *cells(x, se, *limits(x, se, scale, 0.95))])
            scales.append(SCALES[scale] if se > 0 and not is_outside(x, se, scale) else "")
    return Section([title, *_COLUMNS], rows, scales)


def _with_scales(sections: Sequence[Section]) -> tuple[list[list[list[str]]], str]:
    """Each section's header and rows, and a note if they have gained a column of scales."""
    if not any(any(each.scales) for each in sections):
        return [[each.header, *each.rows] for each in sections], ""
    return [
        [[*row, scale] for row, scale in zip([header, *rows], ["scale", *scales], strict=True)]
        for header, rows, scales in sections
    ], _SCALED


def aligned(rows: Sequence[Sequence[str]], labels: Sequence[bool] = (True,)) -> list[str]:
    """Labels to the left and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust if any(labels[k : k + 1]) else str.rjust for k in range(len(widths))]
    padded = (map(operator.call, sides, row, widths) for row in rows)
    return ["  ".join(row).rstrip() for row in padded]


def as_text(headline: str, problems: Sequence[str], sections: Sequence[Section]) -> str:
    return "\n\n".join(filter(None, [verdict(headline, problems), tables(sections)]))


def verdict(headline: str, problems: Sequence[str]) -> str:
    lines = [headline]
    for problem in problems:
        for k, part in enumerate(problem.splitlines()):
            wrapped = textwrap.wrap(part, 96, break_on_hyphens=False)
            lines += [("    " if k or j else "  ! ") + line for j, line in enumerate(wrapped)]
    return "\n".join(lines)


def tables(sections: Sequence[Section]) -> str:
    parts, note = _with_scales(sections)
    rows = [row for part in parts for row in ([""] * len(part[0]), *part)][1:]
    return "\n".join((aligned(rows) if rows else []) + (["", note] if note else []))


def html_row(tag: str, texts: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"


def as_html(headline: str, problems: Sequence[str], sections: Sequence[Section]) -> str:
    items = "".join(f"<li>{html.escape(problem)}</li>" for problem in problems)
    parts, note = _with_scales(sections)
    body = "".join(html_row("td" if k else "th", x) for rows in parts for k, x in enumerate(rows))
    bullets, note = items and f"<ul>{items}</ul>", note and f"<p>{note}</p>"
    return f"<p><b>{html.escape(headline)}</b></p>{bullets}<table>{body}</table>{note}"
