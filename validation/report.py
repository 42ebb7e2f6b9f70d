"""Our numbers beside someone else's, with a verdict on each."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import relaplace as rl

REFERENCE = Path(__file__).parent / "reference"
FIGURES = Path("build/validation")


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


def store(path: Path, name: str, answer: dict[str, Any]) -> None:
    """Keep a peer's answer, without its time, as one line of a file of JSON."""
    stored = json.loads(path.read_text()) | {name: {x: answer[x] for x in answer if x != "seconds"}}
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in stored.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def shared_table(name: str) -> Any:
    """One of other people's files, or None if RELAPLACE_DATA does not say where they are."""
    folder = os.environ.get("RELAPLACE_DATA")
    return rl.read_table(Path(folder) / name) if folder else None


class Skipped(str):
    """Why a check was not made."""


def skipped(stock: str, source: str) -> Skipped:
    return Skipped(
        f"Skipped {stock}: RELAPLACE_DATA is not set. The data are published in {source}; "
        "docs/validation.md describes the files."
    )


def panels(down: int, across: int, size: tuple[float, float] = (3.6, 2.6)) -> Any:
    from matplotlib.figure import Figure

    figure = Figure((size[0] * across, size[1] * down), layout="constrained")
    return np.ravel(figure.subplots(down, across))


def save(axes: Any, name: str) -> None:
    from matplotlib import pyplot

    FIGURES.mkdir(parents=True, exist_ok=True)
    figure = np.ravel(axes)[0].figure
    figure.savefig(FIGURES / f"{name}.png", dpi=100)
    pyplot.close(figure)
