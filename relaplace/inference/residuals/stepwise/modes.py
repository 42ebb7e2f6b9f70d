"""Find the mode of the states for some of the observations, from a mode nearby.

Where a process variance is small, the states lie in a narrow, curved valley. A Newton step leaves
it, and the Hessian out there says little. So the valley is followed by Gauss–Newton steps, whose
Hessian is taken as if each normal draw were at its mean, and Newton's only finish the search.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from relaplace.inference.residuals.stepwise.series import Series
from relaplace.laplace import Marginal
from relaplace.laplace.inner import InnerError
from relaplace.support.types import Floats
from relaplace.tape.runtime.replay import Replay

TIGHT = 1e-6  # standard deviations from a mode
_STIFF = 1e4  # from which Newton's steps alone are not worth trying
_PATIENCE = 25  # steps of either kind
_REACH = 10.0  # of a first Gauss–Newton step, in standard deviations given all the data


class Mode(NamedTuple):
    value: float  # the marginal; infinite where the density is zero, and NaN if no mode was found
    log_determinant: float = math.nan
    u: Any = None


class Modes:
    """After a search that succeeds, `marginal` is at its mode."""

    def __init__(self, series: Series) -> None:
        self._series, self._gaps = series, Replay(series.gaps)
        self.marginal = Marginal(series.joint)
        self._has_valley = bool(len(series.gaps.outputs.node))

    def find(
        self, inputs: Floats, start: Floats, tolerance: float, *, far: bool, warm: bool = True
    ) -> Mode:
        """With little patience. One that is not `warm` goes on until log det H has settled."""
        if not self._has_valley:
            return self._newton(inputs, start, tolerance, warm, _PATIENCE)
        if not far and self._series.stiffness < _STIFF:
            found = self._newton(inputs, start, tolerance, warm, 6)
            if not math.isnan(found.value):
                return found
            start = self.marginal.inner.u
        return self._newton(inputs, self._along_valley(inputs, start), tolerance, warm, _PATIENCE)

    def insist(self, inputs: Floats, start: Floats, tolerance: float, *, far: bool) -> Mode:
        """After other switches have been thrown. If need be, from the fit's own mode."""
        self.marginal.inner.factored = False
        if (found := self.find(inputs, start, tolerance, far=far)).u is not None:
            return found
        if (found := self.find(inputs, self._series.joint.start, tolerance, far=True)).u is None:
            found = self._newton(inputs, self._series.joint.start, tolerance, False, 0)
        return Mode(math.nan) if found.u is None else found

    def is_proper(self) -> bool:
        """Whether the last mode's curvature is more than rounding error, in every direction."""
        variances = self.marginal.factor.inverse_diagonal()[self._series.joint.used]
        return bool((variances * self.marginal.inner.diagonal < 1e12).all())

    def _newton(
        self, inputs: Floats, start: Floats, tolerance: float, warm: bool, patience: int
    ) -> Mode:
        inner = self.marginal.inner
        inner.replay.set_fixed(inputs)
        try:
            inner.minimise(start, tolerance, warm=warm, patience=patience)
        except InnerError:
            return Mode(math.nan if math.isfinite(inner.value) else math.inf)
        return Mode(inner.laplace, inner.log_determinant, inner.u)

    def _along_valley(self, inputs: Floats, u: Floats) -> Floats:
        replay, factor, sd = self.marginal.replay, self.marginal.factor, self._series.sd
        reach, last, shifted, self.marginal.inner.factored = _REACH, 0 * u, inputs.copy(), False
        self._gaps.set_fixed(inputs)
        for _ in range(_PATIENCE):
            replay.set_fixed(inputs)
            replay.set_random(u)
            self._gaps.set_random(u)
            gradient, gaps = replay.gradient(), np.nan_to_num(self._gaps.outputs())
            shifted[-len(gaps) :] = gaps
            replay.set_fixed(shifted)
            entries, dampings = replay.hessian(), (0.0, *10.0 ** np.arange(-3, 4))
            is_convex = any(factor.factorise(entries, damping / sd**2) for damping in dampings)
            if not (is_convex and np.isfinite(step := -factor.solve(gradient) / sd).all()):
                return u - sd * last
            size = np.abs(step).max()
            if step @ last < -0.5 * (last @ last):
                reach = min(reach, np.abs(last).max()) / 2
            elif step @ last > 0.5 * (last @ last):
                reach *= 2
            last = step * min(reach / size, 1.0) if size else step
            u = u + sd * last
            if size < 0.3 / math.sqrt(self._series.stiffness):
                break
        return u
