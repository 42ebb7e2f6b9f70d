"""The selected inverse: S = A⁻¹ on the pattern of L (Takahashi, Fagan and Chen 1973).

From the last supernode back, with Y = L₂₁ L₁₁⁻¹:

    S₂₁ = −S₂₂ Y,    S₁₁ = (L₁₁ L₁₁ᵀ)⁻¹ − Yᵀ S₂₁

The rows below a supernode are a clique of the filled pattern, so the S₂₂ it needs is known.
"""

from typing import Any

import numpy as np

from relaplace.sparse.blas import (
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    gemm,
    lauum,
    symm,
    trmm,
    trtri,
)
from relaplace.sparse.layout import Layout
from relaplace.support.jit import inlined, kernel, pointer
from relaplace.support.types import Floats


@kernel
def invert(
    layout: Layout,
    values: Floats,
    inverse: Floats,
    work: Floats,
    status: np.ndarray,
    begin: int,
    end: int,
) -> None:
    """Fill supernodes [begin, end) of `inverse` from the factor in `values`."""
    for index in range(end - 1, begin - 1, -1):
        node = layout.supernodes[index]
        if node.width == 1:
            _invert_column(layout, values, inverse, node)
            continue
        width, height = node.width, node.height
        below = height - width
        top, lower = pointer(inverse, node.offset), pointer(inverse, node.offset + width)
        y, trailing = pointer(work, 0), pointer(work, below * width)
        for j in range(width):
            column = pointer(values, node.offset + j * height)
            for i in range(width):
                top[j * height + i] = column[i]
            for i in range(below):
                y[j * below + i] = column[width + i]
        trtri(LOWER, NON_UNIT, width, top, height, pointer(status, 0))
        if below:
            trmm(RIGHT, LOWER, PLAIN, NON_UNIT, below, width, 1.0, top, height, y, below)
        lauum(LOWER, width, top, height, pointer(status, 0))
        if below:
            _gather(layout, inverse, node, trailing)
            symm(LEFT, LOWER, below, width, -1.0, trailing, below, y, below, 0.0, lower, height)
            gemm(
                TRANSPOSED, PLAIN, width, width, below,
                -1.0, y, below, lower, height, 1.0, top, height,
            )  # fmt: skip


@inlined
def _invert_column(layout: Layout, values: Floats, inverse: Floats, node: Any) -> None:
    below = node.height - 1
    column, product = pointer(values, node.offset + 1), pointer(inverse, node.offset + 1)
    for i in range(below):
        product[i] = 0.0
    for k in range(node.link_start, node.link_start + node.links):
        link = layout.links[k]
        relative = pointer(layout.relative, link.start)
        for j in range(link.begin, link.end):
            source = pointer(inverse, link.offset + relative[j] * link.height)
            weight = column[j]
            total = source[np.int64(relative[j])] * weight
            for i in range(j + 1, below):
                entry = source[np.int64(relative[i])]
                product[i] += entry * weight
                total += entry * column[i]
            product[j] += total
    scale = 1.0 / values[node.offset]
    total = 1.0
    for i in range(below):
        total += product[i] * column[i]
        product[i] *= -scale
    inverse[node.offset] = total * scale * scale


@inlined
def _gather(layout: Layout, inverse: Floats, node: Any, trailing: Any) -> None:
    """Copy the lower triangle of S₂₂ into a dense matrix."""
    below = node.height - node.width
    for k in range(node.link_start, node.link_start + node.links):
        link = layout.links[k]
        relative = pointer(layout.relative, link.start)
        for j in range(link.begin, link.end):
            source = pointer(inverse, link.offset + relative[j] * link.height)
            for i in range(j, below):
                trailing[j * below + i] = source[np.int64(relative[i])]
