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
from relaplace.support.jit import helper, kernel, pointer
from relaplace.support.types import Bools, Floats, Indices


class Whitening(NamedTuple):
    x: Floats  # x₀
    point: Floats  # θ₀ and u₀
    bounds: Bounds
    spread: Floats  # Aᵀ
    logged: Bools  # where y is x
    shear: Floats  # Bᵀ
    factor: Floats  # L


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
    slopes, work = np.zeros((2, n)), np.zeros(max(analysis.workspace, 1))
    return Place(x, point, slopes, gradient, states, work, analysis.layout, analysis.position)


@kernel
def locate(whitening: Whitening, z: Floats, place: Place) -> float:
    """Fill in the point at z, and give the log of the Jacobian."""
    n, m = len(whitening.x), len(place.states)
    for k in range(n):
        place.x[k] = whitening.x[k]
    for k in range(n):
        _add(z[k], whitening.spread[k], place.x)
    log_jacobian = constrain(whitening.bounds, place.x, place.point, place.slopes)
    if m:
        for i in range(m):
            place.states[i] = z[n + i]
        substitute(place.layout, whitening.factor, place.states, place.work, m == 0, m > 0)
        for i in range(m):
            place.point[n + i] = whitening.point[n + i] + place.states[place.position[i]]
        for k in range(n):
            free, bounded = place.x[k] - whitening.x[k], place.point[k] - whitening.point[k]
            _add(free if whitening.logged[k] else bounded, whitening.shear[k], place.point[n:])
    return log_jacobian


@kernel
def pull_back(whitening: Whitening, place: Place, out: Floats) -> None:
    """The gradient in z, the Jacobian's included, from the one in θ and u."""
    n, m, gradient = len(whitening.x), len(place.states), place.gradient
    for k in range(n):
        slope, carried = place.slopes[0, k], _dot(whitening.shear[k], gradient[n:])
        carried *= 1.0 if whitening.logged[k] else slope
        gradient[k] = gradient[k] * slope - place.slopes[1, k] + carried
    for k in range(n):
        out[k] = _dot(whitening.spread[k], gradient)
    if m:
        for i in range(m):
            place.states[place.position[i]] = gradient[n + i]
        substitute(place.layout, whitening.factor, place.states, place.work, m > 0, m == 0)
        for i in range(m):
            out[n + i] = place.states[i]


@helper
def _add(weight: float, source: Floats, target: Floats) -> None:
    x, y = pointer(source, 0), pointer(target, 0)
    for i in range(len(source)):
        y[i] += weight * x[i]


@helper
def _dot(left: Floats, right: Floats) -> float:
    """In four sums, which the processor can add side by side."""
    x, y, whole = pointer(left, 0), pointer(right, 0), len(left) & ~3
    a = b = c = d = 0.0
    for i in range(0, whole, 4):
        a, b = a + x[i] * y[i], b + x[i + 1] * y[i + 1]
        c, d = c + x[i + 2] * y[i + 2], d + x[i + 3] * y[i + 3]
    for i in range(whole, len(left)):
        a += x[i] * y[i]
    return (a + b) + (c + d)
