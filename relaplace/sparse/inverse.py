"""The selected inverse: S = A⁻¹ on the pattern of L (Takahashi, Fagan and Chen 1973).

From the last supernode back, with U = L₁₁⁻ᵀ and Y = −U L₂₁ᵀ:

    S₂₁ᵀ = Y S₂₂,    S₁₁ = U Uᵀ + Y S₂₁

The rows below a supernode are a clique of the filled pattern, so the S₂₂ it needs is known. As the
right-hand factor of a product it is read an entry at a time, from where it lies.
"""

import numpy as np

from relaplace.sparse.dense.blas import LARGE, PLAIN, TRANSPOSED, gemm
from relaplace.sparse.dense.routines import COLUMNS, clear, subtract_columns, subtract_product
from relaplace.sparse.dense.vectors import LANES
from relaplace.sparse.layout import Layout
from relaplace.sparse.loops import short_loops
from relaplace.sparse.parallel.progress import finish, wait_for
from relaplace.support.jit import kernel, pointer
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
    nodes, links = layout.supernodes, layout.outgoing
    counting = pointer(layout.relative, 0)
    for index in range(end - 1, begin - 1, -1):
        node = nodes[index]
        width, height = node.width, node.height
        panel, result = pointer(values, node.offset), pointer(inverse, node.offset)
        if width == 1:
            clear(height, result)
            for at in range(node.outgoing, node.outgoing + node.targets):
                link = links[at]
                wait_for(status, link.other)
                other, places = nodes[link.other], pointer(layout.relative, link.start)
                column = pointer(values, node.offset + height - link.rows)
                product = pointer(inverse, node.offset + height - link.rows)
                corner = other.offset - link.shift * (other.height + 1)
                for j in range(link.columns):
                    source = pointer(inverse, corner + places[j] * other.height)
                    weight = column[j]
                    total = source[np.int64(places[j])] * weight
                    for i in range(j + 1, link.rows):
                        entry = source[np.int64(places[i])]
                        product[i] += entry * weight
                        total += entry * column[i]
                    product[j] += total
            scale, total = 1.0 / panel[0], 1.0
            for i in range(1, height):
                total += result[i] * panel[i]
                result[i] *= -scale
            result[0] = total * scale * scale
            finish(status, index)
            continue
        # The workspace holds [U, Y], and then −[U, S₂₁ᵀ], with columns of whole vectors.
        m = (width + LANES - 1) & -LANES
        step = m | LANES
        u, half = pointer(work, 0), height * step
        clear(2 * half, u)
        for j in range(width):
            within = j & (COLUMNS - 1)
            first, rows = j - within, (j + LANES) & -LANES
            block, column = pointer(work, first * step), pointer(work, j * step)
            if not within:
                subtract_product(
                    rows, COLUMNS if width - j > COLUMNS else width - j, j, 0, u, step,
                    pointer(values, node.offset + j), counting, height, counting, 1,
                    block, None, step,
                )  # fmt: skip
            column[j], row = 1.0, pointer(values, node.offset + first * height + j)
            scale = 1.0 / row[within * height]
            subtract_columns(rows, within, block, step, row, height, column, scale)
        for i in range(0, m, LANES):
            subtract_product(
                LANES, height - width, width - i, 0, pointer(work, i * step + i), step,
                pointer(values, node.offset + i * height + width), counting, height, counting, 1,
                pointer(work, width * step + i), None, step,
            )  # fmt: skip
        # The nearest supernode comes last, as another thread may still be at work on it.
        for at in range(node.outgoing + node.targets - 1, node.outgoing - 1, -1):
            link = links[at]
            wait_for(status, link.other)
            other, places = nodes[link.other], pointer(layout.relative, link.start)
            rows, columns = link.rows, link.columns
            source = pointer(inverse, other.offset - link.shift * (other.height + 1))
            top = (height - rows) * step
            near_y, near_s = pointer(work, top), pointer(work, half + top)
            if link.start == 0 and columns * width >= LARGE:
                gemm(
                    PLAIN, TRANSPOSED, m, rows, columns,
                    -1.0, near_y, step, source, other.height, 1.0, near_s, step,
                )  # fmt: skip
                gemm(
                    PLAIN, PLAIN, m, columns, rows - columns,
                    -1.0, pointer(work, top + columns * step), step,
                    pointer(inverse, other.offset + columns), other.height, 1.0, near_s, step,
                )  # fmt: skip
                continue
            done, count = 0, np.int64(columns)
            while count:
                some = pointer(layout.relative, link.start + done)
                subtract_product(
                    m, count, columns, 0, near_y, step, source, places, other.height, some, 1,
                    pointer(work, half + top + done * step), None, step,
                )  # fmt: skip
                if done:
                    subtract_product(
                        m, columns, count, 0, pointer(work, top + done * step), step,
                        source, some, 1, places, other.height, near_s, None, step,
                    )  # fmt: skip
                done += count
                count = _DEPTH if rows - done > _DEPTH else rows - done
        s = pointer(work, half)
        for i in range(width * step):
            s[i] = -u[i]
        clear(width * height, result)
        for i in range(0, height, _DEPTH):
            subtract_product(
                width, width, _DEPTH if height - i > _DEPTH else height - i, 1,
                pointer(work, i * step), step,
                pointer(work, half + i * step), counting, step, counting, 1, result, None, height,
            )  # fmt: skip
        for j in range(width):
            for i in range(j):
                result[j * height + i] = result[i * height + j]
            for i in range(width, height):
                result[j * height + i] = -s[i * step + j]
        finish(status, index)
