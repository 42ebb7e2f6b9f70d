"""Put a run's files in place of the last run's, so that nothing is ever lost.

A list in the folder has the digest of each file that a run wrote. Any other file is the user's, as
is one that has been edited since.
"""

import contextlib
import hashlib
import itertools
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from relaplace.support.errors import ModelError

_LIST, _EARLIER = ".relaplace-files", "earlier"


@contextlib.contextmanager
def staged(folder: Path, say: Callable[[str], None], inputs: Sequence[Path] = ()) -> Iterator[Path]:
    """An empty folder to fill. Its files move into `folder` once all of them are written.

    Whatever stops that gains a note on where the results are. The files that are the run's
    `inputs` are the user's from now on, whoever wrote them.
    """
    is_new = not folder.exists()
    if not is_new and not folder.is_dir():
        raise ModelError(f"--out needs a folder, and {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    change = _Change(folder, Path(tempfile.mkdtemp(prefix=".relaplace-", dir=folder)))
    try:
        change.draft.mkdir()
        yield change.draft
        with _uninterrupted():
            change.publish(say, inputs)
    except BaseException as error:
        if change.note or (not is_new and isinstance(error, OSError | KeyboardInterrupt)):
            error.add_note(change.note or f"What {folder} held is as it was.")
        raise
    finally:
        if not change.is_torn:  # Scraps that cannot be removed must not hide how the run ended.
            shutil.rmtree(change.work, ignore_errors=True)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits until the end."""
    if threading.current_thread() is not threading.main_thread() or not signal.getsignal(
        signal.SIGINT
    ):
        yield
        return
    pressed: list[int] = []
    before = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
    if pressed:
        signal.raise_signal(signal.SIGINT)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _written(folder: Path) -> dict[str, str]:
    """The files that are still as a run wrote them, with their digests."""
    if not (listed := folder / _LIST).is_file():
        return {}
    lines, found = listed.read_text("utf-8", "replace").splitlines(), {}
    digests = {(x[2], x[1]) for line in lines if (x := re.fullmatch(r"([\da-f]{64}) (.*)", line))}
    for path in folder.iterdir():
        is_listed = path.name in lines or any(name == path.name for name, _ in digests)
        if is_listed and path.is_file() and not path.is_symlink():
            # The first release listed only names, just after it wrote the files.
            is_old = path.name in lines and path.stat().st_mtime <= listed.stat().st_mtime
            if (path.name, own := digest(path)) in digests or is_old:
                found[path.name] = own
    return found


class _Change:
    """`work` holds the draft, and a copy of the earlier results while they are replaced."""

    def __init__(self, folder: Path, work: Path) -> None:
        self.folder, self.work, self.draft = folder, work, work / "new"
        self.is_torn, self.note = False, ""

    def publish(self, say: Callable[[str], None], inputs: Sequence[Path]) -> None:
        folder, old = self.folder, _written(self.folder)
        read = {x for x in old for path in inputs if path.exists() and path.samefile(folder / x)}
        old = {name: own for name, own in old.items() if name not in read}
        drafts = self._placed(old, read, say)
        new = {name: digest(path) for name, path in drafts.items()}
        (earlier := self.work / _EARLIER).mkdir()
        for name in old:
            shutil.copy2(folder / name, earlier / name)
        for path in (*drafts.values(), *earlier.iterdir()):
            _flush(path)
        self._list(old, new)  # so that after a crash both are still known to be ours
        try:
            self.is_torn = True
            for name in old.keys() - new.keys():
                (folder / name).unlink()
            for name, path in drafts.items():
                os.replace(path, folder / name)
        except BaseException:
            self.note = (
                f"The earlier results could not all be put back. They are whole in {earlier}."
            )
            with contextlib.suppress(OSError):
                self._put_back(old, new)
                self.is_torn, self.note = False, ""
            raise
        self.is_torn, self.note = False, f"The results of this run are whole in {folder}."
        with contextlib.suppress(OSError):
            self._list(new)

    def _placed(
        self, old: dict[str, str], read: set[str], say: Callable[[str], None]
    ) -> dict[str, Path]:
        """The name that each draft is to have, which is none that the user's files have."""
        theirs = {x.name.casefold() for x in self.folder.iterdir() if x.name not in old}
        drafts, placed = sorted(self.draft.iterdir()), {}
        taken = theirs | {x.name.casefold() for x in drafts}
        for path in drafts:
            if (name := path.name).casefold() in theirs:
                names = (f"{path.stem}.{k}{path.suffix}" for k in itertools.count(2))
                name = next(x for x in names if x.casefold() not in taken)
                why = "was read by this run" if path.name in read else "is not as a run wrote it"
                say(f"{self.folder / path.name} {why}, so it is kept. This run's is {name}.")
            placed[name] = path
        return placed

    def _put_back(self, old: dict[str, str], new: dict[str, str]) -> None:
        """By copies, so that the earlier results stay whole in one place if this fails too."""
        for name in new.keys() - old.keys():
            (self.folder / name).unlink(missing_ok=True)
        for name, earlier in old.items():
            if not (path := self.folder / name).exists() or digest(path) != earlier:
                os.replace(shutil.copy2(self.work / _EARLIER / name, self.work / "copy"), path)

    def _list(self, *runs: dict[str, str]) -> None:
        lines = (f"{own} {name}\n" for run in runs for name, own in run.items())
        (path := self.work / _LIST).write_text("".join(lines), encoding="utf-8")
        _flush(path)
        os.replace(path, self.folder / _LIST)


def _flush(path: Path) -> None:
    """A full disk may show only now. Windows needs the file to be open for writing."""
    with contextlib.suppress(PermissionError), path.open("r+b") as file:
        os.fsync(file.fileno())
