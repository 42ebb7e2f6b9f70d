"""Read a long, regular text table with pandas. Its two ends are read as a short file is.

pandas pads a short row, and does not say which cells were quoted. So the bytes of each block are
surveyed first, and a file with anything irregular is left to the slower reader.
"""

import functools
import io
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from relaplace.reading import numbers, parts, values
from relaplace.reading.cells import Quoted, Row
from relaplace.reading.column import PARSED, Column, columns_of
from relaplace.reading.formats import delimited
from relaplace.reading.layout import Table
from relaplace.reading.options import Options, require_few
from relaplace.support.cores import side_by_side
from relaplace.support.errors import DataError
from relaplace.support.types import Bools

LONG = 200_000  # bytes
_END, _BLOCK, _CHUNK = 12_000, 1 << 21, 1 << 18  # read slowly; by one call of pandas; of NumPy
_NEWLINE, _QUOTE, _HASH, _SPACE, _ZERO = b'\n"# 0'
_GAPS = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "n/a", "<NA>"]
# From 3.1, pandas always gives the nearest float, and its parser is meant for threads.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACTLY: dict[str, Any] = {"float_precision": "round_trip"} if _IS_OLD else {}


class _IrregularError(Exception):
    """The file is not one for this reader."""


class _Plan(NamedTuple):
    separator: str
    mark: str
    width: int
    numeric: set[int]  # the columns that pandas may take for numbers
    names: int | None  # that of the names of the rows, which must then be whole


class _Coded(NamedTuple):
    cells: Any  # an array of those that differ
    are_quoted: Bools
    codes: Any


def table(content: bytes, options: Options) -> Table | None:
    begin = content.find(b"\n", _END) + 1
    end = content.rfind(b"\n", 0, len(content) - _END // 4) + 1
    if len(content) < LONG or not 0 < begin < end or options.table is not None:
        return None
    if b"\\" in content and b'\\"' in content:  # which may be a quote within a cell
        return None
    try:
        return _table(content, begin, end, options)
    except (DataError, _IrregularError, pd.errors.ParserError):  # The slower reader says where.
        return None


def _table(content: bytes, begin: int, end: int, options: Options) -> Table:
    top, separator = delimited.rows(delimited.text_of(content[:begin]))
    below, first = delimited.split(delimited.text_of(content[end:]), separator), top[-1].line + 1

    def ends_of(count: int, own: Options) -> Table:
        """With so many rows between them."""
        rows = top + [Row(x.line + first + count - 1, x.cells) for x in below]
        found = parts.table(rows, separator, own)
        if not {first - 1, first + count} <= {row.line for row in found.rows}:
            raise _IrregularError
        return found

    trial = Options(
        skip=options.skip and [x for x in options.skip if x < first], text=options.text.values()
    )
    plan = _plan(ends_of(0, trial), top[-1], options)
    stops = (
        content.find(b"\n", min(at, end - 1)) + 1
        for at in range(begin + _BLOCK, end + _BLOCK, _BLOCK)
    )
    spans = list(itertools.pairwise(sorted({begin, *stops})))

    def read(own: list[tuple[int, int]]) -> list[list[Any]]:
        return [_block(content, *span, plan) for span in own]

    halves = [
        functools.partial(read, x) for x in (spans[: len(spans) // 2], spans[len(spans) // 2 :])
    ]
    blocks = read(spans) if _IS_OLD else list(itertools.chain(*side_by_side(*halves)))
    count = sum(len(x[0].codes if isinstance(x[0], _Coded) else x[0]) for x in blocks)
    require_few(count * plan.width)
    if any(first <= line < first + count for line in options.skip or ()):
        raise _IrregularError
    ends = ends_of(count, trial := Options(skip=options.skip, text=options.text.values()))
    columns = _joined(ends, first, count, blocks)
    options.notes += trial.notes
    return ends._replace(columns=columns)


def _plan(ends: Table, row: Row, options: Options) -> _Plan:
    columns, separator = columns_of(ends), ends.separator
    if len(row.cells) < 2 or not separator.isascii():
        raise _IrregularError
    is_numeric = [values.holds_numbers(x, options) for x in columns]
    mark, doubtful = numbers.decimal_mark(
        list(itertools.compress(columns, is_numeric)), separator, options
    )
    is_marked, numeric = not all(isinstance(x, Quoted) for x in row.cells), set[int]()
    for column, k, is_wanted in zip(columns, ends.places, is_numeric, strict=True):
        is_label = is_marked and isinstance(row.cells[k], Quoted)
        is_counted = not column.name and all(x.isdecimal() for x in column.cells)
        if is_counted or (is_wanted and not is_label and all(x[-1:] != "+" for x in column.cells)):
            numeric |= {k} if mark not in doubtful and mark != separator else set()
    return _Plan(
        separator, mark, len(row.cells), numeric, None if ends.header[0] else ends.places[0]
    )


def _block(content: bytes, begin: int, end: int, plan: _Plan) -> list[Any]:
    """Each column, as numbers or as coded cells."""
    body, (rows, padded, quoted) = content[begin:end], _surveyed(content, begin, end, plan)
    is_unsafe = _IS_OLD and plan.mark == "," and b"." in body  # which it would read as a mark too
    numeric = set[int]() if is_unsafe else plan.numeric - padded
    read = _read(body, plan, numeric)
    if len(read[0]) != rows:
        raise _IrregularError
    if unsound := {k for k in numeric if not _is_sound(read[k], are_names=k == plan.names)}:
        read = _read(body, plan, numeric := numeric - unsound)
    found = [
        x if k in numeric else _coded(x, None if quoted is None else quoted[:, k])
        for k, x in enumerate(read)
    ]
    if _has_empty_row(found):
        raise _IrregularError
    return found


def _surveyed(
    content: bytes, begin: int, end: int, plan: _Plan
) -> tuple[int, set[int], Bools | None]:
    """The rows, the columns with a cell like 007, and which cells are quoted if any is."""
    width, mark, padded, quoted, rows = plan.width, ord(plan.separator), set[int](), [], 0
    has_quotes, has_hash = (content.find(x, begin, end) >= 0 for x in (b'"', b"#"))
    if has_hash and content.find(b" # ", begin, end) >= 0:
        raise _IrregularError
    while begin < end:
        stop = content.find(b"\n", min(begin + _CHUNK, end - 1)) + 1
        # With the line's end before it, and two bytes after.
        whole = np.frombuffer(content, np.uint8, stop - begin + 3, begin - 1)
        chunk, is_line = whole[:-2], whole[:-2] == _NEWLINE
        is_edge = is_line | (chunk == mark)
        count, begin = int(np.count_nonzero(is_line)) - 1, stop
        rows += count
        if chunk.min() < 9:
            raise _IrregularError
        # pandas refuses a long row, so with the right count of separators none is short either.
        if not (has_quotes or has_hash) and np.count_nonzero(is_edge) == count * width + 1:
            opens_with_zero = is_edge & (whole[1:-1] == _ZERO)
            if not (opens_with_zero & (whole[2:] - np.uint8(_ZERO) < 10)).any():
                continue
        edges = np.flatnonzero(is_edge | (chunk == _QUOTE) if has_quotes else is_edge)
        if has_quotes:
            is_quote = chunk.take(edges) == _QUOTE
            edges = edges[~(is_quote | np.logical_xor.accumulate(is_quote))]
        if len(edges) != count * width + 1 or not is_line[edges[::width]].all():
            raise _IrregularError
        first = whole[1:].take(starts := edges[:-1])
        if (has_hash and (first[::width] == _HASH).any()) or (
            has_quotes and (first == _SPACE).any()
        ):
            raise _IrregularError
        if has_quotes:
            quoted.append(first == _QUOTE)
            first = whole[1:].take(starts := starts + quoted[-1])
        is_padded = (first == _ZERO) & (whole[2:].take(starts) - np.uint8(_ZERO) < 10)
        padded.update(np.flatnonzero(np.bincount(np.flatnonzero(is_padded) % width)).tolist())
    return rows, padded, np.concatenate(quoted).reshape(rows, width) if quoted else None


def _read(body: bytes, plan: _Plan, numeric: set[int]) -> list[Any]:
    gaps: Any = dict.fromkeys(numeric, _GAPS)
    found = pd.read_csv(
        io.BytesIO(body),
        sep=plan.separator,
        header=None,
        dtype={k: np.dtype(object) for k in range(plan.width) if k not in numeric},
        decimal=plan.mark if numeric else ".",
        na_values=gaps,
        keep_default_na=False,
        low_memory=False,
        **_EXACTLY,
    )
    if found.shape[1] != plan.width:
        raise _IrregularError
    return [column.to_numpy() for _, column in found.items()]


def _is_sound(read: Any, *, are_names: bool) -> bool:
    """Whether they are all numbers, and none is so large that it may have lost digits."""
    if read.dtype not in (np.int64, np.float64)[: 2 - are_names]:
        return False
    return bool(np.fmin.reduce(read, initial=0) > -1e15 and np.fmax.reduce(read, initial=0) < 1e15)


def _coded(read: Any, quoted: Bools | None) -> _Coded:
    codes, cells = pd.factorize(read)
    if quoted is None or quoted.all() or not quoted.any():
        return _Coded(cells, np.full(len(cells), quoted is not None and quoted[0]), codes)
    codes, pairs = pd.factorize(2 * codes + quoted)
    return _Coded(cells[pairs >> 1], pairs & 1 > 0, codes)


def _has_empty_row(columns: list[Any]) -> bool:
    """Or one with only a first cell, as a remark has."""
    is_empty: Any = True
    for own in columns[1:]:
        if isinstance(own, _Coded):
            is_empty = is_empty & (own.cells == "")[own.codes]
        else:
            is_empty = is_empty & np.isnan(own) if own.dtype.kind == "f" else False
        if not np.any(is_empty):
            return False
    if not isinstance(first := columns[0], _Coded):
        return bool(np.isnan(first[is_empty]).any())
    return any(
        not (cell := first.cells[k]) or " " in cell for k in np.unique(first.codes[is_empty])
    )


def _joined(ends: Table, first: int, count: int, blocks: list[list[Any]]) -> list[Column]:
    columns = columns_of(ends)
    cut = int(np.searchsorted(lines := columns[0].lines, first))
    lines = np.concatenate([lines[:cut], np.arange(first, first + count), lines[cut:]])
    for k, own in enumerate(zip(*blocks, strict=True)):
        if k not in ends.places and any(any(x.cells) for x in own):
            raise _IrregularError
    for column, k in zip(columns, ends.places, strict=True):
        _insert(column, cut, lines, [block[k] for block in blocks])
    if all(column.name in column.cells for column in columns):  # as when files were joined
        raise _IrregularError
    return columns


def _insert(column: Column, cut: int, lines: Any, blocks: list[Any]) -> None:
    """Put the rows of the middle between those of the two ends."""
    are_quoted = np.array([isinstance(x, Quoted) for x in column.cells])
    own = [_Coded(np.array(list(map(str, column.cells)), object), are_quoted, column.codes)]
    own += [block for block in blocks if isinstance(block, _Coded)]
    whole = _coded(
        np.concatenate([x.cells for x in own]), np.concatenate([x.are_quoted for x in own])
    )
    places = iter(np.split(whole.codes.astype(np.int32), np.cumsum([len(x.cells) for x in own])))
    codes: Any = np.full(len(lines), PARSED, np.int32)
    at, ends = cut, next(places)[column.codes]
    for block in blocks:
        if isinstance(block, _Coded):
            codes[at : at + len(block.codes)], at = (
                next(places).take(block.codes),
                at + len(block.codes),
            )
        else:
            column.parsed[at], at = block, at + len(block)
    codes[:cut], codes[at:] = np.split(ends, [cut])
    column.cells, column.codes, column.lines = (
        list(map(str.strip, whole.cells.tolist())),
        codes,
        lines,
    )
    for place in np.flatnonzero(whole.are_quoted).tolist():
        column.cells[place] = Quoted(column.cells[place])
