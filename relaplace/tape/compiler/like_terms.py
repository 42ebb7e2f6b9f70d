"""Rewrite a trace so that what an input adds to each linear combination is one term.

Suppose coefficients b = T z meet a design X, where X T is small because its parts cancel. Replayed
as recorded, they would cancel afresh at every point, and the Hessian in z would be lost in the
rounding. Here X T is worked out once. A chosen input is taken out of every sum, and its net share
is put back just before the sum is used for anything that is not linear.
"""

import numpy as np
from scipy import sparse

from relaplace.support.types import Bools, Floats, Ids, Indices
from relaplace.tape.scalar.operations import DOT, RESULT, SUBTRACT
from relaplace.tape.tracing.calls import MatrixProduct
from relaplace.tape.tracing.listing import Arrays
from relaplace.tape.tracing.trace import Trace

_CANCELLED = 1e-9  # the share of its parts below which an idle input's net share is zero


def gathered(trace: Trace, roots: Ids, inputs: Ids, idle: Bools) -> tuple[Trace, Ids]:
    """A trace of the same function, and its roots, with the shares of `inputs` gathered.

    The shares of those that are `idle` are expected to cancel, and are made zero where they do.
    """
    op, start, operands, constants = trace.arrays()
    owner = np.repeat(np.arange(len(op)), np.diff(start))
    linear, slopes = _linear_operands(trace, owner)
    edges = linear & (operands > 0) & (op[owner] <= DOT)
    links = sparse.csr_array((slopes[edges], (owner[edges], operands[edges])), (len(op), len(op)))

    # The nodes that are read by something that is not linear, and each input's share of them.
    used = ~linear & (op[owner] != RESULT)
    rows = np.unique(np.append(operands[used], roots))
    rows = rows[rows > trace.n_fixed + trace.n_random]
    shares = np.column_stack([_shares(trace, links, node)[rows] for node in inputs])
    for k in np.flatnonzero(idle):
        parts = _shares(trace, links, inputs[k], sizes=True)[rows]
        shares[np.abs(shares[:, k]) < _CANCELLED * parts, k] = 0.0
    rows, shares = rows[(kept := shares.any(axis=1))], shares[kept]

    # Each such node gets a successor, which comes after the call's last result if it is one.
    breaks = np.flatnonzero(np.append(op, 0) != RESULT)
    places = breaks[np.searchsorted(breaks, rows + 1)]
    number = np.arange(len(op)) + np.searchsorted(places, np.arange(len(op)), "right")
    whole = number.copy()
    whole[rows] = places + np.arange(len(rows))

    def renumbered(ids: Ids, numbers: Indices) -> Ids:
        return np.where(ids > 0, numbers[ids.clip(0)], ids).astype(np.int32)

    stripped = np.where(np.isin(operands, inputs), 0, renumbered(operands, number))
    weights = np.column_stack([np.ones(len(rows)), shares])
    pairs = np.empty((*weights.shape, 2), np.int32)
    pairs[..., 0] = -len(constants) - np.arange(weights.size).reshape(weights.shape)
    pairs[:, 0, 1], pairs[:, 1:, 1] = number[rows], inputs
    width = 2 * weights.shape[1]
    arrays = Arrays(
        np.insert(op, places, DOT),
        np.append(0, np.cumsum(np.insert(np.diff(start), places, width))).astype(np.int32),
        np.insert(
            np.where(used, renumbered(operands, whole), stripped),
            np.repeat(start[places], width),
            pairs.ravel(),
        ),
        np.append(constants, weights),
    )
    calls = {int(number[node]): call for node, call in trace.calls.items()}
    return trace.rewritten(arrays, calls), renumbered(roots, whole)


def _linear_operands(trace: Trace, owner: Indices) -> tuple[Bools, Floats]:
    """Which operands their node is linear in, and with what slopes."""
    op, start, operands, _ = trace.arrays()
    op, place = op[owner], np.arange(len(operands)) - start[owner]
    partner = operands[np.where(op == DOT, start[owner] + (place ^ 1), 0)]
    signs = np.where((op == SUBTRACT) & (place > 0), -1, 1)
    slopes = np.where(op == DOT, trace.values(partner), signs)
    scaled = (op == DOT) & (trace.kinds(partner) == 0) & np.isfinite(slopes)
    products = [node for node, call in trace.calls.items() if isinstance(call, MatrixProduct)]
    return (op < DOT) | scaled | np.isin(owner, products), slopes


def _shares(trace: Trace, links: sparse.csr_array, node: int, *, sizes: bool = False) -> Floats:
    """Every node's slope in one input, by linear steps alone. `sizes` lets no part cancel."""
    from scipy.sparse.linalg import spsolve_triangular

    (op, start, operands, _), given = trace.arrays(), np.eye(1, len(trace), node)[0]
    system = sparse.eye_array(len(op), format="csr") - (abs(links) if sizes else links)
    while True:
        shares, before = spsolve_triangular(system, given, unit_diagonal=True), given.copy()
        for at, call in trace.calls.items():
            if isinstance(call, MatrixProduct):
                moved = shares[operands[start[at] : start[at + 1]].clip(0)]
                results = (abs(call) if sizes else call).push(moved, moved)
                given[at + 1 : at + 1 + len(results)] = results
        if np.array_equal(given, before, equal_nan=True):
            return shares
