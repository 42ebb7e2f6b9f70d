"""Find the header and the data among a file's titles, comments, empty rows and notes."""

import collections
import itertools
import re
from typing import Any, NamedTuple

from relaplace.support.errors import DataError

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


class _Shape:
    """How wide the table is, and which of its columns hold numbers."""

    def __init__(self, rows: list[Row], separator: str) -> None:
        numeric = [row for row in rows[:_SAMPLE] if any(map(is_number, row.cells))]
        if not numeric:
            raise DataError("no rows of numbers were found.")
        widths = collections.Counter(len(row.cells) for row in reversed(numeric))
        self.separator = separator
        self.width = widths.most_common(1)[0][0] if separator else max(widths)
        usual = [row for row in numeric if self.is_whole(row)]
        usual = usual[1:] or usual  # the first may be a header
        self.numeric = [k for k in range(self.width) if sum(_kind(row, k) for row in usual) > 0]

    def is_whole(self, row: Row) -> bool:
        return len(row.cells) == self.width or not self.separator

    def is_data(self, row: Row) -> bool:
        """A header may have numbers too, as ages are, but not in the first column of numbers."""
        kinds = [_kind(row, k) for k in self.numeric]
        return sum(kinds) >= 0 and any(kinds) and kinds[0] >= 0

    def is_gap(self, row: Row) -> bool:
        """A row of data whose numbers are all missing."""
        return self.is_whole(row) and not any(_kind(row, k) for k in self.numeric)

    def is_note(self, row: Row) -> bool:
        first = row.cells[0]
        if self.width == 1 or not _is_word(first) or self.is_gap(row):
            return False
        return _filled(row) == 1 or (self.separator == " " and first.endswith(":"))


def _kind(row: Row, column: int) -> int:
    """One for a number, minus one for a word, and zero for what is missing."""
    cell = row.cells[column] if column < len(row.cells) else ""
    return 1 if is_number(cell) else -_is_word(cell)


def find_table(everything: list[Row], separator: str) -> Table:
    comments = [row for row in everything if _filled(row) and _is_comment(row)]
    rows = [row for row in everything if _filled(row) and not _is_comment(row)]
    shape = _Shape(rows, separator)
    head, data = _header_and_data(rows, comments, shape)
    while len(data) > 1 and shape.is_note(data[-1]):
        data.pop()
    for row in comments:
        is_label = 0 not in shape.numeric and re.match(r"#[^\s#]", str(row.cells[0]))
        if is_label and row.line > head.line and shape.is_whole(row) and shape.is_data(row):
            raise DataError(
                f"row {row.line} begins {row.cells[0]}, which may be a label or a comment. Put a "
                "space after the # of a comment, or take it out of a label."
            )
    if shape.width == 1:
        blanks = [x for x in everything if not _filled(x) and data[0].line < x.line < data[-1].line]
        for row in (row for row in blanks if separator and not row.cells):
            raise DataError(f"row {row.line} is empty. In a single column, write NA for a gap.")
        data = sorted(data + blanks)
    return _aligned(head, data, shape.width, separator)


def _header_and_data(rows: list[Row], comments: list[Row], shape: _Shape) -> tuple[Row, list[Row]]:
    begins = (k for k, x in enumerate(rows) if shape.is_data(x) and _filled(x) > (shape.width > 1))
    first = next(begins, 0)
    has_header = any(_filled(row) >= shape.width - 1 > 1 for row in rows[:first])
    if _is_run(rows[first]) and not has_header:
        first += 1
    # A row with many gaps is data too, if it follows the header.
    while first > 1 and not _is_units(row := rows[first - 1]) and not _is_run(row):
        if not (shape.is_data(row) or shape.is_gap(row)):
            break
        first -= 1
    above = rows[:first] or [_uncommented(x) for x in comments if x.line < rows[0].line]
    above, data = [row for row in above if not _is_units(row)], rows[first:]
    if not above or not data:
        raise DataError(f"row {rows[0].line} holds data, and no header stands above it.")
    # With a slip in its first cell, the first row of data would pass for the header.
    if above[1:] and _filled(above[-2]) >= shape.width and any(map(is_number, above[-1].cells)):
        data.insert(0, above.pop())
    return above[-1], data


def _is_run(row: Row) -> bool:
    """A word and then consecutive years or ages, as over a wide table."""
    rest = [str(cell) for cell in row.cells[1:]]
    if len(rest) < 2 or is_number(row.cells[0]) or not all(map(str.isdecimal, rest)):
        return False
    return all(int(b) == int(a) + 1 for a, b in itertools.pairwise(rest))


def _is_units(row: Row) -> bool:
    """Or a rule under the header."""
    return all(re.fullmatch(r"|[(\[].*[)\]]|[-=+:]+", str(cell)) for cell in row.cells)


def _uncommented(row: Row) -> Row:
    first = str(row.cells[0]).lstrip("# ")
    return Row(row.line, [first] * bool(first) + row.cells[1:])


def _aligned(head: Row, rows: list[Row], width: int, separator: str) -> Table:
    """Give every row the header's columns."""
    header = [f"{x:g}" if isinstance(x, float) else " ".join(str(x).split()) for x in head.cells]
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
    are_names = numbered or all(map(_is_word, names)) or names == [row.cells[1] for row in rows]
    if len(set(names)) < len(names) or not are_names:
        raise DataError(
            f"the header in row {head.line} has one name fewer than the rows have cells."
        )
