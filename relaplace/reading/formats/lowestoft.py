"""The Lowestoft (VPA) files in which data by age and year are exchanged.

A title is followed by rows for the sex and the kind of file, the first and last year, the first
and last age, and a code for the layout. A file of fleets has 100 + their number in its second row,
and then for each: a name, the years, the sex and the part of the year, the ages, and a row for each
year that begins with the effort.
"""

import re
from collections.abc import Iterator

from relaplace.reading.cells import BARE_NUMBER, Row
from relaplace.reading.layout import Table
from relaplace.reading.options import Options, require_few
from relaplace.support.errors import DataError

_NUMBER = re.compile(BARE_NUMBER, re.ASCII)
_BY_BOTH, _BY_AGE, _CONSTANT, _BY_YEAR = "1", "2", "3", "5"


def table(text: str, options: Options) -> Table | None:
    """None for a file that is not of this kind."""
    head = _rows("\n".join(text[:20_000].split("\n")[:12]))[:6]
    if len(head) < 5 or not all(re.fullmatch(r"\d{1,4}", x) for row in head[:2] for x in row.cells):
        return None
    sizes = [len(row.cells) for row in head]
    if (
        sizes[:4] == [2, 2, 2, 1]
        and _span(head[1], 1000)
        and _span(head[2], 0)
        and head[3].cells[0] in "1235"
    ):
        return _by_age(_rows(text), options)
    if (
        sizes[0] == 1
        and 100 < int(head[0].cells[0]) < 200
        and sizes[2:5] == [2, 4, 2]
        and _span(head[2], 1000)
    ):
        lines = text.split("\n")
        fleets = dict(_fleets(_rows(text)[1:], lines, int(head[0].cells[0]) - 100, options))
        return options.chosen(fleets, f"this Lowestoft file has {len(fleets)} fleets")
    return None


def _rows(text: str) -> list[Row]:
    """The numbers with which each line but the title begins. What follows them is a remark."""
    found = []
    for line, whole in enumerate(text.split("\n")[1:], 2):
        if words := whole.replace(",", " ").split():
            count = next((k for k, x in enumerate(words) if not _NUMBER.fullmatch(x)), len(words))
            found.append(Row(line, words[:count]))
    return found


def _span(row: Row, least: int) -> range:
    """Of years or ages. It is empty if the row holds none."""
    if len(row.cells) != 2 or not all(re.fullmatch(r"\d{1,4}", x) for x in row.cells):
        return range(0)
    first, last = map(int, row.cells)
    return range(first, last + 1 if least <= first and last < least + 2000 else 0)


def _by_age(rows: list[Row], options: Options) -> Table:
    years, ages, (layout,) = _span(rows[1], 1000), _span(rows[2], 0), rows[3].cells
    require_few(len(years) * len(ages))
    height = len(years) if layout in (_BY_BOTH, _BY_YEAR) else 1
    width = len(ages) if layout in (_BY_BOTH, _BY_AGE) else 1
    found = _matrix([row for row in rows[4:] if row.cells], height, width, options)
    names = ["value"] if layout == _BY_YEAR else list(map(str, ages))
    whole = (found[k % height] for k in range(len(years)))
    data = [
        Row(x.line, [str(year), *x.cells * (len(names) // width)])
        for year, x in zip(years, whole, strict=True)
    ]
    return Table(["year", *names], data, " ")


def _matrix(rows: list[Row], height: int, width: int, options: Options) -> list[Row]:
    """A long row may run on to the next line, and a file may hold more than its header asks for."""
    cells = [(row.line, x) for row in rows for x in row.cells]
    if len(cells) == height * width and len(rows) != height:
        rows = [
            Row(cells[k][0], [x for _, x in cells[k : k + width]])
            for k in range(0, len(cells), width)
        ]
    if short := [row for row in rows[:height] if len(row.cells) < width]:
        what = f"row {short[0].line} has {len(short[0].cells)} numbers"
        raise DataError(f"{what}, and its Lowestoft header asks for {width}.")
    if len(rows) < height:
        raise DataError(
            f"there are {len(rows)} rows of numbers where the Lowestoft header asks for {height}."
        )
    if extra := [row for k, row in enumerate(rows) if k >= height or len(row.cells) > width]:
        options.notes.append(
            f"from row {extra[0].line}, there are numbers beyond the years or the ages that the "
            "Lowestoft header gives, and they are left out. Correct the header if they are wanted."
        )
    rows = [Row(row.line, row.cells[:width]) for row in rows[:height]]
    if options.missing is None and (
        gaps := [(row.line, x) for row in rows for x in row.cells if x[0] == "-"]
    ):
        options.notes.append(
            f"{gaps[0][1]} in row {gaps[0][0]} is read as a number, though such files often mean "
            "a gap by it. List it in `missing` if so, or give an empty list."
        )
    return rows


def _fleets(
    rows: list[Row], lines: list[str], count: int, options: Options
) -> Iterator[tuple[str, Table]]:
    for number in range(1, count + 1):
        years, ages = (
            (_span(rows[1], 1000), _span(rows[3], 0)) if len(rows) > 4 else (range(0),) * 2
        )
        if not (years and ages and len(rows[2].cells) == 4 and "NA" not in rows[2].cells):
            raise DataError(
                f"fleet {number} of {count} lacks its name, years, part of the year or ages."
            )
        # Only the chosen fleet's notes are wanted.
        name = lines[rows[0].line - 1].strip().strip(",")
        own = (
            options
            if count == 1 or str(options.table) in (name, str(number))
            else Options(missing=[])
        )
        found = _matrix(rows[4 : 4 + len(years)], len(years), 1 + len(ages), own)
        data = [Row(x.line, [str(year), *x.cells]) for year, x in zip(years, found, strict=True)]
        attrs = tuple(zip(("start", "end"), map(float, rows[2].cells[2:]), strict=True))
        yield name, Table(["year", "effort", *map(str, ages)], data, " ", attrs=attrs)
        rows = rows[4 + len(years) :]
