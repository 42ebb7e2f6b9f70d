"""Find the header and the data among a table's titles, comments, empty rows and notes."""

import collections
import itertools
import re
from typing import Any, NamedTuple

from relaplace.reading.cells import (
    Quoted,
    Row,
    as_text,
    is_comment,
    is_number,
    is_value,
    is_word,
    rows_named,
)
from relaplace.reading.columns import key
from relaplace.reading.options import Options, require_few
from relaplace.support.errors import DataError

_SAMPLE = 2000
_NOTE = re.compile(r"(?i)\*|(sources?|notes?|nb|remarks?|quelle|kilde|källa|fuente|fonte|bron)\s*:")


class Table(NamedTuple):
    header: list[str]  # the first is empty if that column holds the names of the rows
    rows: list[Row]
    separator: str = ""  # none, in a workbook
    places: tuple[int, ...] = ()  # of the columns, among the file's
    columns: Any = None  # those of a long file, of which `rows` are only the two ends
    attrs: tuple[tuple[str, Any], ...] = ()  # what the file holds besides


class _Shape:
    """How wide the table is, and which of its columns hold numbers."""

    def __init__(self, rows: list[Row], separator: str) -> None:
        numeric = [row for row in rows[:_SAMPLE] if any(map(is_value, row.cells))]
        if not numeric:
            raise DataError("no rows of numbers were found.")
        widths = collections.Counter(len(row.cells) for row in reversed(numeric))
        widths.update(
            len(row.cells) for row in rows[:1] if len(row.cells) in widths and row not in numeric
        )
        self.separator = separator
        self.width = widths.most_common(1)[0][0] if separator else max(widths)
        require_few(len(rows) * max(len(row.cells) for row in rows))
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
        first = next(cell for cell in row.cells if cell != "")
        if not is_word(first) or is_value(first):
            return False
        if _NOTE.match(first) and (first[0] != "*" or not self.is_data(row)):
            return True
        if self.width == 1 or self.is_gap(row):
            return False
        is_alone = row.filled == 1 and row.cells[0] != ""
        return is_alone or (self.separator == " " and first.endswith(":"))


def _kind(row: Row, column: int) -> int:
    """One for a number or a date, minus one for a word, and zero for what is missing."""
    cell = row.cells[column] if column < len(row.cells) else ""
    return 1 if is_value(cell) else -is_word(cell)


def find_table(everything: list[Row], separator: str, options: Options) -> Table:
    comments, rows = _without_comments([row for row in everything if row.filled], options)
    shape = _Shape(rows, separator)
    heads, data = _header_and_data(rows, comments, shape)
    head = _one_header(heads, data, shape)
    _drop_notes(data, shape, options)
    if doubtful := [
        x for x in comments if x.line > head.line and _may_be_id(x) and shape.is_whole(x)
    ]:
        data = _with_ids(head, data, doubtful, shape, options)
    if shape.width == 1:
        blanks = [x for x in everything if not x.filled and data[0].line < x.line < data[-1].line]
        for row in (row for row in blanks if separator and not row.cells):
            raise DataError(f"row {row.line} is empty. In a single column, write NA for a gap.")
        data = sorted(data + blanks, key=lambda row: row.line)
    return _aligned(head, data, shape)


def _may_be_id(row: Row) -> bool:
    """Like #101, in a row that has numbers."""
    first, *rest = row.cells
    return bool(re.fullmatch(r"#[^\s#]+", str(first))) and any(map(is_number, rest))


def _without_comments(rows: list[Row], options: Options) -> tuple[list[Row], list[Row]]:
    comments, rest = list[Row](), list[Row]()
    for row in rows:
        is_label = isinstance(row.cells[0], Quoted) and _may_be_id(row)
        (comments if is_comment(row) and not is_label else rest).append(row)
    if any(any(map(is_number, row.cells[1:])) for row in rest) or not any(
        map(_may_be_id, comments)
    ):
        return comments, rest
    return [x for x in comments if not _may_be_id(x)], [
        x for x in rows if not is_comment(x) or _may_be_id(x)
    ]


def _with_ids(
    head: Row, data: list[Row], doubtful: list[Row], shape: _Shape, options: Options
) -> list[Row]:
    """Rows that begin like #101 may be data, or may have been commented out."""
    if options.skip is not None or key(head.cells[0]) in options.text:
        return sorted(data + doubtful, key=lambda row: row.line)
    what = f"{rows_named([x.line for x in doubtful])} begin{'s' * (len(doubtful) == 1)} {doubtful[0].cells[0]}"
    way = "List such rows in `skip` if they are comments, or give an empty list if they are data."
    if 0 not in shape.numeric:
        raise DataError(f"{what}, which may be a label or a comment. {way}")
    options.notes.append(f"{what}, which is taken for a comment and left out. {way}")
    return data


def _drop_notes(data: list[Row], shape: _Shape, options: Options) -> None:
    """Those under the table, and remarks that have a row to themselves within it."""
    while len(data) > 1:
        # After an empty row, a sentence is a note even where a label could stand.
        is_apart = data[-1].line > data[-2].line + 1 and data[-1].filled == 1 < shape.width
        if not (
            shape.is_note(data[-1])
            or (is_apart and " " in str(data[-1].cells[0]) and is_word(data[-1].cells[0]))
        ):
            break
        data.pop()
    lines = [x.line for x in data if x.filled == 1 and " " in str(x.cells[0]) and shape.is_note(x)]
    if lines and len(lines) < len(data) / 2:
        options.notes.append(
            f"the remark in {rows_named(lines)} has no numbers, and is left out. List such rows "
            "in `skip` to say so."
        )
        gone = set(lines)
        data[:] = [row for row in data if row.line not in gone]


def _header_and_data(
    rows: list[Row], comments: list[Row], shape: _Shape
) -> tuple[list[Row], list[Row]]:
    begins = (
        k
        for k, x in enumerate(rows)
        if shape.is_data(x) and x.filled > (shape.width > 1) and not shape.is_note(x)
    )
    first = next(begins, 0)
    has_header = any(row.filled >= shape.width - 1 > 1 for row in rows[:first])
    if not has_header and names_by_numbers(rows[first], rows[first + 1 : first + 20]):
        first += 1
    # A row with many gaps is data too, if it follows the header.
    while first > 1 and not _is_units(row := rows[first - 1]) and not names_by_numbers(row, []):
        if not (shape.is_data(row) or shape.is_gap(row)):
            break
        first -= 1
    above = rows[:first] or [_uncommented(x, shape) for x in comments if x.line < rows[0].line]
    above, data = [row for row in above if not _is_units(row)], rows[first:]
    if not above or not data:
        raise DataError(f"row {rows[0].line} holds data, and no header stands above it.")
    # With a slip in its first cell, the first row of data would pass for the header.
    is_slip = any(map(is_number, above[-1].cells)) and not names_by_numbers(above[-1], [])
    if above[1:] and above[-2].filled >= shape.width and is_slip:
        data.insert(0, above.pop())
    return above[-2:], data


def names_by_numbers(row: Row, below: list[Row]) -> bool:
    """Whether it is a word and then years or ages, as over a wide table."""
    corner, *rest = row.cells
    rest = [cell for cell in rest if cell != ""]
    if not rest or (
        is_value(corner)
        and not (isinstance(corner, Quoted) and below and len(below[0].cells) > len(row.cells))
    ):
        return False
    if below and all(isinstance(x, Quoted) for x in rest):
        return not any(
            isinstance(x, Quoted) for each in below for x in each.cells[1:]
        ) or names_by_numbers(row, [])
    texts = [as_text(cell).rstrip("+") for cell in rest]
    if not all(x.isascii() and x.isdecimal() and len(x) < 9 for x in texts):
        return False
    numbers = list(map(int, texts))
    steps = {b - a for a, b in itertools.pairwise(numbers)}
    if not steps or min(steps) <= 0:
        return False
    is_corner = corner == "" and bool(below) and all(each.cells[0] != "" for each in below)
    is_even = steps == {1} or (len(steps) == 1 and len(numbers) > 3)
    return is_even or is_corner or 1800 <= numbers[0] < numbers[-1] <= 2200


def _is_units(row: Row) -> bool:
    """Or a rule under the header."""
    return all(re.fullmatch(r"|[(\[].*[)\]]|[-=+:]+", str(cell)) for cell in row.cells)


def _uncommented(row: Row, shape: _Shape) -> Row:
    first = str(row.cells[0]).lstrip("# ") or "#" * (shape.separator != " " and shape.is_whole(row))
    return Row(row.line, [first] * bool(first) + row.cells[1:])


def _one_header(heads: list[Row], data: list[Row], shape: _Shape) -> Row:
    """The row above a header may name a column that it leaves blank, or tell its repeats apart."""
    *above, head = heads
    names = [" ".join(as_text(cell).split()) for cell in head.cells]
    if above and above[0].line == head.line - 1 and len(set(above[0].cells) - {""}) > 1:
        upper = [as_text(cell) for cell in above[0].cells] + [""] * len(names)
        groups = list(itertools.accumulate(upper, lambda last, own: own or last))
        counts = collections.Counter(names)
        for k, name in enumerate(names):
            if not name and any(_kind(row, k) for row in data[:_SAMPLE]):
                names[k] = upper[k]
            elif name and counts[name] > 1:
                names[k] = f"{groups[k]} {name}".strip()
    while names and not names[-1]:
        names.pop()
    return Row(head.line, names)


def _aligned(head: Row, rows: list[Row], shape: _Shape) -> Table:
    """Give every row the header's columns."""
    header, separator = head.cells, shape.separator
    if (
        separator
        and len(header) == shape.width - 1
        and all(len(x.cells) == shape.width for x in rows[:3])
        and rows[0].cells[-1] != ""
    ):
        _require_row_names(head, rows)
        header.insert(0, "")
    named = len(header)
    beyond = [x for row in rows if len(row.cells) > named for x in row.cells[named:] if x != ""]
    # Words beyond a last column of numbers cannot be the rest of a cell that was split.
    if (
        beyond
        and all(is_word(x) for x in beyond)
        and separator != " "
        and (named - 1 in shape.numeric or not separator)
    ):
        header += [""] * (max(len(row.cells) for row in rows) - named)
    for row in rows:
        extra = any(cell != "" for cell in row.cells[len(header) :])
        if extra or (separator and len(row.cells) < named):
            raise DataError(
                f"row {row.line} has {len(row.cells)} cells, but the header in row {head.line} has "
                f"{named}. Write NA for a missing value, and quote a cell with a separator in it."
            )
    rows = [
        Row(x.line, x.cells + [""] * (len(header) - len(x.cells)))
        if len(x.cells) < len(header)
        else x
        for x in rows
    ]
    kept = [k for k, name in enumerate(header) if name or any(row.cells[k] != "" for row in rows)]
    for k in (k for k in kept[1:] if not header[k]):
        if k < named:
            raise DataError(f"column {k + 1} has values, but no name in row {head.line}.")
        header[k] = f"column {k + 1}"
    for name, count in collections.Counter(header[k] for k in kept).items():
        if count > 1:
            raise DataError(f"row {head.line} has more than one column named {name}.")
    rows = [Row(x.line, [x.cells[k] for k in kept]) for x in rows]
    return Table([header[k] for k in kept], rows, separator, tuple(kept))


def _require_row_names(head: Row, rows: list[Row]) -> None:
    """R gives the names of its rows no header. Anything else one short is a name left out."""
    names = [row.cells[0] for row in rows]
    numbered = all(x.isascii() and x.isdecimal() for x in names) and min(map(len, names)) < 4
    is_quoted = all(isinstance(x, Quoted) for x in names) and not isinstance(
        rows[0].cells[-1], Quoted
    )
    is_repeated = names == [row.cells[1:2] and row.cells[1] for row in rows]
    if len(set(names)) < len(names) or not (
        numbered or is_quoted or is_repeated or all(map(is_word, names))
    ):
        raise DataError(
            f"the header in row {head.line} has one name fewer than the rows have cells."
        )
