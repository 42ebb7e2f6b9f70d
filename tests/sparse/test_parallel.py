import dataclasses
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from relaplace.sparse import Factor, analyse
from relaplace.sparse.parallel import schedule, threads
from relaplace.support import cores
from tests.sparse.patterns import LARGE, positive_definite


@dataclasses.dataclass
class Problem:
    name: str
    matrix: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    factor: Factor

    @property
    def entries(self):
        return self.matrix[self.rows, self.columns]

    def results(self, factor=None):
        factor = factor or self.factor
        assert factor.factorise(self.entries)
        b = np.cos(np.arange(len(self.matrix)))
        return np.concatenate([factor.pivots(), factor.inverse_entries(), factor.solve(b)])


@pytest.fixture(params=LARGE, scope="module")
def problem(request):
    rng = np.random.default_rng(1)
    matrix = positive_definite(LARGE[request.param](rng), rng)
    rows, columns = np.nonzero(np.tril(matrix))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "_SHARED_SOLVE", 1000)
        factor = Factor(analyse(len(matrix), rows, columns))
    with cores.single_threaded_blas():
        yield Problem(request.param, matrix, rows, columns, factor)


def test_only_a_narrow_chain_is_left_to_one_thread(problem):
    plan = problem.factor.analysis.schedule
    assert plan.threads == (1 if problem.name == "long band" else 2)
    assert plan.halves or problem.name in ("long band", "large dense", "large crossed")


def test_two_threads_match_dense_algebra(problem):
    shift = np.linspace(0, 1, len(problem.matrix))
    matrix, factor = problem.matrix + np.diag(shift), problem.factor
    assert factor.factorise(problem.entries, shift)
    inverse = np.linalg.inv(matrix)
    found = factor.inverse_entries()
    np.testing.assert_allclose(found, inverse[problem.rows, problem.columns], atol=1e-13)
    np.testing.assert_allclose(factor.solve(shift), inverse @ shift, atol=1e-13)
    np.testing.assert_allclose(factor.colour(factor.whiten(shift)), inverse @ shift, atol=1e-13)
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-13)


def test_one_thread_gives_the_same_bits_as_two(problem, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(threads, "side_by_side", lambda first, second: [second(), first()])
        alone = problem.results()
    for _ in range(5):
        np.testing.assert_array_equal(problem.results(), alone)


def test_factors_of_one_analysis_can_be_used_at_once(problem):
    expected, factors = problem.results(), [Factor(problem.factor.analysis) for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(problem.results, factors):
            np.testing.assert_array_equal(found, expected)


def test_returning_to_python_after_each_task_changes_nothing(problem):
    analysis = problem.factor.analysis
    paused = dataclasses.replace(analysis, schedule=analysis.schedule._replace(stretch=1))
    np.testing.assert_array_equal(problem.results(Factor(paused)), problem.results())


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_pivot_on_either_thread_is_reported_and_leaves_no_trace(problem, bad):
    expected, order = problem.results(), np.argsort(problem.factor.analysis.position)
    for row in order[np.linspace(0, len(order) - 1, 5).astype(int)]:
        entries = np.where((problem.rows == row) & (problem.columns == row), bad, problem.entries)
        assert not problem.factor.factorise(entries)
    np.testing.assert_array_equal(problem.results(), expected)


def test_an_interrupt_leaves_no_thread_waiting(problem, monkeypatch):
    analysis, real = problem.factor.analysis, threads.factorise_tasks
    factor = Factor(dataclasses.replace(analysis, schedule=analysis.schedule._replace(stretch=1)))
    calls = itertools.count()

    def interrupted(*arguments):
        outcome = real(*arguments)
        if next(calls) == 0:
            raise KeyboardInterrupt
        return outcome

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threads, "factorise_tasks", interrupted)
        factor.factorise(problem.entries)
    np.testing.assert_array_equal(problem.results(factor), problem.results())
