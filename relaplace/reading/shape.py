"""What a table's rows are like, by which data are told from all else."""

import collections
import re

from relaplace.reading.cells import Row, is_value, is_word
from relaplace.reading.options import require_few
from relaplace.support.errors import DataError

SAMPLE = 2000
_NOTE = re.compile(r"(?i)\*|(sources?|notes?|nb|remarks?|quelle|kilde|källa|fuente|fonte|bron)\s*:")


class Shape:
    """How wide the table is, and which of its columns hold numbers."""

    def __init__(self, rows: list[Row], separator: str) -> None:
        numeric = [row for row in rows[:SAMPLE] if any(map(is_value, row.cells))]
        if not numeric:
            raise DataError("no rows of numbers were found.")
        widths = collections.Counter(len(row.cells) for row in reversed(numeric))
        if len(rows[0].cells) in widths and rows[0] is not numeric[0]:  # A header breaks a tie.
            widths[len(rows[0].cells)] += 1
        self.separator = separator
        self.width = widths.most_common(1)[0][0] if separator else max(widths)
        require_few(len(rows) * max(len(row.cells) for row in rows))
        usual = [row for row in numeric if self.is_whole(row)]
        usual = usual[1:] or usual  # the first may be a header
        self.numeric = [k for k in range(self.width) if sum(kind_of(row, k) for row in usual) > 0]

    def is_whole(self, row: Row) -> bool:
        return len(row.cells) == self.width or not self.separator

    def is_data(self, row: Row) -> bool:
        """A header may have numbers too, as ages are, but not in the first column of numbers."""
        kinds = [kind_of(row, k) for k in self.numeric]
        return sum(kinds) >= 0 and any(kinds) and kinds[0] >= 0

    def is_gap(self, row: Row) -> bool:
        """A row of data whose numbers are all missing."""
        return self.is_whole(row) and not any(kind_of(row, k) for k in self.numeric)

    def is_note(self, row: Row) -> bool:
        first = next(cell for cell in row.cells if cell != "")
        if not is_word(first) or is_value(first):
            return False
        if _NOTE.match(first) and (first[0] != "*" or not self.is_data(row)):
            return True
        if self.width == 1 or self.is_gap(row):
            return False
        is_alone = row.filled == 1 and row.cells[0] != ""
        return is_alone or (self.separator == " " and first.endswith(":"))


def kind_of(row: Row, column: int) -> int:
    """One for a number or a date, minus one for a word, and zero for what is missing."""
    cell = row.cells[column] if column < len(row.cells) else ""
    return 1 if is_value(cell) else -is_word(cell)
