"""A small program for each stretch of observations.

States that are not yet needed are left out. So are those of the distant past, or of other groups,
which the stretch does not move: they are held where they were. That is checked against the whole
model, at the two ends of each stretch. The time is then nearly linear in the length of a series.
"""

import functools
import math
from typing import Any

import numpy as np

from relaplace.inference.residuals.barren import Needs
from relaplace.inference.residuals.stepwise.modes import TIGHT, Mode, Modes
from relaplace.inference.residuals.stepwise.series import Series, Switches
from relaplace.inference.residuals.stepwise.switched import Switched
from relaplace.laplace import Joint
from relaplace.support.types import Bools, Floats
from relaplace.tape.compiler.program import compile_program

_MOVED = 1e-3  # standard deviations; a variance that falls by the square of this has moved too
_AGREEMENT = 5e-3  # in the log likelihood of a whole stretch
_FEW = 100  # earlier states, and twice the new ones, up to which none is held


class Windows:
    """Shared by the tasks."""

    def __init__(self, model: Switched) -> None:
        self._model, self.observations = model, model.observations
        if model.switches.ridge.any() and _has_proper_prior(whole := self._whole):
            self._model = model._replace(switches=model.switches._replace(ridge=0 * model.sd))
            self._whole = whole._replace(switches=whole.switches._replace(ridge=0 * model.sd))

    @functools.cached_property
    def _whole(self) -> Series:
        every = np.ones(len(self._model.mode), np.bool_)
        return self._restricted(range(len(self.observations)), every, self._model.mode)

    @np.errstate(all="ignore")
    def over(self, steps: range) -> tuple[Series, Mode]:
        """With a mode to begin from. Its value is NaN unless it is that of the step before."""
        model, needed = self._model, self._model.switches.needs.states
        old, new, mode = needed < max(steps.start, 1), needed < steps.stop, model.mode
        if len(steps) == len(model.observations):
            return self._whole, Mode(math.nan, math.nan, mode)
        is_long = old.sum() > _FEW + 2 * (new & ~old).sum()
        if is_long and (found := self._without_the_past(steps, old, new)):
            return found
        series = self._restricted(steps, new, mode)
        return series, Mode(math.nan, math.nan, series.joint.start)

    def _without_the_past(self, steps: range, old: Bools, new: Bools) -> tuple[Series, Mode] | None:
        modes, ends, variances = Modes(self._whole), [], []
        for kept in (steps.start, steps.stop):
            inputs = self._whole.switches.inputs(max(kept - 1, 0), kept)
            ends.append(modes.find(inputs, self._model.mode, TIGHT, far=True))
            if ends[-1].u is None or not modes.is_proper():
                return None  # as while some state has neither a prior nor data
            variances.append(modes.marginal.factor.inverse_diagonal())
        shift = (ends[1].u - ends[0].u) / np.sqrt(variances[0])
        change = np.maximum(abs(shift), np.sqrt(abs(1 - variances[1] / variances[0])))
        for free in (new & ~(old & (change < _MOVED)), new):
            series = self._restricted(steps, free, ends[0].u)
            own, switches = Modes(series), series.switches
            first, last = (
                own.find(switches.inputs(max(kept - 1, 0), kept), end.u[free], TIGHT, far=False)
                for kept, end in zip((steps.start, steps.stop), ends, strict=True)
            )
            gaps = np.subtract(last[:2], first[:2]) - np.subtract(ends[1][:2], ends[0][:2])
            if abs(gaps).max() < _AGREEMENT:
                return series, first if steps.start else first._replace(value=math.nan)
        return None

    def _restricted(self, steps: range, free: Bools, u: Floats) -> Series:
        """The states that are not `free` are held at u."""
        model, own, inside = self._model, self._model.switches, slice(steps.start, steps.stop)
        switched = (own.needs.draws >= steps.start) & (own.needs.draws < steps.stop)
        shifted = np.append(free, True)[model.shifted]
        chosen: list[Any] = [inside, inside, free, switched, shifted]
        inputs = np.append(np.zeros(model.trace.n_fixed), u)
        inputs[np.concatenate(model.places)] = own.inputs(steps.stop - 1, steps.stop)
        fixed = np.concatenate([x[part] for x, part in zip(model.places, chosen, strict=True)])
        random = model.trace.n_fixed + np.flatnonzero(free)
        trace, ids = model.trace.restricted(inputs, fixed, random)
        program = compile_program(trace, ids[[model.objective]], hessian=True)
        gaps = model.gaps[shifted]
        needs = Needs(own.needs.states[free], *(x[switched] for x in own.needs[1:]))
        switches = Switches(
            own.values[inside], own.steps[inside], needs, own.ridge[free], len(gaps)
        )
        moved = compile_program(trace, np.where(gaps > 0, ids[gaps.clip(0)], gaps))
        return Series(Joint(program, u[free]), moved, switches, model.sd[free], model.stiffness)


@np.errstate(all="ignore")
def _has_proper_prior(whole: Series) -> bool:
    """Whether the states that have a ridge can do without it, before any observation."""
    own, modes = whole.switches, Modes(whole)
    released = own.needs._replace(states=np.where(own.ridge > 0, 0, own.needs.states))
    inputs = own._replace(needs=released).inputs(0, 0)
    is_found = modes.find(inputs, whole.joint.start, TIGHT, far=True, warm=False).u is not None
    return is_found and modes.is_proper()
