"""Reverse-mode derivatives through the factor: from weights on L's entries to weights on A's.

A step of the factorisation is d = √a, l = a₂₁ / d and A₂₂ ← A₂₂ − l lᵀ. With S the symmetric matrix
of weights on A, it is undone by

    t = l̄ − 2 S₂₂ l,    S₂₁ = t / 2d,    S₁₁ = (d̄ − t·l / d) / 2d
"""

import numpy as np

from relaplace.sparse.layout import Layout
from relaplace.sparse.symbolic import Analysis
from relaplace.support.kernels.jit import int64, kernel, pointer
from relaplace.support.types import Floats


@kernel
def subtract_outer(layout: Layout, weights: Floats, x: Floats, y: Floats) -> None:
    """L̄ ← L̄ − x yᵀ on the pattern of L. That is the adjoint of x = L⁻ᵀ z, with y = L⁻¹ x̄."""
    for index in range(len(layout.supernodes)):
        node = layout.supernodes[index]
        rows = pointer(layout.rows, node.row_start)
        for j in range(node.width):
            column, scale = pointer(weights, node.offset + j * node.height), y[node.first + j]
            for i in range(j, node.height):
                column[i] -= scale * x[rows[i]]


def pulled_back(analysis: Analysis, values: Floats, weights: Floats) -> Floats:
    """S at each of A's entries. `weights` are laid out as the factor's values, and are used up."""
    tallest = int(analysis.layout.supernodes["height"].max(initial=0))
    _pull_back(analysis.layout, values, weights, np.empty(tallest * tallest))
    return weights.take(analysis.slots)


@kernel
def _pull_back(layout: Layout, values: Floats, weights: Floats, work: Floats) -> None:
    """`work` holds the lower triangle of S on a supernode's rows, by columns."""
    for index in range(len(layout.supernodes) - 1, -1, -1):
        node = layout.supernodes[index]
        height = int64(node.height)
        for at in range(node.outgoing, node.outgoing + node.targets):
            link = layout.links[at]
            other, places = layout.supernodes[link.other], pointer(layout.relative, link.start)
            top, corner = height - link.rows, other.offset - link.shift * (other.height + 1)
            for j in range(link.columns):
                source = pointer(weights, corner + places[j] * other.height)
                target = pointer(work, (top + j) * height + top)
                for i in range(j, link.rows):
                    target[i] = source[int64(places[i])]
        for j in range(node.width - 1, -1, -1):
            column, own = (
                pointer(values, node.offset + j * height),
                pointer(weights, node.offset + j * height),
            )
            for k in range(j + 1, height):
                known, total = pointer(work, k * height), 0.0
                for i in range(k + 1, height):
                    own[i] -= 2.0 * known[i] * column[k]
                    total += known[i] * column[i]
                own[k] -= 2.0 * (total + known[k] * column[k])
            for i in range(j + 1, height):
                own[j] -= own[i] * column[i] / column[j]
            for i in range(j, height):
                work[j * height + i] = own[i] = own[i] / (2.0 * column[j])
