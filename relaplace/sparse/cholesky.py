"""The numeric factorisation, right-looking: a finished supernode updates those to its right."""

import math
from typing import Any

import numpy as np

from relaplace.sparse.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, potrf, syrk, trsm
from relaplace.sparse.layout import Layout
from relaplace.support.jit import inlined, kernel, pointer
from relaplace.support.types import Floats


@kernel
def factorise(
    layout: Layout, values: Floats, work: Floats, status: np.ndarray, begin: int, end: int
) -> bool:
    """Overwrite supernodes [begin, end) of A with those of L, where A = L Lᵀ.

    Says whether every pivot was positive and finite.
    """
    for index in range(begin, end):
        node = layout.supernodes[index]
        width, height = node.width, node.height
        below = height - width
        panel, lower = pointer(values, node.offset), pointer(values, node.offset + width)
        if width == 1:
            if not 0.0 < panel[0] < math.inf:
                return False
            panel[0] = math.sqrt(panel[0])
            scale = 1.0 / panel[0]
            for i in range(below):
                lower[i] *= scale
            _subtract_outer_product(layout, values, node, lower)
            continue
        # L₁₁ L₁₁ᵀ = A₁₁
        potrf(LOWER, width, panel, height, pointer(status, 0))
        for j in range(width):
            if j + 1 == status[0] or not 0.0 < panel[j * height + j] < math.inf:
                return False
        if below:
            # L₂₁ = A₂₁ L₁₁⁻ᵀ, then A₂₂ ← A₂₂ − L₂₁ L₂₁ᵀ
            trsm(
                RIGHT, LOWER, TRANSPOSED, NON_UNIT, below, width, 1.0, panel, height, lower, height
            )
            syrk(LOWER, PLAIN, below, width, 1.0, lower, height, 0.0, pointer(work, 0), below)
            _subtract_block(layout, values, node, work)
    return True


@inlined
def _subtract_outer_product(layout: Layout, values: Floats, node: Any, column: Any) -> None:
    for k in range(node.link_start, node.link_start + node.links):
        link = layout.links[k]
        relative = pointer(layout.relative, link.start)
        for j in range(link.begin, link.end):
            target = pointer(values, link.offset + relative[j] * link.height)
            weight = column[j]
            for i in range(j, node.height - 1):
                target[np.int64(relative[i])] -= weight * column[i]


@inlined
def _subtract_block(layout: Layout, values: Floats, node: Any, block: Floats) -> None:
    below = node.height - node.width
    for k in range(node.link_start, node.link_start + node.links):
        link = layout.links[k]
        relative = pointer(layout.relative, link.start)
        for j in range(link.begin, link.end):
            target = pointer(values, link.offset + relative[j] * link.height)
            source = pointer(block, j * below)
            for i in range(j, below):
                target[np.int64(relative[i])] -= source[i]
