"""Our numbers beside someone else's, with a verdict on each."""

from collections.abc import Iterable
from typing import NamedTuple


class Row(NamedTuple):
    name: str
    ours: float
    theirs: float
    allowed: float  # the largest difference that counts as agreement

    @property
    def ok(self) -> bool:
        return bool(abs(self.ours - self.theirs) <= self.allowed)


class Table(NamedTuple):
    title: str
    source: str
    rows: list[Row]

    @property
    def mismatches(self) -> list[Row]:
        return [row for row in self.rows if not row.ok]

    def __str__(self) -> str:
        width = max((len(row.name) for row in self.rows), default=0)
        lines = [self.title, f"  {'':{width}} {'ours':>15} {self.source:>15} {'allowed':>9}"]
        for row in self.rows:
            form = "15.10g" if row.allowed < 1e-4 * abs(row.theirs) else "15.5g"
            numbers = f"{row.ours:{form}} {row.theirs:{form}} {row.allowed:9.2g}"
            lines.append(f"  {row.name:{width}} {numbers}" + ("" if row.ok else "  MISMATCH"))
        return "\n".join(lines)


def worst(rows: Iterable[Row]) -> Row:
    """The row that uses most of its allowance."""
    return max(rows, key=lambda row: (not row.ok, abs(row.ours - row.theirs) / row.allowed))
