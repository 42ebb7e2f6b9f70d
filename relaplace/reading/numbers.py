"""From cells to numbers, where there is one way to read them."""

import collections
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from relaplace.reading.cells import MISSING, Quoted, as_text, is_number
from relaplace.reading.column import Column
from relaplace.reading.options import Options
from relaplace.support.errors import DataError

_NEGATIVE_CODES = [-9, -99, -999, -9999, -99999, -999999, -9.99, -99.9, -99.99, -999.9, -999.99]
_POSITIVE_CODES = [999, 9999, 99999, 999999, 9999999]
_PLAIN = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("'’\u00a0\u202f\u2009", " "))
_EXACT = 2**53


def _form(mark: str, grouping: str) -> re.Pattern[str]:
    """Numbers with this decimal mark, and thousands set off by spaces or the other mark."""
    whole = rf"[1-9]\d{{0,2}}(?:(?: \d{{3}})++|(?:[{grouping}]\d{{3}})++)|\d*+"
    return re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:{whole})(?:[{mark}]\d*+)?(?:[eE][-+]?\d++)?", re.ASCII
    )


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def absent(options: Options) -> set[str]:
    """The cells that stand for a missing number, in lower case."""
    return {*MISSING, *map(str.lower, options.missing or ())}


def _texts(column: Column, options: Options) -> Iterator[tuple[int, str]]:
    codes = absent(options)
    for at, cell in enumerate(column.cells):
        if isinstance(cell, str) and cell.lower() not in codes:
            yield at, cell if cell.isascii() and "'" not in cell else cell.translate(_PLAIN)


def decimal_mark(columns: list[Column], separator: str, options: Options) -> tuple[str, str]:
    """The mark that most cells allow alone, and those whose 1,234 or 1.234 is still in doubt."""
    if options.decimal:
        return options.decimal, ""
    votes, is_grouped = dict.fromkeys(_FORMS, 0), False
    for column in columns:
        for _, text in _texts(column, options):
            if len(marks := [mark for mark, form in _FORMS.items() if form.fullmatch(text)]) == 1:
                votes[marks[0]] += 1
                is_grouped |= "." in text and "," in text
    if is_grouped and 0 in votes.values():
        return max(votes, key=votes.__getitem__), ""
    if votes[","] > votes["."]:
        return ",", "."
    return ".", "," if votes["."] or separator != ";" else ".,"


def values_of(
    column: Column, marks: tuple[str, str], options: Options, *, strict: bool = True
) -> Any:
    """One for each distinct cell. Unless it is `strict`, what is no number is NaN."""
    (mark, doubtful), values = marks, [np.nan if isinstance(x, str) else x for x in column.cells]
    grouping = "," if mark == "." else "."
    for at, text in _texts(column, options):
        if strict and _TWO_WAYS.fullmatch(text) and text[-4] in doubtful:
            raise column.error(
                at,
                f"may be {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. Take out "
                "thousands separators, or say which the decimal mark is with `decimal`.",
            )
        if _FORMS[mark].fullmatch(text := text[:-1] if re.fullmatch(r"\d+\+", text) else text):
            values[at] = float(text.replace(grouping, "").replace(" ", "").replace(mark, "."))
        elif strict:
            other = f" with the file's decimal mark, {mark!r}" if is_number(text) else ""
            raise column.error(
                at,
                f"is not a number{other}. Correct it, list it in `missing` if it stands for a gap, "
                "or list the column in `text` if it holds labels.",
            )
    found = np.array(values, float)
    if strict and np.isinf(found).any():
        raise column.error(int(np.isinf(found).argmax()), "is too large for a number.")
    return found


def are_labels(column: Column, values: Any, is_marked: bool, options: Options) -> bool:
    """Whether numbers would lose what tells these cells apart. Says so, if they only might.

    `is_marked` is whether the file's quotes mean anything, since it leaves other numbers bare.
    """
    texts = [(at, text) for at, text in _texts(column, options)]
    if any(
        len(x) > 15 and x.isdigit() and (len(x) > 300 or int(x) != int(values[at]))
        for at, x in texts
    ):
        return True
    if plus := [at for at, text in texts if text.endswith("+")]:
        is_beside = any((run >= values[plus[0]]).any() for run in column.parsed.values())
        return is_beside or bool(np.count_nonzero(values >= values[plus[0]]) > 1)
    quoted = all(isinstance(column.cells[at], Quoted) for at, _ in texts) and len(texts) > 0
    is_padded = any(re.fullmatch(r"0\d+", text) for _, text in texts)
    # An ICES rectangle such as 24E5 is no way in which a number is written.
    codes = [text for _, text in texts if re.fullmatch(r"\d\d+[eE]\d+", text)]
    if quoted and is_marked and (is_padded or codes):
        return True
    if codes:
        options.notes.append(
            f"column {column.name} has {codes[0]}, which is read as {float(codes[0]):g}. If it is "
            "a label, list the column in `text`."
        )
    spellings = collections.defaultdict(set)
    for at, text in texts:
        spellings[values[at]].add(text)
    for run in column.parsed.values() if is_padded else ():
        for value in np.intersect1d(run, list(spellings)).tolist():
            spellings[value].add(as_text(value))
    known = {text for _, text in texts}
    for same in (sorted(x, key=len) for x in spellings.values() if len(x) > 1):
        if quoted and is_marked:
            return True
        # A measurement may be typed as 1.5 and as 1.50. Plots are numbered 1.9, 1.10 and so on.
        counts_on = re.search(r"[.,]10$", same[-1]) and f"{same[-1][:-2]}9" in known
        if (quoted and same[-1].startswith(same[0])) or counts_on or re.match(r"0\d", same[-1]):
            options.notes.append(
                f"column {column.name} has both {same[0]} and {same[-1]}, which are read as one "
                "number. If they are different labels, list the column in `text`."
            )
            break
    return False


def finished(values: Any, place: Any, options: Options) -> Any:
    """With no codes for a gap, and as integers if all are whole. `place` describes a row."""
    if options.missing is None:
        _refuse_codes(values, place)
    elif codes := [
        float(x.replace(",", ".")) for x in options.missing if re.fullmatch(r"-?\d+([.,]\d*)?", x)
    ]:
        values = np.where(np.isin(values, codes), np.nan, values)
    if values.dtype.kind == "i" or not (values[:100] == np.rint(values[:100])).all():
        return values
    is_whole = ((values == np.rint(values)) & (np.abs(values) < _EXACT)).all()
    return values.astype(np.int64) if is_whole else values


def _refuse_codes(values: Any, place: Any) -> None:
    """A run of nines far from the other values is likely to stand for a missing one."""
    low, high = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)
    if low not in _NEGATIVE_CODES and high not in _POSITIVE_CODES:
        return
    rest = values[np.isfinite(values) & ~np.isin(values, _NEGATIVE_CODES + _POSITIVE_CODES)]
    low, high = rest.min(initial=0.0), np.abs(rest).max(initial=0.0)
    is_apart = (values < 3 * low) & ((low == 0) | (values < -50))
    suspect = np.isin(values, _NEGATIVE_CODES) & is_apart
    suspect |= np.isin(values, _POSITIVE_CODES) & (values > 20 * high) & (high > 0)
    if suspect.any():
        raise DataError(
            f"{place(int(suspect.argmax()), values[suspect][0])}, looks like a code for a missing "
            "value. Write NA there, or list the code in `missing`. If it is a real value, give an "
            "empty list."
        )
