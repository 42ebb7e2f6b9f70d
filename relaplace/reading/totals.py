"""Rows that add up the others, and so are not data."""

import itertools
import re
from collections.abc import Callable

import numpy as np

from relaplace.reading.cells import as_text, rows_named
from relaplace.reading.column import PARSED, Column
from relaplace.reading.options import Options
from relaplace.support.types import Bools, Floats

_SUMS = (
    r"(?:sub-?|grand )?totals?|sums?|summ[ae]|somme|suma|soma|gesamt\w*|insgesamt|total[et]|totaal"
    r"|i alt|yhteensä|razem|samtals|итого|всего|合計|合计|σ"
)
_MEANS = "mean|average|all|overall"
_ALONE = re.compile(rf"(?i)(?:{_SUMS}|{_MEANS})\W*")
_WITHIN = re.compile(rf"(?i)^(?:{_SUMS}|{_MEANS})\b|\btotals?$")
_MOST = 2000  # labels, or rows that have one, beyond which only the last few are looked at
_WAY = "List such rows in `skip` to leave them out, or give an empty list if they are data."


def totals(
    columns: list[Column], numeric: list[Column], read: Callable[[Column], Floats], options: Options
) -> Bools | None:
    """Those that are called so, or have no label at all, and that do add up."""
    if not (labels := _labels(columns)) or not numeric:
        return None
    values, rounding = np.column_stack([*map(read, numeric)]), np.array([*map(_rounding, numeric)])
    found, begin, count = np.zeros(len(values), np.bool_), 0, len(values)
    for row, following in itertools.pairwise([*sorted(labels), count]):
        # Of the rows since the last total or up to the next, or at either end of them all.
        label, spans = labels[row], [values[max(begin, row - 50 * _MOST) : row]]
        spans += [values[row + 1 : following]] if row == 0 or following - row > 2 else []
        spans += [np.delete(values, list(labels), 0)] if row == 0 and following < count else []
        spans += [values[:row][~found[:row]]] if row >= count - 3 else []
        fits = np.any([_adds_up(x, values[row], rounding, label) for x in spans], axis=0)
        found[row] = fits.any() and fits[~np.isnan(values[row])].mean() >= (0.5 if label else 1)
        begin = row + 1 if found[row] else begin
    rows, lines = np.flatnonzero(found).tolist(), columns[0].lines
    # A label that recurs in a column of labels may be a level, which a program picks out.
    names = [labels[row] for row in rows]
    is_level = (
        names[1:] and names.count(names[0]) > 1 and not any(names[0] in x.cells for x in numeric)
    )
    is_unproven = not found[-1] and _ALONE.fullmatch(labels.get(count - 1, ""))
    if doubtful := rows if is_level else [count - 1] if is_unproven else []:
        what = f"{rows_named(lines[doubtful].tolist())} may hold a total"
        options.notes.append(f"{what}, called {labels[doubtful[0]]!r}, and is read as data. {_WAY}")
    if is_level or not rows:
        return None
    options.notes.append(f"the total in {rows_named(lines[found].tolist())} is left out. {_WAY}")
    return found


def _labels(columns: list[Column]) -> dict[int, str]:
    """By row. That of a last row which alone has a blank in its first column is empty."""
    first, found = columns[0], dict[int, str]()
    count, code = len(first.codes), first.codes[-1]
    if count > 3 and code != PARSED and first.cells[code] == "" and code not in first.codes[:-1]:
        found[count - 1] = ""
    for column in columns:
        last = set(column.codes[-50:].tolist()) - {PARSED}
        for at in last if len(column.cells) > _MOST else range(len(column.cells)):
            if isinstance(cell := column.cells[at], str) and _WITHIN.search(cell):
                found |= dict.fromkeys(
                    np.flatnonzero(column.codes == at)[-_MOST - 1 :].tolist(), cell
                )
    return found if len(found) <= _MOST else {row: found[row] for row in sorted(found)[-3:]}


def _rounding(column: Column) -> float:
    """Half of the last place that its cells show."""
    places = (re.search(r"[.,](\d{1,15})$", as_text(x)) for x in column.cells[:200])
    return 0.5 * 10.0 ** -max((len(x[1]) for x in places if x), default=0)


@np.errstate(all="ignore")
def _adds_up(rows: Floats, total: Floats, rounding: Floats, label: str) -> Bools:
    """For each column. The less the label says, the less the agreement may be an accident."""
    counts, sums = np.count_nonzero(~np.isnan(rows), axis=0), np.nansum(rows, axis=0)
    slack = np.where(rounding == 0.5, 1.0, 2 * np.sqrt(counts + 1)) * rounding + 1e-12 * abs(sums)
    is_sum = (counts > 0) & (abs(sums - total) <= slack)
    if not _ALONE.fullmatch(label):
        telling = abs(rows) > (1.5 if label else 2) * slack
        return is_sum & (np.count_nonzero(telling, axis=0) > (1 if label else 2))
    is_mean = (counts > 1) & (abs(sums / counts - total) <= 1.001 * rounding)
    return is_sum | (is_mean & bool(re.match(_MEANS, label, re.IGNORECASE)))
