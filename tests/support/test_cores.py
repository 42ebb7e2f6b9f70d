import subprocess
import sys
import threading
import time

import pytest

from relaplace.support import cores


def test_the_second_thread_is_shared_and_does_not_linger(monkeypatch):
    monkeypatch.setattr(cores, "_IDLE", 0.01)
    monkeypatch.setattr(cores, "_spare", cores._Spare())
    here, there = cores.side_by_side(threading.get_ident, threading.current_thread)
    assert here == threading.get_ident() != there.ident
    nested = cores.in_background(
        lambda: cores.side_by_side(threading.get_ident, threading.get_ident)
    )
    assert len(set(nested.result())) == 1
    there.join(10)
    assert not there.is_alive()


def test_neither_task_is_left_running_by_an_error():
    done = []
    with pytest.raises(ZeroDivisionError):
        cores.side_by_side(lambda: 1 / 0, lambda: done.append(time.sleep(0.05)))
    assert done
    with pytest.raises(ZeroDivisionError):
        cores.side_by_side(lambda: 1, lambda: 1 / 0)


def test_a_program_that_embeds_python_is_not_started_again(monkeypatch):
    started = []
    monkeypatch.setattr(subprocess, "Popen", lambda *given, **_: started.append(given))
    monkeypatch.setattr(sys, "executable", "/opt/gis/bin/gis")
    cores.beside("this")
    assert not started
