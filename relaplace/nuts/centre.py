"""Where chains begin: at the mode of the marginal on the unbounded scale.

The Jacobian falls to zero at a bound, so this mode is inside even where the fit's is not, and it
has curvature along a ridge that only the bounds close.
"""

from typing import NamedTuple

import numpy as np

from relaplace.laplace import Joint, Marginal
from relaplace.nuts.bounds import Bounds, constrain, free
from relaplace.optimise import Flat, Problem, minimise
from relaplace.optimise.problem import typical
from relaplace.support.types import Floats


class Centre(NamedTuple):
    bounds: Bounds
    point: Floats  # θ and u
    spread: Floats  # a root of the covariance of x
    flats: tuple[Flat, ...] = ()


class _Unbounded:
    """The marginal as a function of x, less the log of the Jacobian."""

    noise = 0.0

    def __init__(self, marginal: Marginal, bounds: Bounds) -> None:
        self._marginal, self._bounds, self.accept = marginal, bounds, marginal.accept

    def bounded(self, x: Floats) -> tuple[Floats, Floats, float]:
        theta, slopes = np.empty(len(x)), np.empty((2, len(x)))
        return theta, slopes, constrain(self._bounds, x, theta, slopes)

    def evaluate(self, x: Floats, tolerance: float, /) -> tuple[float, Floats]:
        theta, slopes, log_jacobian = self.bounded(x)
        value, gradient = self._marginal.evaluate(theta, tolerance)
        self.noise = self._marginal.noise
        return value - log_jacobian, gradient * slopes[0] - slopes[1]

    def twin(self) -> None:
        """One thread is enough."""


def _inside(
    theta: Floats, errors: Floats, lower: Floats, upper: Floats, share: float
) -> tuple[Floats, Bounds]:
    """Move each value away from its bound, by a share of its standard error or of its size."""
    scale = np.minimum(upper - lower, np.where(np.isnan(errors), typical(theta), errors))
    theta = theta.clip(lower + share * scale, upper - share * scale)
    knee = np.min([2 * (theta - lower), 2 * (upper - theta), 4 * scale], axis=0)
    return theta, Bounds(lower, upper, knee)


def find_centre(
    joint: Joint, estimate: Floats, errors: Floats, hessian: Floats, limits: tuple[Floats, Floats]
) -> Centre:
    """`estimate` is θ and u. `errors` and `hessian` are the fit's, with NaN where it has none."""
    n, marginal = len(errors), Marginal(joint)
    marginal.anchor, endless = estimate[n:], np.full(n, np.inf)
    for share in (1e-1, 1e-3, 1e-6):
        theta, bounds = _inside(estimate[:n], errors, *limits, share)
        objective, (x, slopes, bends) = _Unbounded(marginal, bounds), free(bounds, theta)
        problem = Problem(objective, -endless, endless, costly=True)
        if (first := problem.settle(x)).finite:
            break
    else:  # The joint density may be sound where the Laplace approximation is not.
        theta, bounds = _inside(estimate[:n], errors, *limits, 0.1)
        return Centre(bounds, np.append(theta, estimate[n:]), np.diag(0.02 * bounds.knee))
    guess = hessian * np.outer(slopes, slopes) + np.diag(bends**2)
    optimum = minimise(problem, first, guess if np.isfinite(errors).all() else None)
    point = np.append(objective.bounded(optimum.point.x)[0], marginal.anchor)
    flats = optimum.curvature.flats
    spread = np.column_stack([optimum.curvature.spread, *(0.1 * flat.move for flat in flats)])
    return Centre(bounds, point, spread, flats)
