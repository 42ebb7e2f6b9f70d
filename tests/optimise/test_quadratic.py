import numpy as np
import pytest
from scipy import optimize

from relaplace.optimise.quadratic import box_step


@pytest.mark.parametrize("seed", range(40))
def test_the_box_step_is_the_bounded_least_squares_solution(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 25)
    a, b = rng.standard_normal((n + 1, n)) + 2, 3 * rng.standard_normal(n + 1)
    low, high = -rng.exponential(1, n) * (rng.random(n) < 0.7), rng.exponential(1, n)
    expected = optimize.lsq_linear(a, b, (low, high), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(box_step(a.T @ a, -a.T @ b, low, high), expected, atol=1e-9)
