"""Read a table as people save it, and refuse what is ambiguous."""

import os
import re
from collections.abc import Iterable
from typing import Any

from relaplace.support.errors import DataError, warn
from relaplace.support.types import DataFrame


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    missing: Iterable[Any] | None = None,
    text: Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> DataFrame:
    """A text file or .xlsx workbook, as a DataFrame.

    Its column names are in lower case, with underscores for spaces. `table[name]` finds a column in
    any case or spacing.

    The options are only for what the file leaves in doubt, and a `DataError` says when that is.

    Args:
        decimal: "." or ",".
        missing: Codes for a missing value, besides NA and a blank. With none, as in [], a value
            like −99 is taken for a number.
        text: Columns of labels, though most of them look like numbers.
        sheet: The one to read, in a workbook with several tables.
        encoding: That of a text file in a legacy code page.
    """
    from relaplace.reading import files, layout, values

    try:
        rows, separator, guess = files.contents(path, sheet, encoding)
        table = values.frame(layout.find_table(rows, separator), separator, decimal, missing, text)
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from None
    if guess and (found := re.search(r"[^,\n]*[^\0-\x7f][^,\n]*", table.to_csv())):
        warn(
            f"{os.fspath(path)} does not say how it is encoded, and was read as {guess}. If "
            f"{found[0]!r} is not what it holds, give `encoding`.",
            UserWarning,
        )
    return table
