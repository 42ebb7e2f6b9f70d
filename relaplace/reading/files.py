"""Tell what kind of file it is, from its content, and hand it to its reader."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from typing import Any

import pandas as pd

from relaplace.reading import options as limits
from relaplace.reading import parts, values
from relaplace.reading.formats import (
    admb,
    bulk,
    delimited,
    encodings,
    lowestoft,
    r_objects,
    workbooks,
)
from relaplace.reading.options import Options, require_small
from relaplace.support.errors import DataError

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\0": lzma}
_PACKED |= {b"BZh%d1AY&SY" % level: bz2 for level in range(1, 10)}


def read(path: Any, options: Options) -> pd.DataFrame:
    content = _unpacked(_content(path))
    if content.startswith(workbooks.MARKS):
        return values.frame(workbooks.table(content, options), options)
    if options.sheet is not None:
        options.notes.append("`sheet` has no effect, since this is not a workbook.")
    if content.startswith(r_objects.MARKS):
        return r_objects.frame(content, options)
    content, guess = encodings.in_utf8(content, options.encoding)
    if table := bulk.table(content, options):
        found = values.frame(table, options)
    else:
        found = _from_text(delimited.text_of(content), os.fsdecode(path), options)
    if guess and (example := encodings.example_in(found)):
        options.notes.append(
            f"the file does not say how it is encoded, and was read as {guess}. If {example!r} is "
            "not what it holds, give `encoding`."
        )
    return found


def _from_text(text: str, name: str, options: Options) -> pd.DataFrame:
    table = lowestoft.table(text, options) or admb.table(text, name, options)
    return values.frame(table or parts.table(*delimited.rows(text), options), options)


def _content(path: Any) -> bytes:
    try:
        with open(os.fspath(path), "rb") as file:
            require_small(size := os.fstat(file.fileno()).st_size, "the file")
            content = file.read() if size else file.read(limits.LARGEST + 1)  # as from a pipe
    except OSError as error:
        raise DataError(f"the file cannot be read: {error.strerror}.") from None
    require_small(len(content), "the file")
    return content


def _unpacked(content: bytes) -> bytes:
    for mark, module in _PACKED.items():
        if content.startswith(mark):
            try:
                with module.open(io.BytesIO(content)) as file:
                    content = file.read(limits.LARGEST + 1)
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise DataError(f"the file is packed, and is damaged: {error}.") from None
            require_small(len(content), "unpacked, the file")
            break
    return content
