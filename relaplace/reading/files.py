"""From the bytes of a file to rows of cells."""

import codecs
import csv
import io
import os
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from relaplace.reading.layout import Row, find_table, is_number
from relaplace.support.errors import DataError

LARGEST = 100 * 10**6  # bytes, and for a workbook those that it unpacks to
_CELLS = 5 * 10**7
_SAMPLE = 2000  # lines that show the separator
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]
_TOO_LARGE = f"is over the limit of {LARGEST // 10**6} MB. Read it with pandas, and pass the table."


class Contents(NamedTuple):
    rows: list[Row]
    separator: str = ""  # none, in a workbook
    guess: str = ""  # a code page that may be the wrong one


def contents(path: Any, sheet: str | None, encoding: str | None) -> Contents:
    try:
        with open(os.fspath(path), "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > LARGEST
            content = b"" if too_large else file.read(LARGEST + 1)
    except OSError as error:
        raise DataError(f"the file cannot be read: {error.strerror}.") from None
    if too_large or len(content) > LARGEST:
        raise DataError(f"the file {_TOO_LARGE}")
    if content.startswith(b"PK\x03\x04"):
        return Contents(_workbook(content, sheet))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old or a locked Excel file. Save it as .xlsx or as CSV.")
    text, guess = _decoded(content, encoding)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if re.search(r"[\0-\x08\x0e-\x1a]", text):
        raise DataError("this is neither text nor an .xlsx workbook. Save the table as CSV.")
    lines = io.StringIO(text, newline=None).readlines()
    if hint := re.fullmatch(r'(?i)"?sep=(.)"?\s*', lines[0] if lines else ""):
        return Contents(_split(["\n", *lines[1:]], hint[1]), hint[1], guess)
    separator = _separator(lines)
    return Contents(_split(lines, separator), separator, guess)


def _decoded(content: bytes, encoding: str | None) -> tuple[str, str]:
    encoding = encoding or next((x for mark, x in _MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if not encoding and abs(even - odd) > len(content[:2000]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8"), ""
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise DataError(f"the file cannot be read as {encoding}: {error}.") from None
    mixed = content.decode("utf-8", "replace")
    if len(re.findall("[^\0-\x7f\ufffd]", mixed)) > mixed.count("\ufffd"):
        return mixed, "utf-8"
    western = content.decode("cp1252", "replace")
    # In Western text, other letters come one or two at a time, and no word holds a symbol.
    if not re.search(r"[^\0-\x7f]{3}|\ufffd|[a-z][¡-¶¸-¿][a-z]", western):
        return western, ""
    from charset_normalizer import from_bytes

    # Digits say nothing of a code page, so only the lines with other letters are shown to it.
    telling = b"\n".join(line for line in content.splitlines() if not line.isascii())[:100_000]
    guess = from_bytes(telling, cp_isolation=_WINDOWS).best()
    page = guess.encoding if guess else "cp1252"
    return content.decode(page, "replace"), page


def _split(lines: list[str], separator: str) -> list[Row]:
    """A comment is kept as a row, since the last one may be the header."""

    def tidy(line: str) -> str:
        if line.lstrip().startswith("#"):
            line = line.replace('"', "")
        elif "#" in line and '"' not in line:
            line = re.sub(rf"((^|[{re.escape(separator)}])\s*[-+]?[\d.,]+)\s+#\s.*", r"\1", line)
        return line.replace("\t", " ").strip() + "\n" if separator == " " else line

    reader = csv.reader(map(tidy, lines), delimiter=separator, skipinitialspace=True)
    rows, first = [], 1
    try:
        for cells in reader:
            run_on = (line for cell in cells for line in cell.split("\n")[1:])
            swallowed = (line.count(separator) > 1 or line[:1].isdigit() for line in run_on)
            if reader.line_num > first and any(swallowed):
                raise csv.Error(f"it runs on to row {reader.line_num}")
            rows.append(Row(first, [cell.strip() for cell in cells]))
            first = reader.line_num + 1
    except csv.Error as error:
        what = f"row {first} cannot be read, as when a quote is not closed: {error}."
        raise DataError(what) from None
    return rows


def _unquoted(quoted: re.Match[str]) -> str:
    return "0" if is_number(quoted[1]) else "word"


def _separator(lines: list[str]) -> str:
    """The first that splits most lines. Commas are decimal ones if the header has none."""
    lines = [re.sub(r'"([^"]*)"', _unquoted, x) for x in lines[:_SAMPLE] if x.strip()]
    sample = [x for x in lines if re.search(r"\d", x) and not x.lstrip().startswith("#")]
    for separator in "\t;|, ":
        rows = [_split([line], separator)[0].cells for line in sample]
        split = [cells for cells in rows if len(cells) > 1]
        telling = any(any(map(is_number, x)) and len(x) - x.count("") > 1 for x in split)
        if 2 * len(split) > len(sample) and telling:
            worded = [line for line in lines if re.search(r"[^\W\d_eENA]", line)]
            named = not worded or any(re.search(r"\D,|,\D", line) for line in worded)
            if separator != "," or named:
                return separator
    return "\t"


def _workbook(content: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(each.file_size for each in archive.infolist()) > LARGEST:
                raise DataError(f"unpacked, the workbook {_TOO_LARGE}")
        with warnings.catch_warnings(action="ignore"):
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
                for results in (True, False)
            ]
            names = [each.title for each in books[0].worksheets]
            if sheet is not None and sheet not in names:
                raise DataError(f"there is no sheet {sheet!r}. The sheets are: {', '.join(names)}.")
            sheets = {x: _sheet(books[0][x], books[1][x]) for x in names if sheet in (None, x)}
    except DataError:
        raise
    except Exception as error:  # openpyxl raises many kinds on a damaged file
        raise DataError(f"this is not an .xlsx workbook, or it is damaged: {error}.") from None
    tables = [name for name, rows in sheets.items() if _holds_table(rows)]
    if len(tables) > 1:
        raise DataError(f"the sheets {', '.join(tables)} all hold tables. Choose one with `sheet`.")
    return sheets[(tables or list(sheets))[0]]


def _sheet(results: Any, formulas: Any) -> list[Row]:
    rows, cells = [], 0
    for each in (results, formulas):
        each.reset_dimensions()  # which a file may state wrongly
    for line, (values, written) in enumerate(zip(results.values, formulas.values, strict=True), 1):
        if (cells := cells + len(values) + 1) > _CELLS:
            raise DataError(f"the sheet has over {_CELLS:,} cells.")
        # A formula that was never worked out is shown as it is, and not as a blank.
        values = [b if a is None else a for a, b in zip(values, written, strict=True)]
        values = ["" if x is None else x for x in values]
        rows.append(Row(line, [x if type(x) in (int, float) else str(x).strip() for x in values]))
    return rows


def _holds_table(rows: list[Row]) -> bool:
    try:
        return len(find_table(rows, "").rows) > 1
    except DataError:
        return False
