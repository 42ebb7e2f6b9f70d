"""What belongs to the user's process is left as it was, and a poor system costs only time."""

import contextlib
import functools
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import loky
import numba
import numpy as np
import pytest
import threadpoolctl
from numpy import array, exp, zeros
from scipy.special import logsumexp

import relaplace as rl
from relaplace.support import cores, memory, workers
from relaplace.support.kernels import kernel_cache
from tests.reading.helpers import workbook

Y = np.array([1.0, 2.0, 4.0])


@contextlib.contextmanager
def paused(stage):
    """Another thread is in the middle of recording a model, or of fitting it."""
    inside, go, armed = threading.Event(), threading.Event(), [stage == "recording"]

    def double(x):
        if armed[0]:
            armed[0] = inside.set()
            go.wait(30)
        return 2 * x

    def work():
        step = double if stage == "recording" else rl.external(double)
        model = rl.Model(lambda p, _: (step(p.a) - 1) ** 2, {"a": 0.0})
        armed[0] = stage == "fitting"
        return model.fit()

    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(work)
        assert inside.wait(60)
        yield lambda: go.set() or fit.result()
        go.set()
    assert fit.result().converged


@pytest.fixture
def two_blas_threads():
    with threadpoolctl.threadpool_limits(2):
        yield


def blas_threads():
    return [x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"]


@pytest.mark.parametrize("stage", ["recording", "fitting"])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_blas_limit_that_overlaps_a_fit_ends_with_its_own_block(
    stage, is_first, two_blas_threads
):
    before = blas_threads()
    with contextlib.ExitStack() as limit:
        if is_first:
            limit.enter_context(threadpoolctl.threadpool_limits(1))
        with paused(stage) as finish:
            limit.close() if is_first else limit.enter_context(threadpoolctl.threadpool_limits(1))
            finish()
    assert blas_threads() == before


def test_alone_a_fit_limits_blas_and_frees_it(monkeypatch, two_blas_threads):
    monkeypatch.setattr(cores, "_is_alone", lambda: True)
    assert max(before := blas_threads()) == 2
    with cores.single_threaded_blas():
        assert min(blas_threads()) == 1
    assert blas_threads() == before


@pytest.mark.parametrize("stage", ["recording", "fitting"])
def test_another_thread_keeps_its_filters_and_can_pickle_numpy(stage):
    with paused(stage):
        warnings.filterwarnings("error", "my own")
        mine, pickled = list(warnings.filters), cloudpickle.dumps(lambda x: np.log(exp(x)))
    assert warnings.filters == mine and cloudpickle.loads(pickled)(2.0) == 2
    assert type(np) is type(sys) and isinstance(exp, np.ufunc)


def test_reading_in_threads_leaves_the_filters(tmp_path):
    rows = [["year", "site", "catch"], *([1500 + k, "a", k + 0.5] for k in range(30_000))]
    (text := tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    paths, before = [workbook(tmp_path / "a.xlsx", rows[:100]), text], list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert [len(x) for x in pool.map(rl.read_table, paths * 8)] == [99, 30_000] * 8
    assert warnings.filters == before


def test_a_model_may_call_its_authors_numba_function_on_data():
    @numba.njit
    def decay(x):
        return exp(-x) + zeros(3) + array([0.0, 0.0, 0.0]) + np.log(1.0)

    fit = rl.Model(lambda p, y: ((exp(p.a) - decay(y)) ** 2).sum(), {"a": 0.0}, Y).fit()
    assert fit.estimate["a"] == pytest.approx(np.log(np.exp(-Y).mean()))


def nll(p, y):
    return logsumexp(p.a) + np.sum((array([p.a[0], p.a[1], p.a[2]]) - y) ** 2)


DECORATORS = """
import functools

def wrapped(function):
    return functools.wraps(function)(lambda *given: function(*given))

def bare(function):
    return lambda p, data: function(p, data)

class Counted:
    def __init__(self, function):
        self.function = function

    def __call__(self, *given):
        return self.function(*given)
"""


@pytest.mark.parametrize("name", ["wrapped", "bare", "Counted", "errstate", "partial"])
def test_a_decorated_model_is_the_same_model(name):
    scope = {
        "__name__": "tools",
        "errstate": np.errstate(all="ignore"),
        "partial": functools.partial,
    }
    exec(DECORATORS, scope)
    decorated, plain = (rl.Model(f, {"a": Y}, Y) for f in (scope[name](scope["wrapped"](nll)), nll))
    assert decorated.objective(-Y) == plain.objective(-Y)


def double(x):
    return 2 * x


def cached():
    kernel_cache.keep(compiled := numba.njit(double))
    assert compiled(2.0) == 4.0
    return sum(compiled.stats.cache_hits.values())


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:99], lambda x: x[:70] + bytes(20) + x[90:]]
)
def test_a_damaged_cache_costs_one_compile(tmp_path, monkeypatch, ending, damage):
    monkeypatch.setattr(kernel_cache, "_cache_folder", lambda _: str(tmp_path))
    assert (cached(), cached()) == (0, 1)
    (path := next(tmp_path.rglob(f"*.{ending}"))).write_bytes(damage(path.read_bytes()))
    assert (cached(), cached()) == (0, 1)


def test_a_cache_that_cannot_be_written_costs_a_compile_each_time(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(kernel_cache, "_cache_folder", lambda _: str(tmp_path))
    monkeypatch.setattr(kernel_cache._CheckedFiles, "save", full)
    assert (cached(), cached()) == (0, 0)
    monkeypatch.setattr(kernel_cache, "_cache_folder", full)
    assert cached() == 0


def test_with_no_semaphores_the_work_is_done_here(monkeypatch):
    def refuse(*_, **__):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(loky, "ProcessPoolExecutor", refuse)
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    monkeypatch.setattr(workers, "_WORTH_PROCESSES", 0.0)
    with workers.Workers(10, None, False, ("", 4, "")) as pool:
        pool._began -= 1
        assert [x.result() for x in pool.map(pow, [1, 2, 3, 4])] == [10, 100, 1000, 10000]


def test_free_memory_is_guessed_where_the_system_does_not_say(monkeypatch):
    monkeypatch.setitem(sys.modules, "psutil", None)
    assert memory._physical() == memory._UNKNOWN


def test_a_run_needs_nothing_that_only_linux_has_and_assumes_no_encoding(tmp_path):
    script = """
import builtins, io, os, pathlib, sys
import relaplace.cli
from relaplace.support import cores, memory

def elsewhere(path, *given, real=io.open, **named):
    if str(path).startswith(("/proc", "/sys")):
        raise FileNotFoundError(2, "No such file or directory")
    return real(path, *given, **named)

builtins.open = io.open = elsewhere
sys.modules["resource"] = None
for name in "sched_getaffinity", "sysconf", "fork":
    vars(os).pop(name, None)
cores.beside("this")
assert memory.limit() > 1e8
sys.exit(relaplace.cli.main(["fit", "schaefer", "--out", "résultats"]))
"""
    strict = ["-X", "warn_default_encoding", "-W", "always::EncodingWarning"]
    done = subprocess.run(
        [sys.executable, *strict, "-c", script], cwd=tmp_path, capture_output=True
    )
    warned = [x for x in done.stderr.decode().splitlines() if "EncodingWarning" in x]
    assert done.returncode == 0 and not [x for x in warned if "site-packages" not in x], done.stderr
