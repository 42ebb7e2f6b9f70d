import numpy as np
import pytest
from scipy import signal

from relaplace.laplace import Joint
from relaplace.nuts.adaptation import Window, new_whitening
from relaplace.nuts.bounds import Bounds
from relaplace.nuts.whitening import locate, new_place, pull_back
from tests.helpers import replay_of


@pytest.mark.parametrize(("m", "arrow"), [(5, False), (80, False), (120, True), (260, True)])
def test_a_whitened_gaussian_is_standard(m, arrow):
    """Its gradient is then z itself. An arrow's dense part comes first, and is moved to the end."""
    rng, dense = np.random.default_rng(m), 2 * m // 3 if arrow and m < 200 else 4 if arrow else m
    root = np.eye(m) * 3
    root[:, :dense] += rng.standard_normal((m, dense)) / np.sqrt(dense)
    replay = replay_of(lambda t, u: (((root @ u) ** 2).sum() + t[0] ** 2) / 2, [0.0], np.zeros(m))
    joint, endless = Joint(replay.program, np.zeros(m)), np.full(1, np.inf)
    bounds, logged = Bounds(-endless, endless, np.ones(1)), np.zeros(1, np.bool_)
    whitening = new_whitening(joint, [np.zeros(1 + m)], bounds, np.eye(1), logged)
    assert bool(len(whitening.root)) == (m < 200)

    place, z, found = new_place(1, 1 + m, joint.analysis), rng.normal(size=1 + m), np.empty(1 + m)
    locate(whitening, z, place)
    place.gradient[:] = np.append(place.point[0], root.T @ root @ place.point[1:])
    pull_back(whitening, place, found)
    np.testing.assert_allclose(found, z, atol=1e-11)


@pytest.mark.parametrize(("rho", "depth"), [(0.0, 0), (0.4, 0), (0.6, 6), (0.97, 7)])
def test_trajectories_are_lengthened_for_a_parameter_that_moves_as_a_random_walk(rho, depth):
    noise = np.random.default_rng(0).standard_normal((2, 2000))
    thetas = np.column_stack([noise[0], signal.lfilter([1], [1, -rho], noise[1])])
    assert Window(list(thetas), steps=31 * len(thetas)).least_depth() == depth
