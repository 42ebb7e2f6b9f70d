"""Data frames and matrices in R's .rds and .RData files. No code of R's is run."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from relaplace.reading import numbers
from relaplace.reading.cells import as_text
from relaplace.reading.columns import key
from relaplace.reading.options import Options, reader, require_few
from relaplace.reading.values import framed, row_index
from relaplace.support.errors import DataError

_WORKSPACE = b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"RDB2\n", b"RDB3\n"
MARKS = (*_WORKSPACE, b"X\n\0\0\0", b"A\n2\n1", b"A\n3\n1", b"A\n3\n2")
_VECTORS = "LGL", "INT", "REAL", "STR"
_DEEPEST = 4  # lists within lists


class _Object(NamedTuple):
    """One of R's, as rdata has parsed it."""

    raw: Any
    encoding: str

    @property
    def kind(self) -> str:
        return str(self.raw.info.type.name)

    def own(self, raw: Any) -> "_Object":
        return self._replace(raw=raw.referenced_object or raw)

    def pairs(self, link: Any) -> "Iterator[tuple[str, _Object]]":
        """Those of a linked list, as attributes and workspaces are."""
        while link is not None and link.info.type.name == "LIST":
            yield self.text(self.own(link.tag).raw.value) or "", self.own(link.value[0])
            link = link.value[1]

    def text(self, raw: Any) -> str | None:
        encoding = "utf-8" if raw.info.gp & 8 else "cp1252" if raw.info.gp & 4 else self.encoding
        return None if raw.value is None else str(raw.value.decode(encoding))

    def attribute(self, name: str) -> Any:
        found = dict(self.pairs(self.raw.attributes)).get(name)
        return [] if found is None else found.values()

    def values(self) -> Any:
        if self.kind in ("STR", "VEC"):
            return list(map(self.text if self.kind == "STR" else self.own, self.raw.value))
        return self.raw.value if self.kind in _VECTORS else []


def frame(content: bytes, options: Options) -> pd.DataFrame:
    parser, is_workspace = reader("rdata.parser", "rdata"), content.startswith(_WORKSPACE)
    try:
        expanders = {
            x: _bounded(own) if b"seq" in x else own for x, own in parser.DEFAULT_ALTREP_MAP.items()
        }
        # Without its mark, a workspace is the same as an .rds file of a list.
        parsed = parser.parse_data(
            content[5 * is_workspace :], altrep_constructor_dict=expanders, extension=".rds"
        )
        top = _Object(parsed.object, options.encoding or parsed.extra.encoding or "utf-8")
        objects = top.pairs(top.raw) if is_workspace else [("table", top)]
        tables = dict(each for name, own in objects for each in _tables(name, own, _DEEPEST))
        if not tables:
            raise DataError("this file of R's holds no data frame or matrix.")
        return _frame(
            options.chosen(tables, f"this file of R's holds {len(tables)} tables"), options
        )
    except DataError:
        raise
    except UnicodeError as error:
        raise DataError(f"its text cannot be read: {error}. Give `encoding`.") from None
    except Exception as error:  # as many kinds are raised by a damaged file
        raise DataError(
            f"this file of R's is damaged, or holds what cannot be read: {error!r}."
        ) from None


def _bounded(expand: Any) -> Any:
    """R keeps 1:n as three numbers."""

    def bounded(state: Any) -> Any:
        require_few(state.value[0])
        return expand(state)

    return bounded


def _tables(name: str, own: _Object, depth: int) -> Iterator[tuple[str, _Object]]:
    if "data.frame" in own.attribute("class") or (
        own.kind in _VECTORS and len(own.attribute("dim")) == 2
    ):
        yield name, own
    elif own.kind == "VEC" and depth and not own.attribute("class"):
        for k, (inner, each) in enumerate(
            zip(own.attribute("names") or [""] * len(own.values()), own.values(), strict=True), 1
        ):
            yield from _tables(f"{name}${inner or k}".removeprefix("table$"), each, depth - 1)


def _frame(own: _Object, options: Options) -> pd.DataFrame:
    if own.kind == "VEC":
        names, rows = own.attribute("names"), own.attribute("row.names")
        columns = [_column(name, x, options) for name, x in zip(names, own.values(), strict=True)]
    else:
        height, width = own.attribute("dim")
        rows, names = [x.values() for x in own.attribute("dimnames")] or ([], [])
        names, values = names or [f"V{k + 1}" for k in range(width)], own.values()
        columns = [
            _plain(name, own.kind, values[k * height : (k + 1) * height], options)
            for k, name in enumerate(names)
        ]
    if repeated := [
        name for name, count in collections.Counter(names).items() if count > 1 or not name
    ]:
        raise DataError(
            f"the table has more than one column named {repeated[0]!r}, or one with no name."
        )
    index = None if not len(rows) or np.ma.is_masked(rows) else row_index(rows)
    if len(series := own.attribute("tsp")):  # its first time, its last, and how many a year
        times = series[0] + np.arange(len(columns[0])) / series[2]
        index = pd.Index(times if (times % 1).any() else times.astype(np.int64))
    is_counted = (
        own.kind == "VEC" and index is not None and index.equals(pd.RangeIndex(1, len(index) + 1))
    )
    return framed(dict(zip(names, columns, strict=True)), None if is_counted else index, {})


def _column(name: str, own: _Object, options: Options) -> Any:
    classes, values = own.attribute("class"), own.values()
    if own.kind not in _VECTORS or np.prod(own.attribute("dim")[1:]) > 1:
        raise DataError(f"column {name} holds a list or a matrix. Flatten it in R.")
    if "factor" in classes:
        codes = np.ma.filled(values, 0) - 1
        levels = ["NA" if x is None else x for x in own.attribute("levels")]
        return pd.Categorical.from_codes(codes, pd.Index(levels), "ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        seconds = _floats(values) * (86400 if "Date" in classes else 1)
        times = pd.to_datetime(seconds, unit="s").as_unit("us")
        return (
            times
            if "Date" in classes
            else times.tz_localize("UTC").tz_convert("".join(own.attribute("tzone")[:1]) or "UTC")
        )
    if "integer64" in classes:
        whole = values.astype(float).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    return _plain(name, own.kind, values, options)


def _floats(values: Any) -> Any:
    """With a plain NaN for R's NA, which would signal in arithmetic."""
    data = np.ma.getdata(values)
    return np.where(np.ma.getmaskarray(values) | np.isnan(data), np.nan, data)


def _plain(name: str, kind: str, values: Any, options: Options) -> Any:
    if kind == "STR":
        return pd.Series([None if x in (options.missing or ()) else x for x in values]).array
    gaps = np.ma.getmaskarray(values)
    if kind == "LGL":
        return (
            pd.arrays.BooleanArray(np.ma.getdata(values), gaps)
            if gaps.any()
            else np.asarray(values)
        )
    floats = _floats(values)
    if key(name) in options.text:
        return pd.Series([None if np.isnan(x) else as_text(x) for x in floats.tolist()]).array
    return numbers.finished(
        floats, lambda row, x: f"{as_text(x)} in row {row + 1}, column {name}", options
    )
