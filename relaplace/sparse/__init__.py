"""Sparse Cholesky factors of symmetric positive definite matrices. Knows nothing of tapes."""

from relaplace.sparse.factor import Factor
from relaplace.sparse.symbolic import Analysis, analyse

__all__ = ["Analysis", "Factor", "analyse"]
