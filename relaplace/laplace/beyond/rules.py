"""Rules for the mean of a function of standard normals. Their nodes come in pairs, z and −z."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from relaplace.support.types import Bools, Floats, Indices

QUADRATURE, IMPORTANCE = "quadrature", "importance"
METHODS = ("laplace", QUADRATURE, IMPORTANCE)
MOST_POINTS = {QUADRATURE: 150, IMPORTANCE: 10_000_000}
_NODES = 41, 21, 11, 7  # by default, a dimension, for blocks of each size
LARGEST_BLOCK = len(_NODES)
_DRAWS, _EFFORT = (1000, 2000, 5000, 10_000, 20_000), 5e7  # operations of the model, over all draws
_LOSS = 1.3  # draws for each effective one, on a normal


class Rule(NamedTuple):
    """Node 2k is row k of the table, and node 2k + 1 its opposite. The first row is zero."""

    table: Floats
    columns: Indices  # that of each random effect
    log_weights: Floats  # a row for each node, and a column for each block or one for all


def default_points(method: str, largest: int, operations: int) -> int:
    """For a model with blocks up to that size, whose function is so long."""
    if method == QUADRATURE:
        return _NODES[largest - 1]
    return max(x for x in _DRAWS if x == _DRAWS[0] or x * operations <= _EFFORT)


def finer(points: int, largest: int) -> int:
    """The nodes a dimension that a quadrature is judged by."""
    return 2 * points + 1 if largest <= 2 else math.ceil(1.5 * points)


def coarser(method: str, largest: int) -> int:
    """Points that are enough to tell one minimum from another."""
    return 400 if method == IMPORTANCE else 7 if largest == 1 else 4


def gauss_hermite(points: int, places: Indices) -> Rule:
    """The product rule. `places` counts the random effects within each block, from zero."""
    z, weights = special.roots_hermitenorm(points)
    logs, size = np.log(weights / weights.sum()), int(places.max()) + 1
    # The grid's second half is its first, reversed and negated.
    grid = np.array(list(itertools.product(range(points), repeat=size)))
    half, centre = grid[: len(grid) // 2], size * logs[points // 2] if points % 2 else -np.inf
    log_weights = np.append([centre, -np.inf], np.repeat(logs[half].sum(axis=1), 2))
    return Rule(np.vstack([np.zeros(size), z[half]]), places, log_weights[:, None])


def antithetic(points: int, blocks: Indices, used: Bools) -> Rule:
    """Fixed draws, from a generator whose stream NumPy never changes.

    A posterior's tails are often heavier than a normal's, so the draws are made a little too wide,
    and weighted back. That costs a block of any size the same share of its effective draws.
    """
    z = np.random.RandomState(0).standard_normal((1 + points // 2, len(blocks))) * used
    loss = _LOSS ** (2 / np.maximum(np.bincount(blocks, used), 1))
    variances = loss + np.sqrt(loss * (loss - 1))
    members = sparse.csr_array((np.ones(len(blocks)), (np.arange(len(blocks)), blocks)))
    logs = special.log_softmax(0.5 * (1 - variances) * (np.square(z[1:]) @ members), axis=0)
    z[0], at_centre = 0.0, np.full((2, len(loss)), -np.inf)
    log_weights = np.vstack([at_centre, np.repeat(logs - math.log(2), 2, axis=0)])
    return Rule(z * np.sqrt(variances)[blocks], np.arange(len(blocks)), log_weights)
