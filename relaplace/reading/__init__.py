"""Read a table as people save it, and say what is in doubt."""

import os
import threading
from collections.abc import Iterable
from typing import Any

from relaplace.support.errors import DataError, warn
from relaplace.support.types import DataFrame

# pandas saves and restores the warning filters here and there, which two threads would tangle.
_ONE_AT_A_TIME = threading.RLock()


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    missing: Iterable[Any] | None = None,
    text: Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    table: str | int | None = None,
    skip: Iterable[int] | None = None,
    dayfirst: bool | None = None,
) -> DataFrame:
    """A text table, a workbook, R's data frame, or an ADMB or Lowestoft file, as a DataFrame.

    Its column names are in lower case, with underscores for spaces. A column also answers to the
    name that the file gives it.

    The options are only for what the file leaves in doubt. A `DataError` or a warning says when.

    Args:
        decimal: "." or ",".
        missing: Codes for a missing value, besides NA and a blank. With none, as in [], a value
            like −99 is taken for a number.
        text: Columns of labels, though they look like numbers or dates.
        sheet: The one to read, in a workbook with several tables.
        encoding: That of a text file in a legacy code page.
        table: The one to read, in a sheet or a file with several: its name, or its number from 1.
        skip: Rows to leave out, counted from 1. Any others that look like totals are then data.
        dayfirst: Whether 01/02/2020 is in February.
    """
    from relaplace.reading import files
    from relaplace.reading.options import Options

    try:
        options = Options(decimal, missing, text, sheet, encoding, table, skip, dayfirst)
        with _ONE_AT_A_TIME:
            found = files.read(path, options)
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from None
    for note in dict.fromkeys(options.notes):
        warn(f"{os.fspath(path)}: {note}", UserWarning)
    return found
