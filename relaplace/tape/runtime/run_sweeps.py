"""The sweeps of a long code: its runs a tile at a time, and the nodes between them one by one."""

import math
from typing import Any

from relaplace.support.kernels.jit import advanced, inlined, int64, kernel, pointer, unchecked
from relaplace.support.kernels.references import call_at
from relaplace.support.types import Floats, Indices
from relaplace.tape.compiler.runs import FIRST, LAST, STEPS
from relaplace.tape.compiler.stage import Code
from relaplace.tape.runtime.sweeps import OWED, SENSITIVITY
from relaplace.tape.scalar.dense import settle_before
from relaplace.tape.scalar.operations import COPY, DOT
from relaplace.tape.scalar.vector_functions import apply
from relaplace.tape.scalar.vectors import TILE, across, filled, load, plus, product, store
from relaplace.tape.tracing.listing import RECIPROCAL


@inlined
def _operand(v: Any, node: int, moves: int, at: int) -> Any:
    return load(v, node + at) if moves & 1 else filled(v[node])


@kernel
def forward(
    arrays: Code, values: Floats, first: int, last: int, runs: Indices, scalar: int
) -> None:
    """`runs` are those within nodes [first, last), and `scalar` is the plain sweep's address."""
    code, v = unchecked(arrays), pointer(values, 0)
    for row in range(len(runs) + 1):
        node = runs[row, FIRST] if row < len(runs) else last
        call_at(scalar, None, arrays, values, first, node)
        if row == len(runs):
            return
        op, begin, count = int64(code.op[node]), int64(code.start[node]), runs[row, LAST] - node
        end, check = int64(code.start[node + 1]) if op <= DOT else begin + 1, 0.0
        for tile in range(0, count, TILE):
            at, total = min(tile, count - TILE), filled(0.0)
            for k in range(begin, end):
                moves = runs[row, STEPS] >> 2 * (k - begin)
                term = product(code.coef[k], _operand(v, int64(code.left[k]), moves, at))
                if op == DOT:
                    term = product(term, _operand(v, int64(code.right[k]), moves >> 1, at))
                total = plus(total, term)
            store(v, node + at, total)
            if op <= DOT:
                check += across(total)
            elif op != COPY:
                apply(op, advanced(v, node + at), v)
        # Sums that are not finite are taken again with care.
        first = node + count if check * 0.0 == 0.0 else node


@kernel
def reverse(
    arrays: Code,
    values: Floats,
    adjoints: Floats,
    first: int,
    last: int,
    sums: Floats,
    runs: Indices,
    scalar: int,
) -> None:
    code, v, d = unchecked(arrays), pointer(values, 0), pointer(adjoints, 0)
    for row in range(len(runs) - 1, -2, -1):
        call_at(
            scalar,
            None,
            arrays,
            values,
            adjoints,
            runs[row, LAST] if row >= 0 else first,
            last,
            sums,
        )
        if row < 0:
            return
        node, last = runs[row, FIRST], runs[row, LAST]
        settle_before(pointer(sums, OWED), d, node)
        op, begin, count = int64(code.op[node]), int64(code.start[node]), last - node
        end = int64(code.start[node + 1]) if op <= DOT else begin + 1
        # From its end, so that the plain sweep can take over where zero must be made to win.
        for tile in range(count - TILE, -TILE, -TILE):
            at = max(tile, 0)
            weight, own = load(d, node + at), load(v, node + at)
            effect = across(product(product(weight, own), product(weight, own)))
            for k in range(begin, end):
                moves = runs[row, STEPS] >> 2 * (k - begin)
                effect += 0.0 * across(_operand(v, int64(code.left[k]), moves, at))
                effect += 0.0 * across(_operand(v, int64(code.right[k]), moves >> 1, at))
            if not effect < math.inf:
                break
            sums[SENSITIVITY] += effect
            store(d, node + at, 0.0)
            for k in range(2 * begin, 2 * end, 1 if op == DOT else 2):
                moves = runs[row, STEPS] >> 2 * ((k >> 1) - begin)
                a, b = int64(code.left[k >> 1]), int64(code.right[k >> 1])
                a, b, moves = (b, a, moves >> 1 & 1 | moves << 1) if k & 1 else (a, b, moves)
                share = product(code.coef[k >> 1], weight)
                if op == RECIPROCAL:
                    share = product(product(product(-1.0, share), own), own)
                else:
                    share = product(share, _operand(v, b, moves >> 1, at))
                if moves & 1:
                    store(d, a + at, plus(load(d, a + at), share))
                else:
                    d[a] += across(share)
            last = node + at
