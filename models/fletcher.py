"""Surplus production: Schaefer's below the depletion at MSY, φ, and Fletcher's above it."""

from typing import Any

import numpy as np
from scipy import special

import relaplace as rl

from . import _tables

# The two halves meet at φ with one slope but not one curvature, and a Laplace objective would jump
# as a state crossed there. Blending them over this width moves production by under 0.1% of MSY.
_BLEND = 0.005


def depletion_at_msy(n: float) -> float:
    return float(np.exp(-1 / special.exprel(np.log(n))))


def production(x: Any, r: Any, n: float) -> Any:
    """As a share of K, with m = r φ / 2 as in the paper's software. Its text has r φ / 4."""
    phi = depletion_at_msy(n)
    below = r * x * (1 - x / (2 * phi))
    if n == 2:
        return below
    # γ (x − xⁿ) = (n / φ) x (1 − xⁿ⁻¹) / (n − 1), which tends to Fox's form as n goes to one.
    above = -r * n / 2 * x * (np.log(x) if n == 1 else np.expm1((n - 1) * np.log(x)) / (n - 1))
    return below + special.expit((x - phi) / _BLEND) * (above - below)


def shape_of(shape: float | None, phi: float | None) -> float:
    """n, from itself or from φ."""
    if phi is None:
        return 2.0 if shape is None else float(_tables.number("shape", shape, 0.01, 100))
    if shape is not None:
        raise rl.ModelError("shape and phi say the same thing. Give one of them.")
    from scipy import optimize

    wanted = _tables.number("phi", phi, 0.05, 0.95)
    return round(optimize.brentq(lambda n: depletion_at_msy(n) - wanted, 0.01, 100, xtol=1e-14), 12)
