import numpy as np
import pytest
from scipy import special

from tests.helpers import replay_of

FUNCTIONS = [np.exp, np.expm1, np.log, np.log1p, np.tanh, special.expit, special.log_expit]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_long_run_of_one_function_gives_the_values_of_short_ones(function):
    u = np.append(np.linspace(-800, 800, 20_001), [0.0, 1e-300, np.inf, -np.inf, np.nan])
    replay = replay_of(lambda _, u: function(0.5 * u), [], np.ones(len(u)), hessian=False)
    assert any(each.vector for stage in replay.program.passes.values() for each in stage)
    replay.set_random(u)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(replay.outputs(), function(0.5 * u), rtol=1e-14)


def test_a_run_shared_between_threads_gives_numpys_gradient():
    rng = np.random.default_rng(0)
    group, x, u = rng.integers(1000, size=450_000), rng.random(450_000), rng.random(1000)
    replay = replay_of(lambda _, u: np.exp(np.sin(x * u[group])).sum(), [], u)
    assert any(each.middle < each.last for each in replay.program.passes[2])
    slopes = np.exp(np.sin(x * u[group])) * np.cos(x * u[group]) * x
    np.testing.assert_allclose(replay.gradient(), np.bincount(group, slopes), rtol=1e-12)
