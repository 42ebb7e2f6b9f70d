"""The files that --out writes."""

import re
from pathlib import Path
from typing import Any

import relaplace as rl
from relaplace.cli.results import Results, summary_of
from relaplace.inference.posterior.result import draws_by_row


def fill(folder: Path, results: Results) -> None:
    fit, result = results.fit, results.result
    (folder / "summary.txt").write_text(results.as_text() + "\n", encoding="utf-8")
    fit.save(folder / "fit.json")
    tables = [(kind, summary_of(result, kind, True)) for kind in ("fixed", "random", "report")]
    tables.append(("covariance", fit.covariance) if result is fit else ("draws", _draws(result)))
    for name, content in [
        *tables,
        *results.own,
        *results.peels,
        *results.residuals,
        *results.plots,
    ]:
        if len(content):
            write(folder, name, content)


def write(folder: Path, name: str, content: Any) -> None:
    """A table as CSV, or the bytes of a picture."""
    name = re.sub(r"[^\w-]", "_", name)[:80]
    ending = ".png" if isinstance(content, bytes) else ".csv"
    # On Windows and macOS case makes no difference, and Windows keeps some names for devices.
    taken = {path.name.casefold() for path in folder.iterdir()}
    name += "_" * bool(re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", name))
    while (path := folder / f"{name}{ending}").name.casefold() in taken:
        name += "_"
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        # Excel needs the mark to read anything but ASCII as UTF-8.
        text = rl.format_table(content, "csv")
        path.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig")


def _draws(posterior: Any) -> Any:
    """Those of the fixed effects."""
    import pandas as pd

    rows, draws = draws_by_row(posterior, "fixed")
    index = pd.MultiIndex.from_product([range(x) for x in draws.shape[1:]], names=["chain", "draw"])
    return pd.DataFrame(draws.reshape(len(rows), len(index)).T, index, rows)
