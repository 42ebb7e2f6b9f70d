"""Dates and truth values."""

import re
from typing import Any

import pandas as pd

from relaplace.reading.column import Column
from relaplace.reading.options import Options

_TIME = r"(?:[ T](?P<time>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)(?P<half> ?[AaPp][Mm])?)?"
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[-+]\d\d:?\d\d)?)?")
_NAME = r"[A-Za-z]{3,9}\.?"
_OTHERS = [
    re.compile(pattern + _TIME, re.ASCII)
    for pattern in (
        r"(?P<year>(?:1[6-9]|2[01])\d\d)([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)\2(?P<year>(?:1[6-9]|2[01])\d\d|\d\d)",
        rf"(?P<day>\d\d?)[- ](?P<month>{_NAME})[- ](?P<year>\d{{4}}|\d\d)",
        rf"(?P<month>{_NAME}) (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# As spreadsheets write them, in each language.
_TRUE = {"true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant", "sann", "sand"}
_FALSE = {"false", "falsch", "faux", "falso", "onwaar", "falskt", "usann", "falsk"}


def truths(cells: list[str | None]) -> Any:
    """One for each cell, or None if they are not all true, false or missing."""
    words = {x for x in cells[:20] if x is not None}
    is_true = {x: x.lower() in _TRUE for x in words if x.lower() in _TRUE | _FALSE}
    # Some of them are ordinary words too, as sand is, but are then not in capitals.
    are_meant = all(x.isupper() or x.lower() in ("true", "false") for x in words)
    are_meant &= words != {"SAND"} and len(cells) <= 20
    if not words or len(is_true) < len(words) or not are_meant:
        return None
    found = pd.array([None if x is None else is_true[x] for x in cells], "boolean")
    return found if None in cells else found.to_numpy(bool)


def looks_like_date(cell: Any) -> bool:
    return isinstance(cell, str) and any(form.fullmatch(cell) for form in (_ISO, *_OTHERS))


def dates(column: Column, cells: list[str | None], options: Options) -> Any:
    """One for each cell, or None if they are to stay text. A note says why, if most are dates."""
    sample = [x for x in cells[:200] if x is not None]
    if 2 * sum(map(looks_like_date, sample)) <= len(sample):
        return None
    texts: Any = cells if all(map(_ISO.fullmatch, sample)) else _in_iso(column, cells, options)
    if texts is None:
        return None
    is_zoned = any((found := _ISO.fullmatch(x)) and found["zone"] for x in sample)
    times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    for at in (k for k in times.isna().nonzero()[0].tolist() if cells[k] is not None):
        return _left(column, at, "is no date. Correct it, or list it in `missing`", options)
    return (times if is_zoned else times.tz_localize(None)).array


def _left(column: Column, cell: int, why: str, options: Options) -> None:
    options.notes.append(f"{column.place(column.row_of(cell))}, {why}. The column is left as text.")


def _in_iso(column: Column, cells: list[str | None], options: Options) -> list[str | None] | None:
    parts = [x and next(filter(None, (form.fullmatch(x) for form in _OTHERS)), None) for x in cells]
    fields = {at: found.groupdict() for at, found in enumerate(parts) if found}
    pairs, dayfirst = {at: x for at, x in fields.items() if "a" in x}, options.dayfirst
    if dayfirst is None and (short := [at for at, x in fields.items() if len(x["year"]) == 2]):
        if any(x.get("mark", "/") != "." for x in fields.values()):  # 27.4.12 may be an area
            _left(
                column,
                short[0],
                "may be a date, but has no century. Give `dayfirst` if it is",
                options,
            )
        return None
    if dayfirst is None and pairs:
        first, second = (max(int(x[k]) for x in pairs.values()) > 12 for k in "ab")
        dayfirst = first or (not second and all(x["mark"] == "." for x in pairs.values()))
        if not (dayfirst or second) and (
            unclear := [at for at, x in pairs.items() if int(x["a"]) != int(x["b"])]
        ):
            why = "may have the day or the month first. Say which with `dayfirst`"
            _left(column, unclear[0], why, options)
            return None
    found = [None if x is None else "?" for x in cells]
    for at, x in fields.items():
        day, month = (
            (x["day"], x["month"]) if "day" in x else (x["a"], x["b"])[:: 1 if dayfirst else -1]
        )
        month = (
            month if month.isdigit() else 1 + [*_MONTHS, month[:3].lower()].index(month[:3].lower())
        )
        year = int(x["year"]) + (
            0 if len(x["year"]) == 4 else 1900 if int(x["year"]) > 68 else 2000
        )
        hour, _, rest = (x["time"] or "0:00").partition(":")
        hour = int(hour) % 12 + 12 * ("p" in x["half"].lower()) if x["half"] else int(hour)
        found[at] = f"{year}-{int(month):02}-{int(day):02} {hour:02}:{rest}"
    return found
