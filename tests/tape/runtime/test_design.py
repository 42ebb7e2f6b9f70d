import numpy as np
import pytest

from relaplace.tape.runtime.design import Design
from tests.helpers import replay_of

RNG = np.random.default_rng(0)
N = 2500
YEAR, GROUP, SD = RNG.integers(1990, 2020, N) * 1.0, RNG.integers(5, size=N), RNG.random(N) + 1
X = np.column_stack([YEAR, YEAR - 1990, RNG.random(N)])
MEANS = {
    "scalars": lambda t, u: t[0] + t[1] * YEAR + 2 * t[2] * (YEAR - 1990) + t[3] / SD + u[GROUP],
    "a product": lambda t, u: t[0] + X @ t[1:4] + u[GROUP],
    "a factor": lambda t, u: t[0] + np.append(t[1:4], [0.0, 0.0])[GROUP] + u[GROUP],
}


@pytest.mark.parametrize("mean", MEANS)
def test_the_design_of_templates_is_that_of_their_terms_spelled_out(mean):
    def function(t, u):
        return np.sum(((SD - MEANS[mean](t, u)) / np.exp(t[4:9][GROUP])) ** 2) + np.exp(t[9])

    program = replay_of(function, np.zeros(10), np.zeros(5)).program
    ours, plain = Design(program), Design(program.spelled_out())
    assert program.tiles and ours.exponents[4:10].all() and ours.summands[:4].all()
    np.testing.assert_array_equal(ours.exponents, plain.exponents)
    np.testing.assert_array_equal(ours.summands, plain.summands)
    both = [each.columns(np.r_[:4, 10:15]) for each in (ours, plain)]
    a, b = (np.linalg.svd(x / np.linalg.norm(x, axis=0), compute_uv=False) for x in both)
    assert np.sum(a < 1e-12) == np.sum(b < 1e-12) > 0
    np.testing.assert_allclose(a[a > 1e-12], b[b > 1e-12], rtol=0.2)
