"""Products and solves with small dense blocks, whose sums stay in registers.

A call of BLAS costs more than such a product, and cannot reach scattered rows. Matrices are
pointers, in column-major order. A kernel leaves out the first argument, `code`.
"""

import contextlib
from collections.abc import Callable
from typing import Any

from numba.core import cgutils

from relaplace.sparse.dense.vectors import DOUBLE, FUSED, INDEX, LANES, VECTOR, Code, routine

COLUMNS = 4  # of a tile of a product, which is one vector tall


@routine
def subtract_product(
    code: Code, m: Any, n: Any, k: Any, lower: Any,
    a: Any, a_step: Any,
    b: Any, b_rows: Any, b_row_step: Any, b_columns: Any, b_step: Any,
    c: Any, c_places: Any, c_step: Any,
) -> None:  # fmt: skip
    """C ← C − A B, where A is m × k and B is k × n.

    B[p, j] is b[b_rows[p] b_row_step + b_columns[j] b_step], and C[i, j] is c[c_places[i] +
    c_places[j] c_step]. None stands for 0, 1, 2 and so on. If `lower`, what is left above the
    diagonal of C has no meaning.
    """
    code.function.attributes.add("noinline")
    spilled = cgutils.alloca_once(code, DOUBLE, LANES * COLUMNS)
    spills = [code.at(spilled, INDEX(LANES * q)) for q in range(COLUMNS)]
    is_lower = code.icmp_signed("!=", lower, lower.type(0))
    for i, mask in code.vectors(m):
        reach = code.select(is_lower, code.least(n, code.add(i, INDEX(LANES))), n)
        with code.loop(reach, COLUMNS) as j:
            # A tile that overhangs repeats the last column, and stores the same result again.
            last = code.sub(n, INDEX(1))
            columns = [code.least(code.add(j, INDEX(q)), last) for q in range(COLUMNS)]
            sources = [code.at(b, code.place(b_columns, each), b_step) for each in columns]
            totals = [code.new_total() for _ in columns]
            with code.loop(k) as p:
                vector = code.read(code.at(code.at(a, i), p, a_step), mask)
                row = code.mul(code.place(b_rows, p), b_row_step)
                for total, source in zip(totals, sources, strict=True):
                    code.add_product(total, vector, code.spread(code.load(code.at(source, row))))
            targets = [code.at(c, code.place(c_places, each), c_step) for each in columns]
            first, count = code.place(c_places, i), code.least(code.sub(m, i), INDEX(LANES))
            span = code.sub(code.place(c_places, code.add(i, code.sub(count, INDEX(1)))), first)
            is_run = code.icmp_signed("==", span, INDEX(LANES - 1))
            with code.if_else(is_run if mask is None else cgutils.false_bit) as (run, scattered):
                with run:
                    olds = [code.read(code.at(target, first)) for target in targets]
                    for target, old, total in zip(targets, olds, totals, strict=True):
                        code.write(code.fsub(old, code.load(total)), code.at(target, first))
                with scattered:
                    for total, spill in zip(totals, spills, strict=True):
                        code.write(code.load(total), spill)
                    with code.loop(count) as lane:
                        row = code.place(c_places, code.add(i, lane))
                        olds = [code.load(code.at(target, row)) for target in targets]
                        for target, old, spill in zip(targets, olds, spills, strict=True):
                            new = code.fsub(old, code.load(code.at(spill, lane)))
                            code.store(new, code.at(target, row))


@routine
def subtract_columns(
    code: Code, m: Any, k: Any, a: Any, a_step: Any, x: Any, x_step: Any, y: Any, scale: Any
) -> None:
    """y ← (y − A x) scale, where A is m × k."""
    for i, mask in code.vectors(m):
        total = code.new_total()
        with code.loop(k) as p:
            weight = code.spread(code.load(code.at(x, p, x_step)))
            code.add_product(total, code.read(code.at(code.at(a, i), p, a_step), mask), weight)
        left = code.fsub(code.read(code.at(y, i), mask), code.load(total))
        code.write(code.fmul(left, code.spread(scale)), code.at(y, i), mask)


@routine
def subtract_dots(code: Code, m: Any, k: Any, a: Any, a_step: Any, x: Any, y: Any) -> None:
    """y ← y − Aᵀ x, where A is m × k."""
    with code.loop(k, COLUMNS) as j:
        last = code.sub(k, INDEX(1))
        columns = [code.least(code.add(j, INDEX(q)), last) for q in range(COLUMNS)]
        totals = [code.new_total() for _ in columns]
        for i, mask in code.vectors(m):
            vector = code.read(code.at(x, i), mask)
            for total, column in zip(totals, columns, strict=True):
                entries = code.read(code.at(code.at(a, i), column, a_step), mask)
                code.add_product(total, entries, vector)
        olds = [code.load(code.at(y, column)) for column in columns]
        for total, column, old in zip(totals, columns, olds, strict=True):
            code.store(code.fsub(old, code.sum_lanes(code.load(total))), code.at(y, column))


def _solve_triangle(
    code: Code, size: Any, x: Any, entry: Callable[[Any, Any], Any], at: Any
) -> None:
    """Substitution, unrolled so that what has been solved stays in registers."""
    solved: list[Any] = []
    with contextlib.ExitStack() as nested:
        for i in map(INDEX, range(LANES)):
            nested.enter_context(code.if_then(code.icmp_signed("<", i, size)))
            left = code.load(code.at(x, at(i)))
            for j, known in enumerate(solved):
                product = code.fmul(code.load(entry(at(i), at(INDEX(j)))), known, flags=FUSED)
                left = code.fsub(left, product, flags=FUSED)
            solved.append(code.fmul(left, code.fdiv(DOUBLE(1), code.load(entry(at(i), at(i))))))
            code.store(solved[-1], code.at(x, at(i)))


@routine
def solve_triangle(code: Code, size: Any, a: Any, a_step: Any, x: Any) -> None:
    """x ← A⁻¹ x, where A is lower triangular and no larger than a vector."""
    _solve_triangle(code, size, x, lambda i, j: code.at(code.at(a, i), j, a_step), lambda i: i)


@routine
def solve_transposed_triangle(code: Code, size: Any, a: Any, a_step: Any, x: Any) -> None:
    """x ← A⁻ᵀ x, for the same."""
    last = code.sub(size, INDEX(1))
    _solve_triangle(
        code, size, x, lambda i, j: code.at(code.at(a, j), i, a_step), lambda i: code.sub(last, i)
    )


@routine
def clear(code: Code, m: Any, x: Any) -> None:
    """x ← 0."""
    for i, mask in code.vectors(m):
        code.write(VECTOR(None), code.at(x, i), mask)
