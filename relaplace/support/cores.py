"""How the machine's cores are used. No result depends on how many there are."""

import atexit
import contextlib
import contextvars
import functools
import multiprocessing
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

Result = TypeVar("Result")

_IDLE = 0.5  # seconds, after which the second thread ends


class _Spare:
    """One second thread for the whole process. Starting one costs five times as much as a task."""

    def __init__(self) -> None:
        self._free, self._is_running = threading.Lock(), False
        self._tasks: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()

    def takes(self, function: Callable[[], Result], future: "Future[Result]") -> bool:
        if not self._free.acquire(blocking=False):
            return False
        self._tasks.put((function, future))
        if not self._is_running:
            self._is_running = True
            threading.Thread(target=self._serve, name="relaplace", daemon=True).start()
        return True

    def _serve(self) -> None:
        while True:
            try:
                self._run(*self._tasks.get(timeout=_IDLE))
            except queue.Empty:
                if self._free.acquire(blocking=False):
                    self._is_running = False
                    self._free.release()
                    return

    def _run(self, function: Callable[[], Result], future: "Future[Result]") -> None:
        try:
            result = function()
        except BaseException as error:
            self._free.release()
            future.set_exception(error)
        else:
            self._free.release()
            future.set_result(result)


_spare = _Spare()
if hasattr(os, "register_at_fork"):  # a child process has none of its parent's threads
    os.register_at_fork(after_in_child=lambda: _Spare.__init__(_spare))


def in_background(function: Callable[[], Result], worthwhile: bool = True) -> "Future[Result]":
    """Start work that spends its time in kernels, which release the interpreter's lock.

    If the second thread is busy, the work is done here and now.
    """
    future: Future[Result] = Future()
    in_context = functools.partial(contextvars.copy_context().run, function)  # with its errstate
    if not (worthwhile and _spare.takes(in_context, future)):
        future.set_result(function())
    return future


def side_by_side(first: Callable[[], Result], second: Callable[[], Result]) -> list[Result]:
    """The results of two independent tasks. Neither is still running when this ends."""
    other = in_background(second)
    try:
        return [first(), other.result()]
    finally:
        other.exception()


def beside(module: str) -> None:
    """Run a module in a process of its own, if a core is spare. Nothing may depend on its work."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # In a program that embeds Python, the executable may be that program.
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    if (cores or 1) < 2 or not is_python or multiprocessing.parent_process():
        return
    quiet: Any = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with contextlib.suppress(OSError):
        process = subprocess.Popen([sys.executable, "-P", "-m", module], env=environment, **quiet)
        atexit.register(process.wait)
        atexit.register(process.kill)  # which runs first


@functools.cache
def _blas() -> Any:
    import threadpoolctl

    with contextlib.suppress(OSError):  # A slim Linux may have no /proc.
        return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _is_alone() -> bool:
    """Whether this is the main thread, and no other of the user's could be at work."""
    main = threading.main_thread()
    others = (x for x in threading.enumerate() if x is not main and not x.daemon)
    return threading.current_thread() is main and all(
        x.name.startswith("relaplace") for x in others
    )


class _Limit:
    is_held = False


@contextlib.contextmanager
def single_threaded_blas(wanted: bool = True) -> Iterator[None]:
    """On the small blocks of a sparse factor, BLAS's threads cost more than they save.

    The limit is the whole process's. Another thread could take ours for its own, and put it back
    for good, so among other threads BLAS is left as it is.
    """
    if _Limit.is_held or not (wanted and _is_alone() and _blas() is not None):
        yield
        return
    try:
        _Limit.is_held = True
        with _blas().limit(limits=1):
            yield
    finally:
        _Limit.is_held = False
