"""Find the row that names the columns, among titles and units."""

import collections
import itertools
import re

from relaplace.reading.cells import GAPS, UNIT, Quoted, Row, as_text, composed, is_number, is_value
from relaplace.reading.options import Options
from relaplace.reading.shape import SAMPLE, Shape, kind_of
from relaplace.support.errors import DataError

_NEARLY = re.compile(r"(?i)[<>≤≥~≈]=? ?[-\d.,]+|[-\d.,]+ ?[*?]+|[-+]?inf")


def header_and_data(
    rows: list[Row], comments: list[Row], shape: Shape, options: Options
) -> tuple[list[Row], list[Row]]:
    begins = (
        k
        for k, x in enumerate(rows)
        if shape.is_data(x) and x.filled > (shape.width > 1) and not shape.is_note(x)
    )
    first = next(begins, 0)
    has_header = any(row.filled >= shape.width - 1 > 1 for row in rows[:first])
    if not has_header and names_by_numbers(rows[first], rows[first + 1 : first + 20]):
        first += 1
    # A row with many gaps is data too, if it follows the header.
    while first > 1 and not _is_units(row := rows[first - 1]) and not names_by_numbers(row, []):
        if not (shape.is_data(row) or shape.is_gap(row)):
            break
        first -= 1
    above = rows[:first] or [_uncommented(x, shape) for x in comments if x.line < rows[0].line]
    above, data = [row for row in above if not _is_units(row)], rows[first:]
    if above[1:] and above[-2].filled >= max(shape.width - 1, 2) and _are_bare_units(above[-1]):
        above.pop()
    if not above or not data:
        raise DataError(f"row {rows[0].line} holds data, and no header stands above it.")
    # With a word for their first number, the first rows of data would pass for the header.
    while above[1:] and _is_spoilt(above[-1], data, shape, options):
        is_under_another = bool(above[2:]) and _is_spoilt(above[-2], data, shape, options)
        if above[-2].filled < shape.width and not (is_under_another and shape.is_whole(above[-2])):
            break
        data.insert(0, above.pop())
    return above[-2:], data


def _is_spoilt(row: Row, data: list[Row], shape: Shape, options: Options) -> bool:
    """Whether it has a number, what stands for one, or a label that the data have too."""
    if any(map(is_number, row.cells)):
        return not names_by_numbers(row, [])
    codes = GAPS | set(map(str.lower, options.missing or ()))
    for k, cell in enumerate(row.cells if shape.is_whole(row) else ()):
        if k in shape.numeric and cell and (cell.lower() in codes or _NEARLY.fullmatch(cell)):
            return True
        if k not in shape.numeric and cell and any(x.cells[k : k + 1] == [cell] for x in data[:50]):
            return True
    return False


def names_by_numbers(row: Row, below: list[Row]) -> bool:
    """Whether it is a word and then years or ages, as over a wide table."""
    corner, *rest = row.cells
    rest = [cell for cell in rest if cell != ""]
    is_rs = isinstance(corner, Quoted) and any(len(x.cells) > len(row.cells) for x in below)
    if not rest or (is_value(corner) and not is_rs):
        return False
    are_bare = not any(isinstance(x, Quoted) for each in below for x in each.cells[1:])
    if below and are_bare and all(isinstance(x, Quoted) for x in rest):
        return True
    texts = [as_text(cell).rstrip("+") for cell in rest]
    if not all(x.isascii() and x.isdecimal() and len(x) < 9 for x in texts):
        return False
    numbers = list(map(int, texts))
    steps = {b - a for a, b in itertools.pairwise(numbers)}
    if not steps or min(steps) <= 0:
        return False
    is_corner = corner == "" and bool(below) and all(each.cells[0] != "" for each in below)
    is_even = steps == {1} or (len(steps) == 1 and len(numbers) > 3)
    return is_even or is_corner or 1800 <= numbers[0] < numbers[-1] <= 2200


def _is_units(row: Row) -> bool:
    """Or a rule under the header."""
    return all(re.fullmatch(r"|[(\[].*[)\]]|[-=+:]+", str(cell)) for cell in row.cells)


def _are_bare_units(row: Row) -> bool:
    """Letters such as t and n are names too, so there must be something that no name is."""
    cells = [as_text(cell) for cell in row.cells]
    is_plain = len(set(cells)) < len(cells) or any(len(x) != 1 or not x.isalpha() for x in cells)
    forms = rf"|[-–]|[(\[].*[)\]]|{UNIT}|(?i:units?|[ymd/.-]{{4,10}})"
    return is_plain and all(re.fullmatch(forms, cell) for cell in cells)


def _uncommented(row: Row, shape: Shape) -> Row:
    first = str(row.cells[0]).lstrip("# ") or "#" * (shape.separator != " " and shape.is_whole(row))
    return Row(row.line, [first] * bool(first) + row.cells[1:])


def one_header(heads: list[Row], data: list[Row], shape: Shape, options: Options) -> Row:
    """The row above a header may name a column that it leaves blank, or tell its repeats apart."""
    *above, head = heads
    names = [composed(" ".join(as_text(cell).split())) for cell in head.cells]
    if above and above[0].line == head.line - 1 and len(set(above[0].cells) - {""}) > 1:
        upper = [as_text(cell) for cell in above[0].cells] + [""] * len(names)
        groups: list[str] = list(itertools.accumulate(upper, _carried))
        counts = collections.Counter(names)
        if len(set(upper) - {""}) >= shape.width > 1 and options.skip is None:
            options.notes.append(
                f"rows {head.line - 1} and {head.line} both look like a header, and the second is "
                "taken. List the other in `skip`."
            )
        for k, name in enumerate(names):
            if not name and any(kind_of(row, k) for row in data[:SAMPLE]):
                names[k] = upper[k]
            elif name and counts[name] > 1:
                names[k] = f"{groups[k]} {name}".strip()
    while names and not names[-1]:
        names.pop()
    return Row(head.line, names)


def _carried(last: str, own: str) -> str:
    """A heading stands for the blanks to its right."""
    return own or last
