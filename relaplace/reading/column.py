"""One column of a table, in which each distinct cell is looked at only once."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from relaplace.reading.cells import as_text
from relaplace.reading.layout import Table
from relaplace.support.errors import DataError
from relaplace.support.types import Indices

PARSED = -1  # the code of a row whose number is known already


@dataclass
class Column:
    name: str
    cells: list[Any]  # those that differ
    codes: Indices  # each row's place among them
    lines: Indices
    parsed: dict[int, Any] = field(default_factory=dict)  # runs of such rows, by the first of each
    first: "Column | None" = None  # of the table, by which an error names a row

    def kept(self, rows: Any) -> "Column":
        """With only some of its rows, by a mask."""
        codes = self.codes[rows]
        used = np.unique(codes[codes != PARSED])
        parsed = {int(rows[:at].sum()): x[rows[at : at + len(x)]] for at, x in self.parsed.items()}
        return dataclasses.replace(
            self,
            cells=[self.cells[k] for k in used],
            codes=np.where(codes == PARSED, PARSED, np.searchsorted(used, codes)),
            lines=self.lines[rows],
            parsed=parsed,
        )

    def spread(self, values: Any) -> Any:
        """From a value for each distinct cell to one for each row."""
        pieces, end = list[Any](), 0
        if self.parsed and all(x.dtype.kind == "i" for x in self.parsed.values()):
            is_whole = ((values == np.rint(values)) & (abs(values) < 1e15)).all()
            values = values.astype(np.int64) if is_whole else values
        for at, run in self.parsed.items():
            pieces, end = [*pieces, values.take(self.codes[end:at]), run], at + len(run)
        return np.concatenate([*pieces, values.take(self.codes[end:])])

    def unparsed(self) -> "Column":
        """With cells again for its numbers, if they have turned out to be labels."""
        if not self.parsed:
            return self
        distinct, places = np.unique(np.concatenate([*self.parsed.values()]), return_inverse=True)
        (codes := self.codes.copy())[self.codes == PARSED] = len(self.cells) + places
        cells = ["" if np.isnan(x) else as_text(x) for x in distinct.tolist()]
        return dataclasses.replace(self, cells=self.cells + cells, codes=codes, parsed={})

    def row_of(self, cell: int) -> int:
        return int(np.argmax(self.codes == cell))

    def place(self, row: int, value: Any = None) -> str:
        """Like "-99 in row 3 (which begins 1971), column adult"."""
        begins = ""
        if (
            self.first
            and (code := self.first.codes[np.searchsorted(self.first.lines, self.lines[row])])
            != PARSED
        ):
            begins = f" (which begins {as_text(self.first.cells[code])[:40]})"
        shown = as_text(value if self.codes[row] == PARSED else self.cells[self.codes[row]])[:60]
        return f"{shown} in row {self.lines[row]}{begins}, column {self.name}"

    def error(self, cell: int, fault: str) -> DataError:
        return DataError(f"{self.place(self.row_of(cell))}, {fault}")


def columns_of(table: Table) -> list[Column]:
    lines, found = np.array([row.line for row in table.rows], np.int64), []
    for name, cells in zip(
        table.header, zip(*(row.cells for row in table.rows), strict=True), strict=True
    ):
        # A cell in quotes is not the same as one without.
        places: dict[Any, int] = {}
        codes = [
            places.setdefault(x if type(x) is str else (x, type(x)), len(places)) for x in cells
        ]
        distinct = [x if type(x) is str else x[0] for x in places]
        found.append(Column(name, distinct, np.array(codes, np.int32), lines))
    return found
