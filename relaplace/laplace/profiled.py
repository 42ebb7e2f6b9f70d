"""The marginal's curvature in the linear coefficients β, with no differences of its gradient.

With V = dû/dβ = −H⁻¹ f_uβ, that of the profile f(û, β) is

    G = f_ββ + f_βu V + Vᵀ f_uβ + Vᵀ H V

The marginal adds the curvature of ½ log det H. The larger part of that is what G gains when f's
second derivatives are averaged over the random effects' distribution, to first order in H⁻¹. What
is left, −½ tr(H⁻¹ H_a H⁻¹ H_b), is slight where each effect has many observations.
"""

import math

import numpy as np
from scipy import sparse

from relaplace.laplace.marginal import Marginal
from relaplace.support.types import Floats
from relaplace.tape.runtime.coefficients import Coefficients, coefficients_of
from relaplace.tape.runtime.replay import Replay

_MANY = 24  # coefficients, from which differences would be slow even in a small model
_LARGEST = 3e7  # entries of f_uβ
_DRAWS, _STEP = 4, 0.05  # pairs, and their distance from the mode in standard deviations


class Profiled:
    def __init__(self, marginal: Marginal, coefficients: Coefficients) -> None:
        self.places, self._marginal, self._coefficients = (
            coefficients.places,
            marginal,
            coefficients,
        )
        self.is_exact = not len(marginal.joint.start)

    def at(self, theta: Floats, *, closely: bool = False) -> Floats | None:
        """G, or `closely` the same with the larger part of the rest."""
        marginal, coefficients = self._marginal, self._coefficients
        if not marginal.is_at(theta) and marginal.value(theta) == math.inf:
            return None
        entries = coefficients.entries(replay := marginal.replay)
        own, cross = coefficients.assembled(entries, replay)
        if self.is_exact:
            return own
        slopes = -marginal.factor.solve(cross)
        found = own + cross.T @ slopes
        if closely:
            entries, hessian = self._averaged(theta, entries)
            own, cross = coefficients.assembled(entries, replay)
            program, halves = marginal.joint.program, marginal.joint.halves
            lower = sparse.csr_array(
                (hessian * halves, (program.rows, program.columns)), (len(cross),) * 2
            )
            found += own + 2 * slopes.T @ (cross + lower @ slopes)
        return (found + found.T) / 2

    def _averaged(self, theta: Floats, entries: Floats) -> tuple[Floats, Floats]:
        """What the average adds to the lanes' entries, and to those of H."""
        marginal, u = self._marginal, self._marginal.inner.u
        replay, shift = Replay(marginal.joint.program), marginal.mean_shift()
        replay.set_fixed(theta)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(u), _DRAWS))
        totals = -2 * _DRAWS * entries, -2 * _DRAWS * marginal.replay.hessian()
        for draw in marginal.factor.colour(signs).T:
            for side in (_STEP, -_STEP):
                replay.set_random(u + side * draw + _STEP**2 * shift)
                for total, part in zip(
                    totals, (self._coefficients.entries(replay), replay.hessian()), strict=True
                ):
                    total += part
        return totals[0] / (2 * _DRAWS * _STEP**2), totals[1] / (2 * _DRAWS * _STEP**2)


def profiled(marginal: Marginal) -> Profiled | None:
    """If the model has coefficients, and their differences would take long enough to matter."""
    joint = marginal.joint
    if not joint.is_costly and joint.program.n_fixed < _MANY:
        return None
    places = coefficients_of(joint.program)
    if len(places) < (1 if joint.is_costly else _MANY) or len(places) * len(joint.start) > _LARGEST:
        return None
    coefficients = Coefficients(joint.program, places)
    # Its entries may be as many as the terms, which the data bound, and no more.
    return (
        Profiled(marginal, coefficients) if coefficients.size < joint.program.terms + 1e6 else None
    )
