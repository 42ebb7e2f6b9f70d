import numpy as np
import pytest
from scipy import stats

from relaplace.nuts.trajectory import (
    DRAW,
    GRADIENT,
    POSITION,
    advance,
    begin,
    draw_random_numbers,
    new_tree,
)

SHAPES = np.array([1.0, 6.0])


def potential(point):
    """Each coordinate is the log of a gamma."""
    point[GRADIENT] = np.exp(point[POSITION]) - SHAPES
    return (np.exp(point[POSITION]) - SHAPES * point[POSITION]).sum()


@pytest.mark.parametrize(
    ("step", "least_depth", "max_depth"), [(0.6, 0, 10), (0.5, 3, 10), (0.3, 0, 2)]
)
def test_a_transition_leaves_a_skewed_density_as_it_is(step, least_depth, max_depth):
    rng, tree, ends = np.random.default_rng(0), new_tree(2, max_depth), []
    tree.state["least_depth"] = least_depth
    starts = np.log(rng.gamma(SHAPES, size=(6000, 2)))
    for start in starts:
        tree.picks[DRAW, POSITION] = start
        tree.picked["potential"][DRAW] = potential(tree.picks[DRAW])
        draw_random_numbers(tree, rng)
        begin(tree, step)
        with np.errstate(over="ignore"):
            while advance(tree, potential(tree.ends[tree.state["side"][0]])):
                pass
        ends.append(tree.picks[DRAW, POSITION].copy())
    assert (ends != starts).mean() > 0.8
    for shape, draws in zip(SHAPES, np.transpose(ends), strict=True):
        assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 0.01
