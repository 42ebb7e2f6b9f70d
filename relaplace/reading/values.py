"""From cells to numbers, where there is one way to read them."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from relaplace.reading.columns import CaseInsensitiveFrame, key, tidied
from relaplace.reading.layout import MISSING, Table, is_number
from relaplace.support.errors import DataError

_NEGATIVE_CODES = [-9, -99, -999, -9999, -99999, -999999, -9.99, -99.9, -99.99, -999.9, -999.99]
_POSITIVE_CODES = [999, 9999, 99999, 999999, 9999999]
_PLAIN = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("'’\u00a0\u202f\u2009", " "))


def _form(mark: str, grouping: str) -> re.Pattern[str]:
    """Numbers with this decimal mark, and thousands set off by spaces or the other mark."""
    whole = rf"\d*|[1-9]\d{{0,2}}(?:(?: \d{{3}})+|(?:[{grouping}]\d{{3}})+)"
    return re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:{whole})(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?", re.ASCII
    )


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class _Column:
    def __init__(self, table: Table, k: int, codes: set[str]) -> None:
        self.table, self.name = table, table.header[k]
        cells = (row.cells[k] for row in table.rows)
        self.cells = [None if str(cell).lower() in codes else cell for cell in cells]
        # One plus group, like 7+, is that age.
        plus = {x for x in self.cells if isinstance(x, str) and re.fullmatch(r"\d+\+", x)}
        if len(plus) == 1 and all(x in (None, *plus) or is_number(x) for x in self.cells):
            self.cells = [str(x)[:-1] if x in plus else x for x in self.cells]

    def is_numeric(self) -> bool:
        known = [cell for cell in self.cells if cell is not None]
        return 2 * sum(map(is_number, known)) >= len(known)

    def texts(self) -> Iterator[tuple[int, str]]:
        return ((k, x.translate(_PLAIN)) for k, x in enumerate(self.cells) if isinstance(x, str))

    def error(self, at: int, fault: str) -> DataError:
        row = self.table.rows[at]
        start = "" if self.name == self.table.header[0] else f" (which begins {row.cells[0]})"
        return DataError(f"{self.cells[at]} in row {row.line}{start}, column {self.name}, {fault}")

    def numbers(self, mark: str, doubtful: str) -> Any:
        """`doubtful` are the marks that the file gives no one meaning."""
        values, grouping = list(self.cells), "," if mark == "." else "."
        for at, text in self.texts():
            if _TWO_WAYS.fullmatch(text) and text[-4] in doubtful:
                raise self.error(
                    at,
                    f"may be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. Take out "
                    "thousands separators, or say which the decimal mark is with `decimal`.",
                )
            if not _FORMS[mark].fullmatch(text):
                other = f" with the file's decimal mark, {mark!r}" if is_number(text) else ""
                raise self.error(
                    at,
                    f"is not a number{other}. Correct it, write NA if it is missing, or list the "
                    "column in `text` if it holds labels.",
                )
            values[at] = float(text.replace(grouping, "").replace(" ", "").replace(mark, "."))
        array = np.array(values, float)
        if np.isinf(array).any():
            raise self.error(int(np.isinf(array).argmax()), "is too large for a number.")
        return array

    def refuse_codes(self, values: Any) -> None:
        """A run of nines far from the other values is likely to stand for a missing one."""
        rest = values[np.isfinite(values) & ~np.isin(values, _NEGATIVE_CODES + _POSITIVE_CODES)]
        low, high = rest.min(initial=0.0), np.abs(rest).max(initial=0.0)
        is_apart = (values < 3 * low) & ((low == 0) | (values < -50))
        suspect = np.isin(values, _NEGATIVE_CODES) & is_apart
        suspect |= np.isin(values, _POSITIVE_CODES) & (values > 20 * high) & (high > 0)
        if suspect.any():
            raise self.error(
                int(suspect.argmax()),
                "looks like a code for a missing value. Write NA there, or list the code in "
                "`missing`. If it is a real value, give an empty list.",
            )


def _decimal_mark(columns: list[_Column], separator: str) -> tuple[str, str]:
    """The mark that most cells allow alone, and those whose 1,234 or 1.234 is still in doubt."""
    votes = dict.fromkeys(_FORMS, 0)
    for column in columns:
        for _, text in column.texts():
            if len(marks := [mark for mark, form in _FORMS.items() if form.fullmatch(text)]) == 1:
                votes[marks[0]] += 1
    if votes[","] > votes["."]:
        return ",", "."
    return ".", "," if votes["."] or separator != ";" else ".,"


def frame(
    table: Table, separator: str, decimal: str | None, missing: Any, text: Any
) -> pd.DataFrame:
    if decimal not in (None, *_FORMS):
        raise DataError(f'decimal must be "." or ",", and not {decimal!r}.')
    codes = [] if missing is None else list(map(str, _several(missing)))
    absent = {*MISSING, *map(str.lower, codes)}
    columns = [_Column(table, k, absent) for k in range(len(table.header))]
    labels = set(map(key, _several(text)))
    numeric = [x for x in columns if x.name and key(x.name) not in labels and x.is_numeric()]
    mark, doubtful = (decimal, "") if decimal else _decimal_mark(numeric, separator)
    texts = [column for column in columns if column not in numeric]
    found: dict[str, Any] = {x.name: [c if c is None else str(c) for c in x.cells] for x in texts}
    gaps = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce")
    for column in numeric:
        values = column.numbers(mark, doubtful)
        if missing is None:
            column.refuse_codes(values)
        values[np.isin(values, gaps)] = np.nan
        whole = ((values == np.round(values)) & (np.abs(values) < 2**53)).all()
        found[column.name] = values.astype(np.int64) if whole else values
    names = found.pop("", None)
    if names and all(str(name).isdecimal() for name in names):
        names = list(map(int, names))
    counted = not names or names in (list(range(len(names))), list(range(1, len(names) + 1)))
    tidy = {plain: found[name] for name, plain in tidied(table.header).items()}
    return CaseInsensitiveFrame(tidy, None if counted else names)


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
