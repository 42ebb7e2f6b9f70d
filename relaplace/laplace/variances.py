"""Variances of linear combinations of the random effects, given the fixed ones: xᵀ H⁻¹ x.

Most are read from the selected inverse. Where many short ones fall outside the factor's pattern,
H is factorised once more on a pattern that holds them. The rest are solved for, in blocks.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from relaplace.laplace.marginal import Marginal
from relaplace.sparse import Factor, analyse
from relaplace.sparse.ordering import fill_reducing_tree
from relaplace.sparse.quadratic import LOOKUP
from relaplace.support import memory
from relaplace.support.types import Floats, Indices
from relaplace.tape.runtime.jacobian import Chunk, stacked

_EFFORT = 2e6  # steps of elimination that the rows of a chunk may share
_BLOCK = 2_000_000  # entries of the right-hand sides that are held at once


def variances(marginal: Marginal, chunks: Iterable[Chunk]) -> Floats:
    """One for each row, where `marginal` was last evaluated."""
    factor, parts, short = marginal.factor, [np.empty(0)], []
    for chunk in chunks:
        parts.append(forms := factor.quadratic_forms(*chunk, _EFFORT / max(len(chunk[0]), 1)))
        if (waiting := forms == -np.inf).any():
            rows, is_long = stacked([chunk], len(marginal.inner.u)), np.diff(chunk[0]) > LOOKUP
            forms[waiting & is_long] = _solved(factor, rows[waiting & is_long])
            short.append(rows[waiting & ~is_long])
    forms = np.concatenate(parts)
    if (waiting := forms == -np.inf).any():
        rows = sparse.vstack(short, format="csr")
        wider = _widened(marginal, rows)
        forms[waiting] = wider.quadratic_forms(*chunk_of(rows)) if wider else _solved(factor, rows)
    return forms


def covariances(marginal: Marginal, rows: sparse.csr_array, a: Indices, b: Indices) -> Floats:
    """Those of pairs of rows, from the variances of their sums."""
    sd = np.sqrt(variances(marginal, [chunk_of(rows)]).clip(0))
    found = np.where((sd[a] == 0) | (sd[b] == 0), 0.0, sd[a] * sd[b])
    if len(apart := np.flatnonzero((a != b) & (found > 0))):
        scaled = sparse.diags_array(1 / np.where(sd > 0, sd, 1.0)) @ rows
        widths = np.diff(rows.indptr)
        blocks = np.cumsum(widths[a[apart]] + widths[b[apart]]) // _BLOCK
        parts = np.split(apart, np.flatnonzero(np.diff(blocks)) + 1)
        sums = (chunk_of(scaled[a[part]] + scaled[b[part]]) for part in parts)
        found[apart] *= variances(marginal, sums) / 2 - 1
    return found


def chunk_of(rows: sparse.csr_array) -> Chunk:
    return rows.indptr, rows.indices, rows.data


def _solved(factor: Factor, rows: sparse.csr_array) -> Floats:
    count, m = rows.shape
    step = min(max(_BLOCK // m, 1), 256)
    blocks = (factor.whiten(rows[k : k + step].T.toarray("C")) for k in range(0, count, step))
    return np.concatenate([[], *(np.einsum("ij,ij->j", x, x) for x in blocks)])


def _widened(marginal: Marginal, rows: sparse.csr_array) -> Factor | None:
    """A factor whose pattern has every pair within each row, unless solves would be quicker."""
    joint, (count, m) = marginal.joint, rows.shape
    solves = count * (2.0 * joint.analysis.size + 30 * m)
    if solves < 5 * joint.analysis.flops + 3e7:
        return None
    pattern = sparse.csr_array(
        (np.ones(rows.nnz, np.float32), rows.indices, rows.indptr), rows.shape
    )
    pairs, program = sparse.tril(pattern.T @ pattern).coords, joint.program
    own = program.rows * m + program.columns
    new = np.setdiff1d(pairs[0].astype(np.int64) * m + pairs[1], own, assume_unique=True)
    ends = np.divmod(np.append(own, new), m)
    tree = fill_reducing_tree(m, *ends)
    if 3 * tree.flops > solves or 30 * tree.counts.sum() > memory.limit():
        return None
    factor, entries = Factor(analyse(m, *ends, tree)), marginal.replay.hessian()
    return factor if factor.factorise(np.append(entries, 0.0 * new), joint.padding) else None
