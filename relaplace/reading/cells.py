"""Rows of cells, and what a cell looks like."""

import re
import unicodedata
from typing import Any, NamedTuple

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "<na>"])
# What may mark a missing value among numbers, but may also be a label.
GAPS = frozenset(["-", "–", "—", "--", ".", "..", "?", "*", "nd", "n.d.", "n.a."])
_NUMBER = re.compile(
    r"[-+−–]?(\d++([.,'’ \u00a0\u202f\u2009]\d++)*+[.,]?|[.,]\d++)([eE][-+−]?\d++)?", re.ASCII
)
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T]\d\d?:[\d:.]+\S*)?", re.ASCII)
_MEASURE = (
    r"[kmcµn]?[mgl][23²³]?|k?t|ha|h|hrs?|min|s|d|yrs?|kn|nmi?|lbs?|°[CF]?|%|‰|ppt|psu|ind|no\.?|n"
    r"|tonnes?|tons|thousands?|millions?|years|days|hours|degrees|EUR|USD|GBP|NOK|[€$£]|'?000s?"
)
UNIT = rf"(?:{_MEASURE})(?:\s*(?:/|per )\s*\w+)?"
BARE_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|NA"  # as programs write them


class Quoted(str):
    """Text that the file marks as text."""

    __slots__ = ()


class Row(NamedTuple):
    line: int
    cells: list[Any]  # text, or a workbook's numbers

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def is_number(cell: Any) -> bool:
    """By any convention."""
    return not isinstance(cell, str) or _NUMBER.fullmatch(cell) is not None


def is_word(cell: Any) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def is_value(cell: Any) -> bool:
    """A number or a date, which no column is likely to be named."""
    return is_number(cell) or _DATE.fullmatch(cell) is not None


def as_text(cell: Any) -> str:
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16
    return str(int(cell) if is_whole else cell)


def composed(text: str) -> str:
    """In the one spelling of what looks alike: macOS parts an accent from its letter."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).replace("\xa0", " ")


def is_comment(row: Row) -> bool:
    """Excel's errors, such as #REF!, are none."""
    first = next((cell for cell in row.cells if cell != ""), None)
    return isinstance(first, str) and re.match(r"#(?![A-Z/0]+[!?]$|N/A$)", first) is not None


def rows_named(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:12])) + (
        f" and {len(lines) - 12:,} more" if lines[12:] else ""
    )
    return f"row{'s' * (len(lines) > 1)} {shown}"
