"""Find the header and the data among a file's titles, comments, empty rows and notes."""

import collections
import re
from typing import Any, NamedTuple

from relaplace.errors import DataError

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "<na>"])
_NUMBER = re.compile(
    r"[-+−–]?(\d+([.,'’ \u00a0\u202f\u2009]\d+)*[.,]?|[.,]\d+)([eE][-+−]?\d+)?", re.ASCII
)
_SAMPLE = 2000


class Row(NamedTuple):
    line: int
    cells: list[Any]  # text, or a workbook's numbers


class Table(NamedTuple):
    header: list[str]  # the first is empty if that column holds the names of the rows
    rows: list[Row]


def is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or _NUMBER.fullmatch(cell) is not None


def _is_word(cell: Any) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def _is_comment(row: Row) -> bool:
    first = next(cell for cell in row.cells if cell != "")
    return isinstance(first, str) and re.match(r"#(?![A-Z/0]+[!?]$|N/A$)", first) is not None


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def find_table(rows: list[Row], separator: str) -> Table:
    rows = [row for row in rows if _filled(row)]
    comments = [row for row in rows[:_SAMPLE] if _is_comment(row)]
    rows = [row for row in rows if not _is_comment(row)]
    numeric = [row for row in rows[:_SAMPLE] if any(map(is_number, row.cells))]
    if not numeric:
        raise DataError("no rows of numbers were found.")
    widths = collections.Counter(len(row.cells) for row in reversed(numeric))
    width = widths.most_common(1)[0][0] if separator else max(widths)
    typical = [row for row in numeric if len(row.cells) == width or not separator]
    typical = typical[1:] or typical  # the first may be a header
    columns = [
        k
        for k in range(width)
        if sum(_kind(row.cells[k]) for row in typical if k < len(row.cells)) > 0
    ]

    def is_data(row: Row) -> bool:
        """A header may have numbers too, as ages are, but not in the first column of numbers."""
        kinds = [_kind(row.cells[k]) for k in columns if k < len(row.cells)]
        return sum(kinds) >= 0 and any(kinds) and kinds[0] >= 0

    begins = (k for k, row in enumerate(rows) if is_data(row) and _filled(row) > (width > 1))
    first = next(begins, 0)
    # A row with one value and many gaps is data too, if it follows the header.
    while first > 1 and is_data(rows[first - 1]):
        first -= 1
    above = rows[:first] or [_uncommented(x) for x in comments if x.line < rows[0].line]
    above, data = [row for row in above if not _is_units(row)], rows[first:]
    if not above:
        raise DataError(f"row {data[0].line} holds data, and no header stands above it.")
    # With a slip in its first cell, the first row of data would pass for the header.
    if len(above) > 1 and _filled(above[-2]) >= width and any(map(is_number, above[-1].cells)):
        data.insert(0, above.pop())
    while width > 1 and len(data) > 1 and _is_note(data[-1], separator):
        data.pop()
    return _aligned(above[-1], data, width, separator)


def _kind(cell: Any) -> int:
    return 1 if is_number(cell) else -_is_word(cell)


def _is_units(row: Row) -> bool:
    """Or a rule under the header."""
    return all(re.fullmatch(r"|[(\[].*[)\]]|[-=+:]+", str(cell)) for cell in row.cells)


def _uncommented(row: Row) -> Row:
    first = str(row.cells[0]).lstrip("# ")
    return Row(row.line, [first] * bool(first) + row.cells[1:])


def _is_note(row: Row, separator: str) -> bool:
    first = row.cells[0]
    return _is_word(first) and (_filled(row) == 1 or (separator == " " and first.endswith(":")))


def _aligned(head: Row, rows: list[Row], width: int, separator: str) -> Table:
    """Give every row the header's columns."""
    header = [
        f"{cell:g}" if isinstance(cell, float) else " ".join(str(cell).split())
        for cell in head.cells
    ]
    while header and not header[-1]:
        header.pop()
    if separator and len(header) == width - 1 and all(row.cells[-1] != "" for row in rows[:1]):
        _require_row_names(head, rows)
        header.insert(0, "")
    for row in rows:
        extra = any(cell != "" for cell in row.cells[len(header) :])
        if extra or (separator and len(row.cells) < len(header)):
            raise DataError(
                f"row {row.line} has {len(row.cells)} cells, but the header in row {head.line} has "
                f"{len(header)}. Write NA for a missing value, and quote a cell with a separator "
                "in it."
            )
        row.cells.extend([""] * (len(header) - len(row.cells)))
    kept = [k for k, name in enumerate(header) if name or any(row.cells[k] != "" for row in rows)]
    for k in kept[1:]:
        if not header[k]:
            raise DataError(f"column {k + 1} has values, but no name in row {head.line}.")
    for name, count in collections.Counter(header[k] for k in kept).items():
        if count > 1:
            raise DataError(f"row {head.line} has more than one column named {name}.")
    return Table([header[k] for k in kept], [Row(x.line, [x.cells[k] for k in kept]) for x in rows])


def _require_row_names(head: Row, rows: list[Row]) -> None:
    """R gives the names of its rows no header. Anything else one short is a name left out."""
    names = [row.cells[0] for row in rows]
    numbered = all(name.isdecimal() for name in names) and min(map(int, names)) < 1000
    if len(set(names)) < len(names) or not (
        numbered or all(map(_is_word, names)) or names == [row.cells[1] for row in rows]
    ):
        raise DataError(
            f"the header in row {head.line} has one name fewer than the rows have cells."
        )
