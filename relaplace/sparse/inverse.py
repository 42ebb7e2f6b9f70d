"""The selected inverse: S = A⁻¹ on the pattern of L (Takahashi, Fagan and Chen 1973).

From the last supernode back, with U = L₁₁⁻ᵀ and Y = −U L₂₁ᵀ:

    S₂₁ᵀ = Y S₂₂,    S₁₁ = U Uᵀ + Y S₂₁

The rows below a supernode are a clique of the filled pattern, so the S₂₂ it needs is known. As the
right-hand factor of a product it is read an entry at a time, from where it lies.
"""

from typing import Any

import numpy as np

from relaplace.sparse.dense.blas import LARGE, PLAIN, TRANSPOSED, gemm
from relaplace.sparse.dense.routines import COLUMNS, clear, subtract_columns, subtract_product
from relaplace.sparse.dense.vectors import LANES, advanced
from relaplace.sparse.layout import Layout
from relaplace.sparse.parallel.progress import finish, wait_for
from relaplace.support.kernels.jit import int64, kernel, pointer, spliced
from relaplace.support.kernels.loops import short_loops
from relaplace.support.types import Floats

_DEPTH = 128  # rows of S₂₂ that are used together, while they are in the cache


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
    short_loops()
    for index in range(end - 1, begin - 1, -1):
        node = layout.supernodes[np.uint64(index)]
        panel, result = pointer(values, node.offset), pointer(inverse, node.offset)
        if node.width == 1:
            _invert_column(layout, inverse, status, node, panel, result)
        else:
            # `work` holds [U, Y] and then −[U, S₂₁ᵀ]. An odd number of vectors in a column spreads
            # them over the cache.
            width, height = int64(node.width), int64(node.height)
            step, counting = (width + LANES - 1) & -LANES | LANES, pointer(layout.relative, 0)
            left, right = pointer(work, 0), pointer(work, height * step)
            clear(2 * height * step, left)
            _find_u_and_y(width, height, panel, left, step, counting)
            _multiply_by_trailing(layout, inverse, status, node, left, right, step)
            _store_panel(width, height, left, right, step, counting, result)
        finish(status, index)


@spliced
def _invert_column(
    layout: Layout, inverse: Floats, status: np.ndarray, node: Any, panel: Any, result: Any
) -> None:
    for i in range(node.height):
        result[i] = 0.0
    for at in range(node.outgoing, node.outgoing + node.targets):
        link = layout.links[np.uint64(at)]
        wait_for(status, link.other)
        other, places = layout.supernodes[link.other], pointer(layout.relative, link.start)
        top, corner = node.height - link.rows, other.offset - link.shift * (other.height + 1)
        column, product = advanced(panel, top), advanced(result, top)
        for j in range(link.columns):
            source, weight = pointer(inverse, corner + places[j] * other.height), column[j]
            total = source[int64(places[j])] * weight
            for i in range(j + 1, link.rows):
                entry = source[int64(places[i])]
                product[i] += entry * weight
                total += entry * column[i]
            product[j] += total
    scale, total = 1.0 / panel[0], 1.0
    for i in range(1, node.height):
        total += result[i] * panel[i]
        result[i] *= -scale
    result[0] = total * scale * scale


@spliced
def _find_u_and_y(width: int, height: int, panel: Any, u: Any, step: int, counting: Any) -> None:
    # U L₁₁ᵀ = I, by blocks of columns, and then by columns within a block
    for j in range(width):
        within = j & (COLUMNS - 1)
        rows, block = (j + LANES) & -LANES, advanced(u, (j - within) * step)
        if not within:
            subtract_product(
                rows, COLUMNS if width - j > COLUMNS else width - j, j, 0, u, step,
                advanced(panel, j), counting, height, counting, 1, block, None, step,
            )  # fmt: skip
        column, row = advanced(u, j * step), advanced(panel, (j - within) * height + j)
        column[j] = 1.0
        subtract_columns(rows, within, block, step, row, height, column, 1 / row[within * height])
    # Y = −U L₂₁ᵀ, leaving out the zeros of U
    for i in range(0, width, LANES):
        subtract_product(
            LANES, height - width, width - i, 0, advanced(u, i * step + i), step,
            advanced(panel, i * height + width), counting, height, counting, 1,
            advanced(u, width * step + i), None, step,
        )  # fmt: skip


@spliced
def _multiply_by_trailing(
    layout: Layout, inverse: Floats, status: np.ndarray, node: Any, left: Any, right: Any, step: int
) -> None:
    """−S₂₁ᵀ = −Y S₂₂. Each target has some columns of S₂₂'s lower triangle, which serve twice.

    The nearest target comes last, as another thread may still be at work on it.
    """
    m = (node.width + LANES - 1) & -LANES
    for at in range(node.outgoing + node.targets - 1, node.outgoing - 1, -1):
        link = layout.links[at]
        wait_for(status, link.other)
        other, places = layout.supernodes[link.other], pointer(layout.relative, link.start)
        rows, columns, height = int64(link.rows), int64(link.columns), other.height
        source = pointer(inverse, other.offset - link.shift * (height + 1))
        y, z = (
            advanced(left, (node.height - rows) * step),
            advanced(right, (node.height - rows) * step),
        )
        if link.start == 0 and columns * m >= LARGE:
            gemm(PLAIN, TRANSPOSED, m, rows, columns, -1.0, y, step, source, height, 1.0, z, step)
            gemm(
                PLAIN, PLAIN, m, columns, rows - columns, -1.0, advanced(y, columns * step), step,
                advanced(source, columns), height, 1.0, z, step,
            )  # fmt: skip
            continue
        for first in range(0, rows, _DEPTH):
            last = first + _DEPTH if first + _DEPTH < rows else rows
            subtract_product(
                m, last - first, columns, 0, y, step, source, places, height,
                advanced(places, first), 1, advanced(z, first * step), None, step,
            )  # fmt: skip
            below = first if first > columns else columns
            if below < last:
                subtract_product(
                    m, columns, last - below, 0, advanced(y, below * step), step,
                    source, advanced(places, below), 1, places, height, z, None, step,
                )  # fmt: skip


@spliced
def _store_panel(
    width: int, height: int, left: Any, right: Any, step: int, counting: Any, result: Any
) -> None:
    """S₁₁ = [U, Y] [U, S₂₁ᵀ]ᵀ, in both of its triangles, and S₂₁ under it."""
    for i in range(width * step):
        right[i] = -left[i]
    clear(width * height, result)
    for i in range(0, height, _DEPTH):
        subtract_product(
            width, width, _DEPTH if height - i > _DEPTH else height - i, 1,
            advanced(left, i * step), step,
            advanced(right, i * step), counting, step, counting, 1, result, None, height,
        )  # fmt: skip
    for j in range(width):
        for i in range(j):
            result[j * height + i] = result[i * height + j]
        for i in range(width, height):
            result[j * height + i] = -right[i * step + j]
