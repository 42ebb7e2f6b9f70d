"""What the caller has settled, and what is to be said back."""

import codecs
import importlib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from relaplace.reading.columns import key
from relaplace.support.errors import DataError
from relaplace.support.problems import listed

Found = TypeVar("Found")

LARGEST = 100 * 10**6  # bytes, and for a packed file those that it unpacks to
MOST_CELLS = 5 * 10**7


class Options:
    """Those of `read_table`. `notes` become its warnings."""

    def __init__(
        self,
        decimal: str | None = None,
        missing: Any = None,
        text: Any = (),
        sheet: str | None = None,
        encoding: str | None = None,
        table: Any = None,
        skip: Any = None,
        dayfirst: bool | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f'decimal must be "." or ",", and not {decimal!r}.')
        if skip is not None and not all(isinstance(x, numbers.Integral) for x in _several(skip)):
            raise DataError(f"skip must be the numbers of rows, and not {skip!r}.")
        try:
            codecs.lookup(encoding or "utf-8")
        except (LookupError, TypeError) as error:
            raise DataError(f"the file cannot be read as {encoding}: {error}.") from None
        self.decimal, self.sheet, self.encoding = decimal, sheet, encoding
        self.missing = None if missing is None else list(map(str, _several(missing)))
        self.text = {key(name): name for name in _several(text)}
        self.skip = None if skip is None else set(_several(skip))
        self.table, self.dayfirst, self.notes = table, dayfirst, list[str]()

    def chosen(self, tables: Mapping[str, Found], what: str) -> Found:
        """`what` says how there come to be several."""
        names = list(tables)
        if self.table is None and len(names) == 1:
            return tables[names[0]]
        for spelling in (str, key):
            if same := [x for x in names if spelling(x) == spelling(self.table)]:
                return tables[same[0]]
        if (number := str(self.table)) in map(str, range(1, len(names) + 1)):
            return tables[names[int(number) - 1]]
        choices = listed(f"{name[:60]} ({k})" for k, name in enumerate(names, 1))
        if self.table is None:
            raise DataError(f"{what}: {choices}. Choose one with `table`.")
        raise DataError(f"there is no table {self.table!r}. There is only {choices}.")


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def require_small(size: float, what: str) -> None:
    if size > LARGEST:
        limit = f"is over the limit of {LARGEST // 10**6} MB"
        raise DataError(f"{what} {limit}. Read it with pandas, and pass the table.")


def require_few(cells: float) -> None:
    if cells > MOST_CELLS:
        raise DataError(f"the table has over {MOST_CELLS:,} cells, with those that are empty.")


def reader(module: str, package: str) -> Any:
    """A library that is loaded only for its own kind of file."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(f"this kind of file needs a reader: pip install {package}") from None
