"""From text to rows of cells."""

import csv
import io
import re

from relaplace.reading.cells import Quoted, Row, is_number, is_value
from relaplace.reading.options import require_few
from relaplace.support.errors import DataError

_SAMPLE = 2000  # lines that show the separator
_ROW = 10  # cells, which take as much memory as a row does
_OPENS = "\x01"  # put within each opening quote, since the csv module does not say where one was
_WELL_QUOTED = re.compile(r'(?:[^"]++|(?<![^ \t,;|])"(?:[^"]++|"")*+"(?![^ \t,;|]))*+')


def text_of(content: bytes) -> str:
    text = content.decode().replace("\ufeff", "").rstrip("\x1a\0")
    if re.search(r"[\0-\x08\x0e-\x1a]", text):
        raise DataError("this is neither text nor a workbook. Save the table as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def rows(text: str) -> tuple[list[Row], str]:
    """And their separator."""
    if '\\"' in text:
        text = "\n".join(map(_unescaped, text.split("\n")))
    if hint := re.match(r'(?i)"?sep=([^"\n#])"?[ \t,;]*(?=\n)', text):
        return split(text[hint.end() :], hint[1]), hint[1]
    separator = _separator(text[:1_000_000].split("\n", _SAMPLE)[:_SAMPLE])
    return split(text, separator), separator


def _unescaped(line: str) -> str:
    """R's write.table puts a backslash before a quote within a cell. A path may end in one too."""
    if '\\"' not in line or _WELL_QUOTED.fullmatch(line):
        return line
    doubled = line.replace('\\"', '""')
    return doubled if _WELL_QUOTED.fullmatch(doubled) else line


def _marked(found: re.Match[str]) -> str:
    if found["comment"] is None:
        return found[0].replace('"', f'"{_OPENS}', 1)
    return found[0].replace('"', "") if found[0].count('"') % 2 else found[0]


def split(text: str, separator: str) -> list[Row]:
    """A comment is kept as a row, since the last one may be the header."""
    require_few(_ROW * text.count("\n") + text.count(separator) * (separator != " "))
    apart = re.escape(separator)
    if separator == " ":
        text = "\n".join(line.replace("\t", " ").strip(" ") for line in text.split("\n"))
    if "#" in text:
        text = "\n".join(_without_remark(line, apart) for line in text.split("\n"))
    if '"' in text:
        field = rf'(?P<comment>^ *+#[^\n]*)|(?:^|(?<={apart})) {{0,99}}+"(?:[^"]++|"")*+"'
        text = re.sub(field, _marked, text, flags=re.MULTILINE)
    lines = io.StringIO(text, newline="\n").readlines()
    reader, found, first = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], 1
    try:
        for cells in reader:
            if _has_swallowed(lines[first - 1 : reader.line_num], cells, separator):
                raise csv.Error(f"it runs on to row {reader.line_num}")
            found.append(
                Row(
                    first,
                    [
                        Quoted(x[1:].strip()) if x[:1] == _OPENS else x.replace(_OPENS, "").strip()
                        for x in cells
                    ],
                )
            )
            first = reader.line_num + 1
    except csv.Error as error:
        what = f"row {first} cannot be read, as when a quote is not closed: {error}."
        raise DataError(what) from None
    return found


def _without_remark(line: str, apart: str) -> str:
    """A comment may follow a number, though not a label, of which it could be a part."""
    data, mark, _ = line.partition(" # ")
    if (
        mark
        and '"' not in line
        and data.strip()
        and is_number(re.split(apart, data.rstrip())[-1].strip())
    ):
        return data.rstrip()
    return line


def _has_swallowed(lines: list[str], cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds rows of the table. A remark's lines look like none."""
    if len(lines) < 2:
        return False
    inner = [x for cell in cells if "\n" in cell for x in cell.split("\n")[1:-1]]
    if any("\n" in cell and cell[:1] != _OPENS for cell in cells):
        return True
    counts = {x.count(separator) for x in (lines[0], *inner, lines[-1])}
    return (
        len(counts) == 1
        and min(counts) >= max(len(cells) - 1, 1)
        and any(map(is_number, lines[-1].strip().split(separator)))
    )


def _unquoted(quoted: re.Match[str]) -> str:
    return "0" if is_number(quoted[1]) else "word"


def _separator(lines: list[str]) -> str:
    """The first that splits most lines. Commas are decimal ones if the header has none."""
    text = re.sub(r'"([^"]*)"', _unquoted, "\n".join(lines))
    lines = [x for x in text.split("\n") if x.strip()]
    sample = [x for x in lines if re.search(r"\d", x) and not re.match(r"\s*#(?!\w*\d)", x)]
    for separator in "\t;|, ":
        cut = (line.split() if separator == " " else line.split(separator) for line in sample)
        several = [[x.strip() for x in cells] for cells in cut if len(cells) > 1]
        telling = any(any(map(is_value, x)) and len(x) - x.count("") > 1 for x in several)
        if 2 * len(several) > len(sample) and telling:
            worded = [line for line in lines if re.search(r"[^\W\d_eENA]", line)]
            named = not worded or any(re.search(r"\D,|,\D", line) for line in worded)
            if separator != "," or named:
                return separator
    return "\t"
