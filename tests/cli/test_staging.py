"""`--out` loses nothing: not the user's files, and not both runs' results."""

import errno
import os
import signal

import pytest

from relaplace.cli import folder, staging

OLD = {"a.csv": "old a", "b.csv": "old b", "stale.csv": "old"}
NEW = {"a.csv": "new a", "b.csv": "new b", "c.csv": "new"}


def write(out, files, inputs=()):
    said = []
    with staging.staged(out, said.append, inputs) as draft:
        for name, text in files.items():
            (draft / name).write_text(text)
    return said


def held(out):
    return {path.name: path.read_text() for path in out.glob("[!.]*") if path.is_file()}


def test_a_file_that_no_run_wrote_or_that_was_edited_is_kept(tmp_path):
    write(tmp_path, OLD)
    mine = {"A.CSV": "x", "b.csv": "edited", "stale.csv": "edited too"}
    (tmp_path / "a.csv").unlink()
    (tmp_path / "c.csv").mkdir()
    for name, text in mine.items():
        (tmp_path / name).write_text(text)
    for _ in range(2):
        said = write(tmp_path, NEW)
        assert held(tmp_path) == mine | {f"{name[0]}.2.csv": text for name, text in NEW.items()}
        assert "b.csv is not as a run wrote it" in said[1] and "b.2.csv" in said[1]


@pytest.mark.parametrize("name", ["a.csv", "stale.csv"])
def test_an_earlier_result_that_a_run_reads_is_kept(tmp_path, name):
    write(tmp_path, OLD)
    said = write(tmp_path, NEW, [tmp_path / ".." / tmp_path.name / name])
    assert held(tmp_path)[name] == OLD[name] and set(NEW.values()) <= set(held(tmp_path).values())
    assert name not in NEW or "a.csv was read by this run" in said[0]


def test_the_first_releases_list_is_understood(tmp_path):
    for age, (name, text) in enumerate((OLD | {".relaplace-files": "\n".join(OLD)}).items()):
        (tmp_path / name).write_text(text)
        os.utime(tmp_path / name, (1000 + age,) * 2)
    os.utime(tmp_path / "stale.csv", (2000, 2000))
    assert not write(tmp_path, NEW) and held(tmp_path) == NEW | {"stale.csv": "old"}


@pytest.mark.parametrize("step", range(5))
@pytest.mark.parametrize("fault", ["once", "for good", "signal", "interrupt"])
def test_one_runs_results_are_whole_where_the_message_says(tmp_path, monkeypatch, step, fault):
    write(tmp_path, OLD)
    moves, replace = [], os.replace

    def faulty(source, target):
        moves.append(source)
        if (len(moves) == step + 1 and fault == "once") or (
            len(moves) > step and fault == "for good"
        ):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)
        if len(moves) == step + 1 and fault == "signal":
            signal.raise_signal(signal.SIGINT)
        if len(moves) == step + 1 and fault == "interrupt":
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", faulty)
            note = write(tmp_path, NEW) or "this run"
    except (OSError, KeyboardInterrupt) as error:
        (note,) = error.__notes__
    finally:
        signal.signal(signal.SIGINT, before)
    place = next(tmp_path.glob(".*/earlier")) if "put back" in note else tmp_path
    assert held(place) == (NEW if "this run" in note else OLD)
    assert note == "this run" or str(place) in note
    assert not write(tmp_path, NEW) and held(tmp_path) == NEW


def test_names_suit_windows_and_macos(tmp_path):
    import pandas as pd

    for name in "con", "ssb", "SSB", "a:b":
        folder.write(tmp_path, name, pd.DataFrame({"x": [1]}))
    assert sorted(held(tmp_path)) == ["SSB_.csv", "a_b.csv", "con_.csv", "ssb.csv"]
