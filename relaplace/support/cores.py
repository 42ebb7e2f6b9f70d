"""How the machine's cores are used. No result depends on how many there are."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

Result = TypeVar("Result")


def in_background(function: Callable[[], Result], worthwhile: bool = True) -> "Future[Result]":
    """Start work that spends its time in kernels, which release the interpreter's lock."""
    future: Future[Result] = Future()
    if not worthwhile:
        future.set_result(function())
        return future

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="relaplace").start()
    return future


@functools.cache
def _blas() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _Limit:
    lock = threading.Lock()
    holders = 0
    undo: Any = None


@contextlib.contextmanager
def single_threaded_blas(wanted: bool = True) -> Iterator[None]:
    """On the small blocks of a sparse factor, BLAS's threads cost more than they save."""
    with _Limit.lock:
        if wanted and not _Limit.holders:
            _Limit.undo = _blas().limit(limits=1)
        _Limit.holders += wanted
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= wanted
            if wanted and not _Limit.holders:
                _Limit.undo.restore_original_limits()
