"""Time `rl.read_table` beside `pandas.read_csv`, on CSV files of 50 MB."""

import functools
import tempfile
import timeit
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import relaplace as rl

_SIZE = 50e6


def survey(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    days = pd.Timestamp(2000, 1, 1) + pd.to_timedelta(rng.integers(8000, size=rows), "D")
    columns = {"Year": days.year, "Day": days, "Area": rng.choice(["North", "South", "4a"], rows)}
    catch = np.where(rng.random(rows) < 0.05, np.nan, rng.lognormal(size=rows).round(3))
    rest = {"Count": rng.poisson(4, rows), "Depth": rng.uniform(10, 300, rows).round(1)}
    return pd.DataFrame(columns | rest | {"Catch": catch})


def floats(rows: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 6)), columns=list("abcdef"))


def counts(rows: int) -> pd.DataFrame:
    return floats(rows).abs().mul(30).astype(int)


def tagged(rows: int) -> pd.DataFrame:
    return survey(rows).assign(Tag=[f"T{k}" for k in range(rows)])


def cases() -> Iterator[tuple[str, Any, dict[str, Any], dict[str, Any]]]:
    """Each one's table, and how pandas is to write it and to read it."""
    plain, european = {"index": False}, {"sep": ";", "decimal": ","}
    yield from ((make.__name__, make, plain, {}) for make in (floats, counts, survey, tagged))
    yield "semicolons", survey, plain | european | {"lineterminator": "\r\n"}, european
    yield "quoted", survey, {"quoting": 2}, {}


def main() -> None:
    print(f"{'case':12}{'ours':>7}{'pandas':>8}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        for name, make, writing, reading in cases():
            rows = int(_SIZE / len(make(100_000).to_csv(**writing)) * 100_000)
            make(rows).to_csv(path := Path(folder) / "table.csv", **writing)
            tasks = (
                functools.partial(rl.read_table, path),
                functools.partial(pd.read_csv, path, **reading),
            )
            ours, theirs = (min(timeit.repeat(task, number=1, repeat=5)) for task in tasks)
            print(f"{name:12}{ours:7.2f}{theirs:8.2f}{ours / theirs:7.1f}", flush=True)


if __name__ == "__main__":
    main()
