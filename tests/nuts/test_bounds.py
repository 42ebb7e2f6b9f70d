import numpy as np
import pytest

from relaplace.nuts.bounds import Bounds, constrain, free
from tests.helpers import central_differences

INF = np.inf
BOUNDS = Bounds(
    np.array([-INF, 0.0, -INF, 1.0, -1e12]),
    np.array([INF, INF, 2.0, 3.0, 1e12]),
    np.array([1.0, 0.3, 4.0, 2.0, 0.1]),
)


def constrained(x):
    theta, slopes = np.empty(5), np.empty((2, 5))
    return theta, slopes, constrain(BOUNDS, x, theta, slopes)


@pytest.mark.parametrize("place", [-2.5, 0.1, 1.7, 9.0])
def test_the_transform_has_its_inverse_and_its_jacobian(place):
    theta, slopes, _ = constrained(x := np.full(5, place))
    assert (theta > BOUNDS.lower).all() and (theta < BOUNDS.upper).all()
    np.testing.assert_allclose(free(BOUNDS, theta), [x, *slopes], rtol=1e-9, atol=1e-12)
    for column, expected in ((0, np.diag(slopes[0])), (2, slopes[1])):
        found = central_differences(lambda at, k=column: constrained(at)[k], x)
        np.testing.assert_allclose(found, expected, atol=1e-9)
