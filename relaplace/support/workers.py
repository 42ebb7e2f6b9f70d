"""Run independent tasks here, on this machine's cores, or on an executor that the user gives.

A task is `function(shared, *arguments)`. Its result must not depend on where it runs.
"""

import collections
import contextlib
import functools
import multiprocessing
import pickle
import signal
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, Self

from relaplace.support import release
from relaplace.support.cores import single_threaded_blas
from relaplace.support.errors import ModelError
from relaplace.support.progress import progress_bar

_WORTH_PROCESSES = 6.0  # seconds of work left; each process takes about two to start


def _run(function: Callable[..., Any], shared: Any, *arguments: Any) -> Any:
    with single_threaded_blas():
        return function(shared, *arguments)


_unpacked = functools.lru_cache(maxsize=1)(pickle.loads)


def _run_packed(function: Callable[..., Any], packed: tuple[str, bytes], *arguments: Any) -> Any:
    """What tasks share holds tapes, which another release would replay as something else."""
    if packed[0] != release.fingerprint():
        raise ModelError(
            f"a worker has relaplace {release.fingerprint()}, but the model was recorded by "
            f"{packed[0]}.\nInstall the same release on the executor's workers."
        )
    return _run(function, _unpacked(packed[1]), *arguments)


class Workers(contextlib.ExitStack):
    """Without an executor, tasks run here until their times show that more cores would pay.

    Args:
        work: The progress bar's title, the total that `advance` will reach, and its unit.
        threads: Whether the tasks spend their time in kernels, so that threads will do.
    """

    def __init__(
        self,
        shared: Any,
        executor: Any,
        progress: bool | None,
        work: tuple[str, int, str],
        *,
        threads: bool = False,
    ) -> None:
        super().__init__()
        if hasattr(executor, "get_executor"):  # as a Dask client has
            executor = executor.get_executor()
        if executor is not None and not hasattr(executor, "submit"):
            raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
        self._shared, self._executor, self._threads = shared, executor, threads
        self._progress, self._work = progress, work
        self._packed: tuple[str, bytes] | None = None
        self._waiting: collections.deque[tuple[Any, Any, Any]] = collections.deque()
        self._running: dict[futures.Future[Any], Any] = {}
        self._done, self._began = 0, time.perf_counter()
        self._may_spread = executor is None and not multiprocessing.current_process().daemon
        if not isinstance(executor, futures.ThreadPoolExecutor | None) and (error := self._pack()):
            raise ModelError(
                f"the model cannot be sent to the executor's workers: {error}\n"
                "Keep open files and connections out of its data, or leave `executor` out."
            )

    def __enter__(self) -> Self:
        # Held between tasks too, since BLAS's threads spin for a while whenever they are freed.
        self.enter_context(single_threaded_blas())
        self._bar = self.enter_context(progress_bar(self._progress, *self._work))
        return self

    def __exit__(self, *details: Any) -> Any:
        for future in self._running:
            future.cancel()
        return super().__exit__(*details)

    def add(self, key: Any, function: Callable[..., Any], *arguments: Any) -> None:
        self._waiting.append((key, function, arguments))

    def advance(self, count: int = 1) -> None:
        self._done += count
        self._bar.update(count)

    def finished(self) -> "Iterator[tuple[Any, futures.Future[Any]]]":
        """Each task's key and outcome as it ends. More may be added meanwhile."""
        while self._waiting or self._running:
            if self._may_spread:
                self._spread_if_worthwhile()
            if self._executor is None:
                key, function, arguments = self._waiting.popleft()
                yield key, _outcome(_run, function, self._shared, *arguments)
                continue
            while self._waiting:
                key, function, arguments = self._waiting.popleft()
                run, shared = (_run_packed, self._packed) if self._packed else (_run, self._shared)
                self._running[self._executor.submit(run, function, shared, *arguments)] = key
            # The timeout lets Ctrl-C through on every system.
            for future in futures.wait(self._running, 0.2, futures.FIRST_COMPLETED).done:
                yield self._running.pop(future), future

    def map(self, function: Callable[..., Any], items: list[Any]) -> "list[futures.Future[Any]]":
        """The outcome of one task for each item, in their order."""
        for key, item in enumerate(items):
            self.add(key, function, item)
        outcomes = {}
        for key, outcome in self.finished():
            outcomes[key] = outcome
            self.advance()
        return [outcomes[key] for key in range(len(items))]

    def _pack(self) -> Exception | None:
        import cloudpickle

        try:
            self._packed = release.fingerprint(), cloudpickle.dumps(self._shared)
        except (TypeError, pickle.PicklingError) as error:
            return error
        return None

    def _spread_if_worthwhile(self) -> None:
        elapsed = time.perf_counter() - self._began
        left = elapsed * (self._work[1] / self._done - 1) if self._done else 0.0
        if elapsed < 0.2 or left < (0.2 if self._threads else _WORTH_PROCESSES):
            return
        import loky

        self._may_spread = False
        if (count := min(loky.cpu_count(), len(self._waiting))) < 2:
            return
        if self._threads:
            self._executor = futures.ThreadPoolExecutor(count, "relaplace")
            self.callback(self._executor.shutdown, wait=False, cancel_futures=True)
        elif self._pack() is None:
            # Unlike the standard library's, these workers do not run the user's script again.
            setup = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
            try:
                self._executor = loky.ProcessPoolExecutor(count, **setup)
            except (OSError, NotImplementedError):  # A slim system may have no semaphores.
                self._packed = None
                return
            self.callback(lambda: self._executor.shutdown(kill_workers=bool(self._running)))


def _outcome(function: Callable[..., Any], *arguments: Any) -> "futures.Future[Any]":
    future: futures.Future[Any] = futures.Future()
    try:
        future.set_result(function(*arguments))
    except Exception as error:
        future.set_exception(error)
    return future
