"""Predict each observation from those before it, by a ratio of Laplace approximations.

With L the marginal of the observations so far, and L′ that with one more, L′ − L is minus the log
of that one's predictive density. Each search begins from the last mode, which is nearly right.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from relaplace.inference.residuals.direct import normal_shares
from relaplace.inference.residuals.stepwise import predictive_cdf
from relaplace.inference.residuals.stepwise.modes import TIGHT, Mode, Modes
from relaplace.inference.residuals.stepwise.predictive_cdf import UNKNOWN, Hints, Shares
from relaplace.inference.residuals.stepwise.series import Observation, Series
from relaplace.inference.residuals.stepwise.windows import Windows
from relaplace.inference.residuals.support import Support
from relaplace.support.types import Floats

_NEAR = 1e-3  # how near a mode is found, in standard deviations. A residual is out by less
_SKEW = 3.0  # the change in the marginal over one of them, from which that is not near enough
_RUNGS = 100.0 ** -np.arange(6)  # how firm a ridge is
_VAGUE = 2.0  # the log of a predictive sd over an observation's own, from which it says nothing


class Outcome(NamedTuple):
    shares: Shares | None  # None for an observation that has no proper predictive distribution
    is_rough: bool = False  # a normal was fitted, where the generic method was wanted


class _Here(NamedTuple):
    """At the observation itself."""

    mode: Mode
    cost: float  # minus the log of its predictive density
    z: float  # its score in a fitted normal, or NaN
    sd: float
    is_vague: bool
    is_delicate: bool  # so that a mode must be found tightly


@np.errstate(all="ignore")
def predict(shared: tuple[Windows, bool], steps: range) -> list[Outcome]:
    """`shared` has whether to fit a normal at each continuous observation."""
    windows, is_gaussian = shared
    stepper = _Stepper(*windows.over(steps), is_gaussian)
    return [stepper.predict(step, windows.observations[step]) for step in steps]


class _Stepper:
    def __init__(self, series: Series, last: Mode, is_gaussian: bool) -> None:
        self._switches, self._modes, self._is_gaussian = series.switches, Modes(series), is_gaussian
        self._last, self._fitted = last, series.joint.start  # with the step before, and with all
        # Whether the states that it needed were all determined, and whether it is only the fit's.
        self._is_proper, self._is_far = not math.isnan(last.value), math.isnan(last.value)

    def predict(self, step: int, seen: Observation) -> Outcome:
        switches, needs, last = self._switches, self._switches.needs, self._last
        self._is_proper &= not switches.ridge[needs.states == step].any()
        self._last, firmness, starts = last._replace(value=math.nan), 0.0, [last.u, last.u]
        if not self._is_proper and switches.ridge[needs.states <= step].any():
            last = self._last
            if (loosened := self._loosened(step)) is None:
                return Outcome(None)
            firmness, starts = loosened
        self._is_proper, new = not firmness, np.flatnonzero(needs.draws == step)
        before, far = last.value + needs.constants[new].sum(), self._is_far
        if math.isnan(before):
            inputs = switches.inputs(step, step, firmness)
            before = self._modes.insist(inputs, starts[0], TIGHT, far=far).value
        inputs, index = switches.inputs(step, step + 1, firmness), step - switches.steps[0]
        if seen.has_modes:
            starts[1] = self._lowest(inputs, [starts[1], self._fitted], _NEAR).u
            starts[1] = starts[0] if starts[1] is None else starts[1]
        here = self._at_observation(seen, index, inputs, starts[1], before, _NEAR, far)
        if here and here.is_delicate:
            here = self._at_observation(seen, index, inputs, here.mode.u, before, TIGHT, False)
        if not here:
            return Outcome(UNKNOWN)
        self._is_far = False
        self._last = here.mode if self._is_proper else here.mode._replace(value=math.nan)
        can_fit = not math.isnan(here.z)
        if (
            self._is_gaussian
            and can_fit
            and not seen.has_modes
            and (seen.is_normal or not here.is_vague)
        ):
            return Outcome(_of_score(here.z))
        if not math.isnan(
            (found := self._integrated(seen, index, inputs.copy(), here, starts[0])).at
        ):
            return Outcome(found)
        if seen.has_modes:
            return Outcome(UNKNOWN)
        if here.is_vague:
            without = switches.inputs(step, step, firmness)
            return Outcome(_of_score(self._distance(seen, index, inputs, without, here.mode.u)))
        return Outcome(_of_score(here.z), can_fit)

    def _at_observation(
        self,
        seen: Observation,
        index: int,
        inputs: Floats,
        start: Floats,
        before: float,
        tolerance: float,
        far: bool,
    ) -> _Here | None:
        mode = self._modes.insist(inputs, start, tolerance, far=far)
        if mode.u is None:
            return None
        gradient, correction = self._modes.marginal.gradient()
        mode, support = mode._replace(value=mode.value + correction), seen.support
        cost, z, sd = mode.value - before, math.nan, math.nan
        if not (support.discrete or support.atoms):
            z, sd = predictive_cdf.fitted_normal(cost, gradient[index], inputs[index], support)
        widening = cost + seen.log_density - (2.0 if math.isnan(z) else z * z / 2)
        is_vague, left = not widening < _VAGUE, self._modes.marginal.inner.decrement
        return _Here(mode, cost, z, sd, is_vague, is_vague or not abs(correction) <= _SKEW * left)

    def _loosened(self, step: int) -> tuple[float, list[Floats]] | None:
        """A ridge that stands in for flat priors, and the modes with it; or None if it matters.

        As the ridge weakens, log det H falls with it in each direction that nothing determines. An
        observation that takes away one of those has no proper predictive distribution.
        """
        rungs: list[list[Mode]] = []
        for firmness in _RUNGS:
            starts = [x.u for x in rungs[-1]] if rungs else [self._last.u] * 2
            inputs = (self._switches.inputs(step, step + k, firmness) for k in (0, 1))
            pair = [
                self._modes.find(*each, TIGHT, far=True, warm=False)
                for each in zip(inputs, starts, strict=True)
            ]
            if any(mode.u is None for mode in pair):
                break
            rungs.append(pair)
            if len(rungs) > 1 and _free_directions(rungs, 0) < 1e-2:
                return 0.0, [mode.u for mode in pair]
        if len(rungs) < 2:
            return 0.0, [self._last.u] * 2
        if _free_directions(rungs, 0) - _free_directions(rungs, 1) > 0.5:
            return None
        # The firmest that does as well as the weakest makes for the easiest searches.
        costs = np.array([after.value - before.value for before, after in rungs])
        chosen = int(np.argmax(abs(costs - costs[-1]) < 1e-3))
        return _RUNGS[chosen], [mode.u for mode in rungs[chosen]]

    def _integrated(
        self, seen: Observation, index: int, inputs: Floats, here: _Here, before: Floats
    ) -> Shares:
        """`before` is the mode without this observation."""
        support, typical, y = seen.support, seen.typical, float(inputs[index])
        modes = {y: here.mode}

        def cost(value: float) -> float:
            if value not in modes:
                inputs[index], tolerance = value, TIGHT if here.is_delicate else _NEAR
                if seen.has_modes:  # Another value may be explained by another component.
                    starts = [list(_starts(modes, value, support))[-1], before, self._fitted]
                    modes[value] = self._lowest(inputs, starts, tolerance)
                for start in () if seen.has_modes else _starts(modes, value, support):
                    modes[value] = self._modes.find(inputs, start, tolerance, far=here.is_vague)
                    if modes[value].u is not None:
                        break
            return modes[value].value - here.mode.value

        if not (has_modes := isinstance(typical, np.ndarray)):
            typical = typical().draw(np.random.default_rng(0), (20,))
        sd = here.sd if abs(here.z) < 3 else math.nan
        hints = Hints(typical, has_modes, sd, here.is_vague, here.cost)
        return predictive_cdf.shares(cost, y, support, hints)

    def _lowest(self, inputs: Floats, starts: list[Floats], tolerance: float) -> Mode:
        """The mode of highest density among those that these starts lead to."""
        found = [self._modes.find(inputs, start, tolerance, far=True) for start in starts]
        modes = [mode for mode in found if mode.u is not None]
        return min(modes, key=lambda x: x.value - x.log_determinant / 2, default=found[0])

    def _distance(
        self, seen: Observation, index: int, inputs: Floats, without: Floats, u: Floats
    ) -> float:
        """How far an observation moves the states, in their standard deviations beforehand.

        That is its residual, if its own error is nothing beside their vagueness.
        """
        if (before := self._modes.insist(without, u, TIGHT, far=True).u) is None:
            return math.nan
        y, higher, replay = inputs[index], inputs.copy(), self._modes.marginal.replay
        higher[index] = (
            y + 1 if seen.support.discrete else seen.support.bound(seen.support.free(y) + 1e-3)[0]
        )
        points = (without, u), (without, before), (higher, before), (inputs, before)
        moved, least, above, at = (replay.at(np.append(*point)).outputs()[0] for point in points)
        return math.copysign(math.sqrt(2 * max(moved - least, 0.0)), above - at)


def _of_score(z: float) -> Shares:
    return Shares(*normal_shares(z))


def _starts(modes: dict[float, Mode], value: float, support: Support) -> Iterator[Floats]:
    """Between modes that are known, a cubic through the nearest. Failing that, the nearest."""
    known = sorted((x for x in modes if modes[x].u is not None), key=lambda x: abs(x - value))
    t = support.free(np.array([value, *known[:4]]))
    if np.isfinite(t).all() and t[1:].min() < t[0] < t[1:].max():
        with contextlib.suppress(np.linalg.LinAlgError):
            powers = np.vander((t - t[0]) / np.ptp(t), len(t) - 1)
            yield np.linalg.solve(powers[1:].T, powers[0]) @ [modes[x].u for x in known[:4]]
    yield modes[known[0]].u


def _free_directions(rungs: list[list[Mode]], which: int) -> float:
    return (rungs[-2][which].log_determinant - rungs[-1][which].log_determinant) / math.log(100)
