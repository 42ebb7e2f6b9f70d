"""Matrices for the Gaussian distributions, from free parameters."""

import math
from typing import Any

import numpy as np

from relaplace.tape.sites import mistake
from relaplace.tape.traced import lift


def correlation(theta: Any) -> Any:
    """An unstructured k × k correlation matrix, from k (k − 1) / 2 unbounded numbers.

    They fill a unit lower triangle L by rows, and the result is L Lᵀ scaled to a unit diagonal.
    Zeros give the identity.
    """
    theta = np.ravel(lift(theta))
    k = (1 + math.isqrt(1 + 8 * len(theta))) // 2
    if k * (k - 1) // 2 != len(theta):
        what = f"a correlation matrix cannot be made from {len(theta)} numbers."
        raise mistake(what, "One of order k takes k (k - 1) / 2: 1, 3, 6, 10 and so on.")
    places = np.eye(k, dtype=int)
    places[np.tril_indices(k, -1)] = 2 + np.arange(len(theta))
    lower = np.concatenate([[0.0, 1.0], theta])[places]
    rows = lower / np.sqrt((lower * lower).sum(axis=1, keepdims=True))
    return np.where(places == 1, 1.0, rows @ rows.T)


def matern_precision(kappa: Any, c0: Any, g1: Any, g2: Any, *, tau: Any = 1.0) -> Any:
    """τ² (κ⁴ C₀ + 2 κ² G₁ + G₂), the SPDE precision of Lindgren, Rue and Lindström (2011).

    The matrices are the sparse finite-element ones of a mesh. In two dimensions the field has
    range √8 / κ and variance 1 / (4π κ² τ²).
    """
    return tau**2 * (kappa**4 * c0 + 2 * kappa**2 * g1 + g2)
