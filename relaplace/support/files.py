"""Write a file so that a failure loses nothing."""

import contextlib
import os
import uuid
from pathlib import Path


def replace_whole(path: str | os.PathLike[str], text: str) -> None:
    """The file, or the one that it links to, is replaced whole or not at all."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", errors="backslashreplace") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
