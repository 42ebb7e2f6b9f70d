"""Rows that add up the others, and so are not data."""

import re
from typing import Any

import numpy as np

from relaplace.reading.cells import as_text, rows_named
from relaplace.reading.column import Column
from relaplace.reading.options import Options
from relaplace.support.types import Bools, Floats

_WORDS = (
    r"(?:sub-?|grand )?totals?|sums?|summ[ae]|somme|suma|soma|gesamt\w*|insgesamt|total[et]|totaal"
    r"|i alt|yhteensä|razem|samtals|итого|всего|合計|合计|σ|mean|average|all|overall"
)
_WHOLE = re.compile(rf"(?i)(?:{_WORDS})\W*")
_WITHIN = re.compile(rf"(?i)(?:^(?:{_WORDS})\b|\btotals?$)")
_MOST_LABELS = 5000  # beyond which only those near the end are looked at


def totals(columns: list[Column], numbers: dict[int, Any], options: Options) -> Bools | None:
    """Those that are called so, or have no label at all, and that do add up.

    `numbers` gives, for each column of them, a function for its values.
    """
    count, labels = len(columns[0].codes), dict[int, str]()
    for column in columns:
        tail = set(column.codes[-50:].tolist()) - {-1}
        for at in tail if len(column.cells) > _MOST_LABELS else range(len(column.cells)):
            if isinstance(cell := column.cells[at], str) and _WITHIN.search(cell):
                labels |= dict.fromkeys(np.flatnonzero(column.codes == at).tolist(), cell)
    unlabelled = [
        k for k, x in enumerate(columns) if x.codes[-1] >= 0 and x.cells[x.codes[-1]] == ""
    ]
    is_bare = count > 3 and 0 in unlabelled and count - 1 not in labels
    is_bare = is_bare and not (columns[0].codes[:-1] == columns[0].codes[-1]).any()
    if not (labels or is_bare) or not numbers or 2 * len(labels) > count:
        return None
    values = np.column_stack([each() for each in numbers.values()])
    found, begin = np.zeros(count, np.bool_), 0
    rounding = np.array([_rounding(columns[k]) for k in numbers])
    for row in sorted([*labels, *[count - 1] * is_bare]):
        spans = values[begin:row], values[:row][~found[:row]] if row >= count - 3 else values[:0]
        fits = np.any([_adds_up(x, values[row], rounding, row in labels) for x in spans], axis=0)
        stated = ~np.isnan(values[row])
        found[row] = fits.any() and (
            fits[stated].mean() >= 0.5 if row in labels else fits[stated].all()
        )
        begin = row + 1 if found[row] else begin
    lines = columns[0].lines
    way = "List such rows in `skip` to say so, or give an empty list if they are data."
    # One label that recurs may be a level, which a program picks out for itself.
    names = [labels.get(row, "") for row in np.flatnonzero(found).tolist()]
    is_level = any(names.count(x) > 1 for x in names[:1]) and not any(
        _is_among_numbers(columns, numbers, found)
    )
    if doubtful := [
        row
        for row, x in labels.items()
        if (is_level and found[row])
        or (not found[row] and row == count - 1 and _WHOLE.fullmatch(x))
    ]:
        options.notes.append(
            f"{rows_named(lines[doubtful].tolist())} may hold a total, called {labels[doubtful[0]]!r}, and is read as "
            "data. List such rows in `skip` to leave them out, or give an empty list if they are data."
        )
    if is_level or not found.any():
        return None
    options.notes.append(f"the total in {rows_named(lines[found].tolist())} is left out. {way}")
    return found


def _is_among_numbers(columns: list[Column], numbers: dict[int, Any], rows: Bools) -> Any:
    for column in (columns[k] for k in numbers):
        cells = (column.cells[code] for code in set(column.codes[rows].tolist()) - {-1})
        yield any(isinstance(x, str) and _WITHIN.search(x) for x in cells)


def _rounding(column: Column) -> float:
    """Half of the last place that its cells show."""
    places = (re.search(r"[.,](\d{1,15})$", as_text(x)) for x in column.cells[:200])
    return 0.5 * 10.0 ** -max((len(x[1]) for x in places if x), default=0)


def _adds_up(rows: Floats, total: Floats, rounding: Floats, is_called_so: bool) -> Bools:
    """For each column, whether a value is the sum of some rows. One so called may be a mean."""
    counts, sums = np.count_nonzero(~np.isnan(rows), axis=0), np.nansum(rows, axis=0)
    slack = np.where(rounding == 0.5, 1.0, 2 * np.sqrt(counts + 1)) * rounding + 1e-12 * abs(sums)
    is_sum = (counts > 0) & (abs(sums - total) <= slack)
    if not is_called_so:  # It must then be no accident.
        return is_sum & (np.count_nonzero(abs(rows) > 2 * slack, axis=0) > 2)
    return is_sum | ((counts > 1) & (abs(sums / counts.clip(1) - total) <= 1.001 * rounding))
