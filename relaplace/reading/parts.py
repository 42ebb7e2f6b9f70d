"""Tell apart the tables of one sheet, which stand one under another or side by side."""

import contextlib
import itertools

from relaplace.reading.cells import Row, as_text, is_comment, is_value, is_word
from relaplace.reading.header import names_by_numbers
from relaplace.reading.layout import Table, find_table
from relaplace.reading.options import Options
from relaplace.support.errors import DataError

_MOST = 200  # tables
_JOINED = "all"


def table(rows: list[Row], separator: str, options: Options) -> Table:
    if options.skip:
        rows = [row for row in rows if row.line not in options.skip]
    stacked = _stacked(rows, separator)
    found = [part for each in stacked for part in _side_by_side(each, separator, options)]
    if len(found) == 1 and options.table in (None, 1, "1", _JOINED):
        return find_table(found[0], separator, options)
    titles = list(map(_title, found))
    named = {
        x if titles.count(x) == 1 else f"{x} [{k + 1}]": found[k] for k, x in enumerate(titles)
    }
    how = "side by side" if len(stacked) == 1 else "one under another"
    return find_table(
        options.chosen(named, f"there are {len(found)} tables, {how}"), separator, options
    )


def _title(rows: list[Row]) -> str:
    """Its first row, which is a title or its header."""
    first = next((row.cells for row in rows if row.filled), [])
    return "/".join(as_text(cell) for cell in first if cell != "")


def attempt(rows: list[Row], separator: str) -> Table | None:
    """The table that these rows hold, if they plainly hold one."""
    with contextlib.suppress(DataError):
        return find_table(rows, separator, Options(skip=[]))
    return None


def _stacked(rows: list[Row], separator: str) -> list[list[Row]]:
    """A table begins at a header that follows an empty row, or that repeats the first one."""
    starts, last, gap, head, waiting = [0], None, None, None, None
    for k, row in enumerate(rows):
        if not row.filled:
            gap = k if last and gap is None else gap
        elif is_comment(row):
            continue
        elif last and (row.cells == head or (gap is not None and _is_header(row, last))):
            waiting, head = k if gap is None else gap, row.cells
        elif any(map(is_value, row.cells)) and row.filled > 1:
            starts += [] if waiting is None else [waiting]
            last, gap, waiting = row, None, None
        elif not last:
            head = row.cells
    if len(starts) > _MOST:
        raise DataError(f"there are over {_MOST} tables, one under another.")
    found = [rows[a:b] for a, b in itertools.pairwise([*starts, len(rows)])]
    while len(found) > 1 and not ((first := attempt(found[0], separator)) and len(first.rows) > 1):
        if (
            first
            and first.header == (attempt(found[1], separator) or first._replace(header=[])).header
        ):
            break
        found.pop(0)  # A title may have numbers in it.
    return found


def _is_header(row: Row, last: Row) -> bool:
    """Whether it has only names, where the last row of data has a number or has no cell."""
    cells = [cell for cell in row.cells if cell != ""]
    if len(cells) < 2:
        return False
    if not all(is_word(cell) and not is_value(cell) for cell in cells):
        years = all(as_text(x)[:2] in ("19", "20") and len(as_text(x)) == 4 for x in cells[1:])
        return years and names_by_numbers(row, [])
    pairs = itertools.zip_longest(row.cells, last.cells, fillvalue=0)
    return any(own != "" and is_value(theirs) for own, theirs in pairs)


def _side_by_side(rows: list[Row], separator: str, options: Options) -> list[list[Row]]:
    """Tables are parted by an empty column. So may the columns of one table be."""
    used = sorted({k for row in rows if row.filled > 1 for k, x in enumerate(row.cells) if x != ""})
    starts = [k for before, k in itertools.pairwise(used) if k > before + 1]
    if not 0 < len(starts) < _MOST:
        return [rows]
    edges = itertools.pairwise([0, *starts, used[-1] + 2])
    parts = [
        [Row(x.line, (x.cells[a : b - 1] + [""] * (b - 1 - a))[: b - 1 - a]) for x in rows]
        for a, b in edges
    ]
    tables = [attempt(_trimmed(part), separator) for part in parts]
    if not all(tables):
        return [rows]
    names = [name for each in filter(None, tables) for name in each.header]
    lines = {tuple(row.line for row in each.rows) for each in filter(None, tables)}
    if options.table is None and len(lines) == 1 and len(set(names)) == len(names):
        options.notes.append(
            f"column {starts[0]} is empty, and the columns on its two sides are read as one table. "
            f'Give `table` as "{_JOINED}" to say so, or as 1 or 2 if they are tables side by side.'
        )
        return [rows]
    return [rows] if options.table == _JOINED else list(map(_trimmed, parts))


def _trimmed(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row.filled]
