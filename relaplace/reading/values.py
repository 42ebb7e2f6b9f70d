"""What each column holds: numbers, dates, truth values or labels."""

import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from relaplace.reading import dates, numbers
from relaplace.reading.cells import GAPS, UNIT, Quoted, as_text, composed, is_number
from relaplace.reading.column import Column, columns_of
from relaplace.reading.columns import CaseInsensitiveFrame, key, tidied
from relaplace.reading.layout import Table
from relaplace.reading.options import Options
from relaplace.reading.totals import totals

_SAMPLE = 5000  # rows, by which a column's kind is told
_REMARKS = re.compile(r"(?i)remar|comment|komment|\bnotes?\b|notiz|bemerk|merknad|opmerk|observaci")
_WITH_UNIT = re.compile(rf"([€$£]) ?[-\d.,]+|[-\d.,]+(?: |(?=[%€$£°]))({UNIT})")
# Na is sodium, and Nan a province.
_NO_LABEL = {"", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"}


def frame(table: Table, options: Options) -> pd.DataFrame:
    columns = table.columns or columns_of(table)
    for column in columns[1:]:
        column.first = columns[0]
    if unknown := options.text.keys() - set(map(key, table.header)):
        options.notes.append(f"`text` names {options.text[min(unknown)]}, which is no column.")
    numeric, marks = _numeric(columns, table.separator, options)
    if options.skip is None:
        loosely = functools.partial(_loosely, marks=marks, options=options)
        if (rows := totals(columns, [columns[k] for k in numeric], loosely, options)) is not None:
            columns = [column.kept(~rows) for column in columns]
            numeric, marks = _numeric(columns, table.separator, options)
    is_marked = any(
        is_number(x) and not isinstance(x, Quoted) for own in columns for x in own.cells[:50]
    )
    found, chosen, quoted = {}, set(numeric), []
    for k, column in enumerate(columns):
        if k in chosen:
            values = numbers.values_of(column, marks, options)
            if not numbers.are_labels(column, values, is_marked, options):
                found[column.name] = numbers.finished(column.spread(values), column.place, options)
                _note_serial_days(column, found[column.name], options)
                if is_marked and column.name and _is_quoted(column, values):
                    quoted.append(column.name)
                continue
        found[column.name] = _not_numbers(column, is_marked, options)
    _note_blanks(columns, options)
    names, attrs = _row_names(found.pop("", None), table.header), dict(table.attrs)
    if quoted:
        tidy = tidied(list(found))
        attrs["quoted"] = [tidy[name] for name in quoted]
    return framed(found, names, attrs)


def _is_quoted(column: Column, values: Any) -> bool:
    """Whether it holds whole numbers that are all in quotes, as R writes a factor."""
    known = [(x, value) for x, value in zip(column.cells, values, strict=True) if value == value]
    return bool(known) and all(isinstance(x, Quoted) and value % 1 == 0 for x, value in known)


def framed(columns: dict[str, Any], names: Any, attrs: Any) -> pd.DataFrame:
    tidy = {plain: columns[name] for name, plain in tidied(list(columns)).items()}
    found = CaseInsensitiveFrame(tidy, names, copy=False)
    found.attrs = attrs
    return found


def _numeric(
    columns: list[Column], separator: str, options: Options
) -> tuple[list[int], tuple[str, str]]:
    found = [k for k, column in enumerate(columns) if holds_numbers(column, options)]
    return found, numbers.decimal_mark([columns[k] for k in found], separator, options)


def _loosely(column: Column, marks: tuple[str, str], options: Options) -> Any:
    return column.spread(numbers.values_of(column, marks, options, strict=False))


def holds_numbers(column: Column, options: Options) -> bool:
    """Whether it is meant to, so that a word in it is a slip."""
    if column.parsed:
        return bool(column.name) or all(
            x.isdecimal() and x[0] != "0" for x in column.cells if x != "0"
        )
    if not column.name or key(column.name) in options.text:
        return False
    codes = numbers.absent(options)
    rows = column.codes[:: 1 + len(column.codes) // _SAMPLE]
    counts = dict(zip(*(x.tolist() for x in np.unique(rows, return_counts=True)), strict=True))
    known = {at: n for at, n in counts.items() if str(column.cells[at]).lower() not in codes}
    words = {at: n for at, n in known.items() if not _is_numeric(column.cells[at])}
    if not words:
        return bool(known) or len(column.cells) <= len(counts)
    if len(words) < len(known) and all(column.cells[at].lower() in GAPS for at in words):
        return True
    is_prose = all(" " in column.cells[at] for at in words) and 2 * sum(known.values()) <= len(rows)
    is_minor = 2 * sum(words.values()) <= sum(known.values())
    return is_minor and not is_prose and not _REMARKS.search(column.name)


def _is_numeric(cell: Any) -> bool:
    """A plus group, like 7+, is that age. A date such as 1.2.2020 is no number, nor is 27.4.1."""
    if not isinstance(cell, str):
        return True
    is_dotted = cell.count(".") > 1 and not re.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+(,\d*)?", cell)
    return is_number(cell.removesuffix("+")) and not is_dotted


def _not_numbers(column: Column, is_marked: bool, options: Options) -> Any:
    column = column.unparsed()
    is_listed = key(column.name) in options.text or not column.name
    gaps = _NO_LABEL | set(options.missing or ())
    cells: list[Any] = column.cells
    if set(map(type, cells)) != {str}:
        cells = [str(x) if isinstance(x, str) else as_text(x) for x in cells]
    cells = cells if "".join(cells).isascii() else list(map(composed, cells))
    if gaps.intersection(cells):
        kept = _na_labels(column, cells, is_marked, options) if "NA" in cells else []
        cells = [None if x in gaps and at not in kept else x for at, x in enumerate(cells)]
    if not is_listed:
        if (found := dates.truths(cells)) is not None:
            return found.take(column.codes)
        if (found := dates.dates(column, cells, options)) is not None:
            return found.take(column.codes)
        _note_units(column, [x for x in cells[:200] if x], options)
    return pd.Series(cells).array.take(column.codes)


def _note_units(column: Column, cells: list[str], options: Options) -> None:
    found = [_WITH_UNIT.fullmatch(x) for x in cells]
    if found and all(found) and len({x[1] or x[2] for x in found if x}) == 1:
        options.notes.append(
            f"column {column.name} has a unit in its cells, as in {cells[0]}, so it is left as "
            "text. Move the unit to the header, or list the column in `text`."
        )


def _note_serial_days(column: Column, values: Any, options: Options) -> None:
    """A spreadsheet's date that has lost its format."""
    is_named = re.fullmatch(r"(?i)(.*[\W_])?(dat[eoa]|datum|day|month|fecha)", column.name)
    if is_named and 20_000 < np.fmin.reduce(values) <= np.fmax.reduce(values) < 60_000:
        options.notes.append(
            f"column {column.name} is read as numbers, which may be a spreadsheet's count of days. "
            'If so, give them to pd.to_datetime with unit="D" and origin="1899-12-30".'
        )


def _na_labels(column: Column, cells: list[str], is_marked: bool, options: Options) -> list[int]:
    """The cells in which NA is a label, as it is of North America."""
    places = [at for at, x in enumerate(cells) if x == "NA"]
    others = [x for x in column.cells[:200] if x not in _NO_LABEL]
    if "NA" in (options.missing or ()):
        return []
    if is_marked and all(isinstance(x, Quoted) for x in others):  # as R writes them
        return [at for at in places if isinstance(column.cells[at], Quoted)]
    are_codes = bool(others) and all(
        re.fullmatch(r"[A-Z]{2,4}", str(x)) and x != "TRUE" for x in others
    )
    is_listed = key(column.name) in options.text
    if not column.name or (is_listed and (are_codes or options.missing is not None)):
        return places
    if is_listed or are_codes:
        options.notes.append(
            f"{column.place(column.row_of(places[0]))}, is read as missing. List NA in `missing` "
            "to say so. If it is a label, list the column in `text`, and give `missing` an empty "
            "list."
        )
    return []


def _note_blanks(columns: list[Column], options: Options) -> None:
    """Merged cells, once they are saved as text, leave their value in their first row alone."""
    first = columns[0]
    if len(columns) < 3 or "" not in first.cells[1:] or "" in (options.missing or ()):
        return
    is_blank = first.codes == first.cells.index("")
    heads = first.codes[~is_blank]
    if len(heads) > 1 and is_blank.mean() >= 0.4 and len(set(heads.tolist())) == len(heads):
        second = columns[1].codes
        if len(np.unique(second)) <= len(second) / 2:
            options.notes.append(
                f"column {first.name} has a value only in the first row of each run, as merged "
                "cells leave it. The rest are read as missing: fill them with .ffill(), or list "
                '"" in `missing` to say so.'
            )


def row_index(names: Any) -> Any:
    """Of integers, if every name is one."""
    index = pd.Index(names)
    if index.dtype.kind != "i" and all(re.fullmatch(r"0|[1-9][0-9]{0,17}", str(x)) for x in index):
        return index.astype(np.int64)
    return index


def _row_names(names: Any, header: list[str]) -> Any:
    """None for R's or pandas's own count of the rows. A matrix of numbered columns keeps it."""
    if names is None or pd.isna(names).any():
        return None if names is None else pd.Index(names)
    if (index := row_index(names)).dtype.kind != "i":
        return index
    is_matrix = len(header) > 2 and all(re.fullmatch(r"X?\d+\+?", x) for x in header[1:])
    counts = (np.diff(index) == 1).all() and index[0] in (0, 1)
    return None if counts and not (is_matrix and index[0]) else index
