"""From rows to one table, without its comments, empty rows and notes."""

import collections
import re
from typing import Any, NamedTuple

from relaplace.reading.cells import Quoted, Row, is_comment, is_number, is_word, rows_named
from relaplace.reading.columns import key
from relaplace.reading.header import header_and_data, one_header
from relaplace.reading.options import Options
from relaplace.reading.shape import Shape
from relaplace.support.errors import DataError


class Table(NamedTuple):
    header: list[str]  # the first is empty if that column holds the names of the rows
    rows: list[Row]
    separator: str = ""  # none, in a workbook
    places: tuple[int, ...] = ()  # of the columns, among the file's
    columns: Any = None  # those of a long file, of which `rows` are only the two ends
    attrs: tuple[tuple[str, Any], ...] = ()  # what the file holds besides


def find_table(everything: list[Row], separator: str, options: Options) -> Table:
    comments, rows = _without_comments([row for row in everything if row.filled])
    shape = Shape(rows, separator)
    heads, data = header_and_data(rows, comments, shape, options)
    head = one_header(heads, data, shape, options)
    _drop_notes(data, shape, options)
    below = (row for row in comments if row.line > head.line and shape.is_whole(row))
    if doubtful := list(filter(_may_be_id, below)):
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


def _without_comments(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The comments, and the rest. An id is none if it is quoted, or if all the data have one."""
    has_others = any(any(map(is_number, row.cells[1:])) for row in rows if not is_comment(row))
    comments, rest = list[Row](), list[Row]()
    for row in rows:
        is_data = not is_comment(row) or (
            _may_be_id(row) and (isinstance(row.cells[0], Quoted) or not has_others)
        )
        (rest if is_data else comments).append(row)
    return comments, rest


def _with_ids(
    head: Row, data: list[Row], doubtful: list[Row], shape: Shape, options: Options
) -> list[Row]:
    """Rows that begin like #101 may be data, or may have been commented out."""
    if options.skip is not None or key(head.cells[0]) in options.text:
        return sorted(data + doubtful, key=lambda row: row.line)
    verb = "begin" if doubtful[1:] else "begins"
    what = f"{rows_named([x.line for x in doubtful])} {verb} {doubtful[0].cells[0]}"
    way = "List such rows in `skip` if they are comments, or give an empty list if they are data."
    if 0 not in shape.numeric:
        raise DataError(f"{what}, which may be a label or a comment. {way}")
    options.notes.append(f"{what}, which is taken for a comment and left out. {way}")
    return data


def _drop_notes(data: list[Row], shape: Shape, options: Options) -> None:
    """Those under the table, and remarks that have a row to themselves within it."""
    while len(data) > 1:
        # After an empty row, a sentence is a note even where a label could stand.
        last, label = data[-1], data[-1].cells[0]
        is_apart = last.line > data[-2].line + 1 and last.filled == 1 < shape.width
        if not (shape.is_note(last) or (is_apart and is_word(label) and " " in label)):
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


def _aligned(head: Row, rows: list[Row], shape: Shape) -> Table:
    """Give every row the header's columns."""
    header, separator = head.cells, shape.separator
    is_short = separator and len(header) == shape.width - 1 and rows[0].cells[-1] != ""
    if is_short and all(map(shape.is_whole, rows[:3])):
        _require_row_names(head, rows)
        header.insert(0, "")
    named = len(header)
    beyond = [x for row in rows if len(row.cells) > named for x in row.cells[named:] if x != ""]
    # Words beyond a last column of numbers cannot be the rest of a cell that was split.
    are_remarks = separator != " " and (named - 1 in shape.numeric or not separator)
    if beyond and are_remarks and all(map(is_word, beyond)):
        header += [""] * (max(len(row.cells) for row in rows) - named)
    for row in rows:
        extra = any(cell != "" for cell in row.cells[len(header) :])
        if extra or (separator and len(row.cells) < named):
            raise DataError(
                f"row {row.line} has {len(row.cells)} cells, but the header in row {head.line} has "
                f"{named}. Write NA for a missing value, and quote a cell with a separator in it."
            )
    rows = [Row(row.line, row.cells + [""] * (len(header) - len(row.cells))) for row in rows]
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
    is_quoted = all(isinstance(x, Quoted) for x in names) and type(rows[0].cells[-1]) is str
    is_repeated = all(row.cells[:1] == row.cells[1:2] for row in rows)
    are_names = numbered or is_quoted or is_repeated or all(map(is_word, names))
    if len(set(names)) < len(names) or not are_names:
        raise DataError(
            f"the header in row {head.line} has one name fewer than the rows have cells."
        )
