"""CHOLMOD, through scikit-sparse, as another source of orderings and of numeric factors.

Its factor is copied into this package's layout, so one selected inverse serves both.
"""

import contextlib
import contextvars
import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.support.errors import ModelError
from relaplace.support.types import Floats, Indices

BACKENDS = ("auto", "builtin", "cholmod")
backend: contextvars.ContextVar[str] = contextvars.ContextVar("backend", default="auto")


def is_installed() -> bool:
    if importlib.util.find_spec("sksparse") is None:
        return False
    try:
        from sksparse import cholmod
    except ImportError:
        return False
    return hasattr(cholmod, "analyze")  # which the interface of 0.5 lacks


@contextlib.contextmanager
def using(name: str) -> Iterator[None]:
    """Choose the back end of every analysis made meanwhile."""
    if name not in BACKENDS:
        raise ModelError(f"backend must be one of {', '.join(BACKENDS)}, and not {name!r}.")
    if name == "cholmod" and not is_installed():
        raise ModelError(
            "the CHOLMOD back end needs scikit-sparse 0.4, which is not installed.\n"
            "Install SuiteSparse and then relaplace[cholmod], or leave `backend` out."
        )
    token = backend.set(name)
    try:
        yield
    finally:
        backend.reset(token)


def _lower(position: Indices, rows: Indices, columns: Indices) -> Any:
    """The permuted lower triangle with a full diagonal. Its data say where each entry came from."""
    n, ends = len(position), (position[rows], position[columns])
    low, high = np.minimum(*ends), np.maximum(*ends)
    absent = np.setdiff1d(np.arange(n), low[low == high])
    source = np.append(np.arange(1, len(rows) + 1), np.full(len(absent), len(rows) + 1))
    entries = np.append(high, absent), np.append(low, absent)
    return sparse.csc_matrix((source.astype(float), entries), shape=(n, n))


def ordering(n: int, rows: Indices, columns: Indices) -> Indices:
    """Where each row goes under nested dissection, or minimum degree if METIS was left out."""
    from sksparse import cholmod

    pattern = _lower(np.arange(n), rows, columns)
    try:
        order = cholmod.analyze(pattern, mode="simplicial", ordering_method="metis").P()
    except cholmod.CholmodNotInstalledError:
        order = cholmod.analyze(pattern, mode="simplicial", ordering_method="amd").P()
    return np.argsort(order)


class Numeric:
    """Factorises one pattern in one order."""

    def __init__(self, position: Indices, rows: Indices, columns: Indices) -> None:
        from sksparse import cholmod

        self._matrix, self._order = _lower(position, rows, columns), np.argsort(position)
        self._source = self._matrix.data.astype(np.int64) - 1
        # The supernodal mode stops at an indefinite matrix, where the simplicial one goes on.
        self._factor = cholmod.analyze(self._matrix, mode="supernodal", ordering_method="natural")
        assert (self._factor.P() == np.arange(len(position))).all()

    def factorise(self, entries: Floats, shift: Floats | None) -> Any:
        """L as a compressed matrix, or None if the matrix is not positive definite."""
        from sksparse import cholmod

        self._matrix.data[:] = np.append(entries, 0.0)[self._source]
        if shift is not None:
            self._matrix.data[self._matrix.indptr[:-1]] += shift[self._order]
        if not np.isfinite(self._matrix.data).all():
            return None
        try:
            return self._factor.cholesky(self._matrix).L()
        except cholmod.CholmodNotPositiveDefiniteError:
            return None
