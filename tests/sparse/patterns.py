"""Patterns that reach each path of the factorisation, and matrices on them."""

import functools

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

from relaplace.sparse import Factor, analyse


def grid(side):
    line = sparse.diags([1.0, 1.0], [-1, 1], shape=(side, side))
    neighbours = sparse.kronsum(line, line)
    return neighbours + neighbours @ neighbours


def separable(*sides):
    lines = [sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(side, side)) for side in sides]
    return functools.reduce(lambda a, b: sparse.kron(a, b, format="csr"), lines)


def mesh(n, rng):
    corners = Delaunay(rng.random((n, 2))).simplices
    edges = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    neighbours = sparse.coo_matrix((np.ones(corners.size), edges), shape=(n, n)) + sparse.eye(n)
    return neighbours @ neighbours.T


def with_dense_row(pattern):
    pattern = sparse.lil_matrix(pattern)
    pattern[0, :] = 1
    return pattern


def crossed(many, few, count, rng):
    pairs = rng.integers(many, size=count), many + rng.integers(few, size=count)
    return sparse.coo_matrix((np.ones(count), pairs), shape=(many + few, many + few))


def blocks(*parts):
    return sparse.block_diag([sparse.coo_array(part) for part in parts])


SMALL = {
    "one": lambda rng: sparse.eye(1),
    "diagonal": lambda rng: sparse.eye(30),
    "tridiagonal": lambda rng: sparse.eye(200, k=1),
    "broken series": lambda rng: sparse.diags([1.0 * (rng.random(199) < 0.6)], [1]),
    "distant pairs": lambda rng: sparse.eye(200, k=100),
    "band": lambda rng: sum(sparse.eye(200, k=k) for k in range(25)),
    "dense": lambda rng: np.ones((90, 90)),
    "nearly dense": lambda rng: np.tril(rng.random((90, 90)) < 0.985),
    "blocks": lambda rng: blocks(*(np.ones((k, k)) for k in (1, 2, 40, 3, 30))),
    "grid": lambda rng: grid(22),
    "arrow": lambda rng: with_dense_row(sparse.eye(400, k=1)),
    "crossed": lambda rng: crossed(300, 60, 3000, rng),
    "random": lambda rng: sparse.random(300, 300, 0.01, random_state=rng),
}

# These are cut into tasks.
LARGE = {
    "separable": lambda rng: separable(6, 6, 6, 5),
    "field with a dense row": lambda rng: with_dense_row(grid(44)),
    "islands": lambda rng: blocks(grid(25), sparse.eye(9), separable(7, 7, 7), np.ones((200, 200))),
    "mesh by years": lambda rng: sparse.kron(separable(8), mesh(120, rng), format="csr"),
    "large crossed": lambda rng: crossed(700, 450, 14_000, rng),
    "large dense": lambda rng: np.ones((500, 500)),
    "long band": lambda rng: sum(sparse.eye(1200, k=k) for k in range(60)),
}


def positive_definite(pattern, rng):
    mask = sparse.coo_matrix(pattern).toarray() != 0
    lower = np.tril(mask | mask.T, -1) * rng.normal(size=mask.shape)
    matrix = lower + lower.T
    return matrix + np.diag(np.abs(matrix).sum(axis=0) + rng.uniform(0.1, 1, len(mask)))


def factor_of(matrix):
    rows, columns = np.nonzero(np.tril(matrix))
    factor = Factor(analyse(len(matrix), rows, columns))
    return factor, factor.factorise(matrix[rows, columns])
