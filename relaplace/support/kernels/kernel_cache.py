"""Where compiled kernels are kept. A cache that is damaged or cannot be written costs a compile."""

import atexit
import contextlib
import functools
import hashlib
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event

from relaplace.support.cores import beside

_PACKAGE = Path(__file__).resolve().parents[2]
_IMPORT = re.compile(r"^from relaplace([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


class _CheckedFiles(caching.IndexDataCacheFile):
    """Machine code with a wrong byte would crash, or give wrong numbers. So each file is summed."""

    def _dump(self, contents: Any) -> bytes:
        pickled: bytes = super()._dump(contents)
        return pickled + _checksum(pickled)

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        is_whole = content[-4:] == _checksum(content[:-4])
        return super()._load_data(name) if is_whole else None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # as many kinds are raised by a damaged pickle
            return {}


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        vars(self)["_cache_file"].__class__ = _CheckedFiles

    def load_overload(self, *key: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(*key)

    def save_overload(self, *entry: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(*entry)


def keep(dispatcher: Any) -> None:
    """What `cache=True` does, with a folder and files of our own. It may be that there is none."""
    previous = numba.config.CACHE_DIR
    try:
        with contextlib.suppress(OSError, RuntimeError):
            numba.config.CACHE_DIR = _cache_folder(Path(dispatcher.py_func.__code__.co_filename))
            cache = _Cache(dispatcher.py_func)
            # Numba's other places would not notice an edit to a helper.
            if cache.cache_path.startswith(numba.config.CACHE_DIR):
                vars(dispatcher)["_cache"] = cache
    finally:
        numba.config.CACHE_DIR = previous


@functools.cache
def _read(source: str) -> tuple[bytes, list[str]]:
    """A file's digest, and the files of the package from which it takes names."""
    text, found = Path(source).read_bytes(), list[str]()
    for module, names in _IMPORT.findall(text.decode()):
        path = f"{_PACKAGE}{module.replace('.', os.sep)}"
        members = [f"{path}{os.sep}{x}.py" for x in ("__init__", *re.findall(r"\w+", names))]
        found += filter(os.path.exists, members if os.path.isdir(path) else [f"{path}.py"])
    return hashlib.sha256(text).digest(), found


@functools.cache
def _cache_folder(source: Path) -> str:
    """A folder named by the content of a file, and of all that it imports at any remove.

    Numba notices an edit to a kernel's own file, but not one to a helper or a constant in another.
    """
    sources = [str(source)]
    for path in sources:
        sources += [each for each in _read(path)[1] if each not in sources]
    digest = hashlib.sha256(b"".join(_read(path)[0] for path in sources)).hexdigest()
    return os.path.join(_first_writable(*_cache_parents()), f"kernels-{source.stem}-{digest[:16]}")


@functools.cache
def _first_writable(*folders: Path) -> str:
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    # Cached kernels are code, so a folder that other users could write to will not do.
    private = tempfile.mkdtemp(prefix="relaplace-")
    atexit.register(shutil.rmtree, private, True)
    return private


def _cache_parents() -> list[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    user = Path(home or os.path.expanduser("~/.cache")) / "relaplace"
    parents = [Path(chosen).absolute()] if chosen else []
    return [path for path in (*parents, _PACKAGE / "__pycache__", user) if path.is_absolute()]


class _CompileNotice(event.Listener):
    """Says, once, why the first fit is slow, and has the second core share the work."""

    said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("relaplace."):
            self.said = True
            print(
                "relaplace is compiling its kernels. Each is compiled once for an installation, "
                "when it is first needed. That takes up to half a minute.",
                file=sys.stderr,
                flush=True,
            )
            # That one is the first that any model needs, so none has been compiled yet.
            with contextlib.suppress(OSError):
                is_kept = Path(_first_writable(*_cache_parents())) in _cache_parents()
                if is_kept and module == "relaplace.tape.scalar.operations":
                    beside("relaplace.fitting.ahead")

    def on_end(self, ended: Any) -> None:
        """Nothing is said at the end."""


event.register("numba:compile", _CompileNotice())
