import itertools

import numpy as np
import pytest

from relaplace.support.kernels.jit import kernel, pointer
from relaplace.tape.scalar.operations import CODES
from relaplace.tape.scalar.vector_functions import FUNCTIONS, apply
from relaplace.tape.scalar.vectors import TILE
from relaplace.tape.tracing.listing import evaluate_each

EDGES = [0.0, 5e-324, 1e-310, 1e-20, 0.1, 0.34, 1.0, 1 + 1e-15, 2.0, 709.7, 745.0, 800.0, 1e308]
EDGES = [*EDGES, *np.negative(EDGES), np.inf, -np.inf, np.nan]


@kernel
def each_tile(code, x, y):
    for at in range(0, len(x), TILE):
        apply(code, pointer(x, at), pointer(y, at))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_vector_form_equals_the_scalar_one_over_the_whole_range(name):
    rng = np.random.default_rng(0)
    sizes = [10 ** rng.uniform(-width, width, (2, 20_000)) for width in (0.5, 3, 20, 308)]
    x, y = np.hstack([np.transpose([*itertools.product(EDGES, EDGES)]), *sizes])[
        :, : 2500 * TILE
    ].copy()
    x[len(EDGES) ** 2 :] *= rng.choice([-1, 1], len(x) - len(EDGES) ** 2)
    expected = evaluate_each(CODES[name], x, y)
    each_tile(CODES[name], x, y)
    # These are differences, which the scalar forms too give to only so many digits.
    rtol, atol = (1e-14, 1e-300) if name.endswith("gap") else (7e-16, 3e-16 * (name == "logaddexp"))
    np.testing.assert_allclose(x, expected, rtol=rtol, atol=atol + 1e-323)
