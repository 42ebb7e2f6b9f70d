"""Excel's and LibreOffice's workbooks.

openpyxl reads .xlsx, since it tells an error or an unworked formula from an empty cell, and its
memory does not depend on how far apart the cells lie. calamine reads the rest.
"""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree import ElementTree

from relaplace.reading import parts
from relaplace.reading.cells import Quoted, Row, is_number
from relaplace.reading.layout import Table
from relaplace.reading.options import Options, reader, require_few, require_small
from relaplace.support.errors import DataError

MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
Sheets = dict[str, list[Row]]
Merged = list[tuple[tuple[int, int], tuple[int, int]]]  # the first and last cell of each, from zero

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def table(content: bytes, options: Options) -> Table:
    try:
        sheets = _sheets(content, options.sheet)
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Libraries raise many kinds, and Rust's panic is no Exception.
        what = "no workbook" if content.startswith(MARKS[0]) else "an old or a locked Excel file"
        raise DataError(f"this is {what}, or it is damaged: {error}. Save it as CSV.") from None
    full = [name for name, rows in sheets.items() if _holds_table(rows)] if len(sheets) > 1 else []
    if len(full) > 1:
        raise DataError(f"the sheets {', '.join(full)} all hold tables. Choose one with `sheet`.")
    return parts.table(sheets[full[0]] if full else next(iter(sheets.values()), []), "", options)


def _holds_table(rows: list[Row]) -> bool:
    """If perhaps a faulty one."""
    return sum(row.filled > 1 and any(map(is_number, row.cells)) for row in rows) > 2 or (
        (found := parts.attempt(rows, "")) is not None and len(found.rows) > 1
    )


def _chosen(names: list[str], sheet: str | None) -> list[str]:
    if sheet is not None and sheet not in names:
        raise DataError(f"there is no sheet {sheet!r}. The sheets are: {', '.join(names)}.")
    return [name for name in names if sheet in (None, name)]


def _sheets(content: bytes, sheet: str | None) -> Sheets:
    merged: dict[str, Merged] = {}
    if content.startswith(MARKS[0]):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_small(sum(x.file_size for x in archive.infolist()), "unpacked, the workbook")
            if "content.xml" in archive.namelist():
                merged = _surveyed_ods(archive.read("content.xml"))
            elif "xl/workbook.bin" in archive.namelist():
                raise DataError("this is a binary .xlsb workbook. Save it as .xlsx or as CSV.")
            else:
                with _without_its_warnings():
                    return _xlsx(content, archive, sheet)
    book = reader("python_calamine", "python-calamine").load_workbook(io.BytesIO(content))
    sheets = {name: book.get_sheet_by_name(name) for name in _chosen(book.sheet_names, sheet)}
    return {
        name: _rows(
            own.to_python(skip_empty_area=False), own.merged_cell_ranges or merged.get(name, [])
        )
        for name, own in sheets.items()
    }


@contextlib.contextmanager
def _without_its_warnings() -> Iterator[None]:
    """openpyxl's are of styles and the like. `catch_warnings` would undo other threads' filters."""
    filters: Any = warnings.filters
    filters.insert(0, own := ("ignore", None, UserWarning, re.compile(r"openpyxl\."), 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(own)


def _xlsx(content: bytes, archive: zipfile.ZipFile, sheet: str | None) -> Sheets:
    import openpyxl
    from openpyxl.utils import range_boundaries

    def opened(*, results: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)

    book, found = opened(results=True), {}
    for name in _chosen([each.title for each in book.worksheets], sheet):
        source = archive.read(vars(book[name])["_worksheet_path"])
        book[name].reset_dimensions()  # which a file may state wrongly
        values = book[name].values
        if re.search(
            rb"<(?:\w+:)?f[ >]", source
        ):  # One that was never worked out is shown as it is.
            (formulas := opened(results=False)[name]).reset_dimensions()
            pairs = zip(book[name].iter_rows(), formulas.values, strict=True)
            values = (
                [
                    b if a.value is None and a.data_type == "n" else a.value
                    for a, b in zip(*x, strict=True)
                ]
                for x in pairs
            )
        spans = (
            range_boundaries(x.decode()) for x in re.findall(rb'mergeCell ref="([\w:]+)"', source)
        )
        found[name] = _rows(values, [((b - 1, a - 1), (d - 1, c - 1)) for a, b, c, d in spans])
    return found


def _surveyed_ods(source: bytes) -> dict[str, Merged]:
    """Each sheet's merged cells. A few bytes may repeat a cell without end, so they are counted."""
    found, total = {}, 0
    for sheet in ElementTree.fromstring(source).iter(f"{_TABLE}table"):
        merged, row, widest, size = Merged(), 0, 0, 0
        for line in sheet.iter(f"{_TABLE}table-row"):
            column, below = 0, row + int(line.get(f"{_TABLE}number-rows-repeated", 1))
            for cell in line:
                down, across = (
                    int(cell.get(f"{_TABLE}number-{x}-spanned", 1)) for x in ("rows", "columns")
                )
                merged += [((row, column), (row + down - 1, column + across - 1))] * (
                    down * across > 1
                )
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                if len(cell) or any("value" in name for name in cell.attrib):
                    widest = max(widest, column)
                    require_few(total + (size := below * widest))
            row = below
        found[sheet.get(f"{_TABLE}name", "")], total = merged, total + size
    return found


def _cell(value: Any) -> Any:
    """Dates and truth values are given as a text file would have them."""
    if type(value) in (int, float):
        return value
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    text = (
        ""
        if value is None
        else str(value).upper()
        if isinstance(value, bool)
        else str(value).strip()
    )
    return Quoted(text) if is_number(text) else text


def _rows(values: Iterable[Any], merged: Merged) -> list[Row]:
    rows, cells = [], 0
    for line, own in enumerate(values, 1):
        require_few(cells := cells + len(own) + 1)
        rows.append(Row(line, list(map(_cell, own))))
    for (top, left), (bottom, right) in merged:
        if top < len(rows) and left < len(first := rows[top].cells):
            # A title or a remark that runs across the table is one cell, and stays one.
            right = right if is_number(first[left]) and rows[top].filled > 1 else left
            bottom = bottom if rows[top].filled > 1 else top
            require_few(cells := cells + (min(bottom, len(rows)) - top + 1) * (right + 1))
            for row in rows[top : bottom + 1]:
                row.cells.extend([""] * (right + 1 - len(row.cells)))
                row.cells[left : right + 1] = [first[left]] * (right + 1 - left)
    return rows
