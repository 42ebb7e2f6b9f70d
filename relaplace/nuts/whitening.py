"""From the sampler's coordinates z, in which the posterior should be round, to the model's.

    x = x₀ + A z₁,   θ = the bounded value of x
    u = u₀ + B (y − y₀) + Pᵀ L⁻ᵀ z₂

With P H Pᵀ = L Lᵀ, B = −H⁻¹ f_uy, and A Aᵀ the covariance of x, this is the sparse joint precision
in factors. y is x for a parameter that acts through its log, and θ for any other. The Laplace
sampler has the first line alone.
"""

from typing import NamedTuple

import numpy as np

from relaplace.nuts.bounds import Bounds, constrain
from relaplace.sparse import Analysis
from relaplace.sparse.layout import Layout
from relaplace.sparse.solve import substitute
from relaplace.support.kernels.jit import kernel, pointer
from relaplace.support.types import Bools, Floats, Indices
from relaplace.tape.scalar.dense import combine, multiply

_PANEL = 36  # rows


class Whitening(NamedTuple):
    x: Floats  # x₀
    point: Floats  # θ₀ and u₀
    bounds: Bounds
    spread: Floats  # Aᵀ
    logged: Bools  # where y is x
    shear: Floats  # Bᵀ
    factor: Floats  # L
    root: Floats  # L⁻¹ in panels, if L is so small and full that this is quicker


class Place(NamedTuple):
    """Where a whitening was last used, and its workspace."""

    x: Floats
    point: Floats  # θ and u
    slopes: Floats  # dθ/dx, and the slope of its log
    gradient: Floats  # in θ and u, which the caller fills in
    states: Floats
    work: Floats
    layout: Layout
    position: Indices  # P


def new_place(n: int, size: int, analysis: Analysis) -> Place:
    x, point, gradient, states = (np.zeros(length) for length in (n, size, size, size - n))
    slopes, work = np.zeros((2, n)), np.zeros(max(analysis.workspace, n, 1))
    return Place(x, point, slopes, gradient, states, work, analysis.layout, analysis.position)


def in_panels(lower: Floats) -> Floats:
    """A triangular matrix as blocks of rows end to end, each without the zeros to its right."""
    firsts = range(0, len(lower), _PANEL)
    return np.concatenate([lower[k : k + _PANEL, : k + _PANEL] for k in firsts], axis=None)


@kernel
def locate(whitening: Whitening, z: Floats, place: Place) -> float:
    """Fill in the point at z, and give the log of the Jacobian."""
    n, m, u = len(whitening.x), len(place.states), pointer(place.point, len(whitening.x))
    for k in range(n):
        place.x[k] = whitening.x[k]
    if n:
        combine(n, n, pointer(whitening.spread, 0), pointer(z, 0), 1.0, pointer(place.x, 0))
    log_jacobian = constrain(whitening.bounds, place.x, place.point, place.slopes)
    if not m:
        return log_jacobian
    for i in range(m):
        place.states[i] = 0.0 if len(whitening.root) else z[n + i]
    if not len(whitening.root):
        substitute(place.layout, whitening.factor, place.states, place.work, m == 0, m > 0)
    at = 0
    for first in range(0, m if len(whitening.root) else 0, _PANEL):
        last, panel = min(first + _PANEL, m), pointer(whitening.root, at)
        combine(last - first, last, panel, pointer(z, n + first), 1.0, pointer(place.states, 0))
        at += (last - first) * last
    for i in range(m):
        u[i] = whitening.point[n + i] + place.states[place.position[i]]
    for k in range(n):
        free, bounded = place.x[k] - whitening.x[k], place.point[k] - whitening.point[k]
        place.work[k] = free if whitening.logged[k] else bounded
    combine(n, m, pointer(whitening.shear, 0), pointer(place.work, 0), 1.0, u)
    return log_jacobian


@kernel
def pull_back(whitening: Whitening, place: Place, out: Floats) -> None:
    """The gradient in z, the Jacobian's included, from the one in θ and u."""
    n, m, gradient = len(whitening.x), len(place.states), place.gradient
    if m:
        multiply(n, m, pointer(whitening.shear, 0), pointer(gradient, n), 0.0, pointer(out, 0))
    for k in range(n):
        slope, carried = place.slopes[0, k], out[k] if m else 0.0
        carried *= 1.0 if whitening.logged[k] else slope
        gradient[k] = gradient[k] * slope - place.slopes[1, k] + carried
    if n:
        multiply(n, n, pointer(whitening.spread, 0), pointer(gradient, 0), 0.0, pointer(out, 0))
    for i in range(m):
        place.states[place.position[i]] = gradient[n + i]
    at = 0
    for first in range(0, m if len(whitening.root) else 0, _PANEL):
        last, panel = min(first + _PANEL, m), pointer(whitening.root, at)
        multiply(last - first, last, panel, pointer(place.states, 0), 0.0, pointer(out, n + first))
        at += (last - first) * last
    if m and not len(whitening.root):
        substitute(place.layout, whitening.factor, place.states, place.work, m > 0, m == 0)
        for i in range(m):
            out[n + i] = place.states[i]
