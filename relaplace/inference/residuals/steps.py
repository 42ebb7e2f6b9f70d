"""Predict each observation from those before it, by a ratio of Laplace approximations.

With L the marginal of the observations so far, and L′ that with one more, L′ − L is minus the log
of that one's predictive density. Each search begins from the last mode, which is nearly right.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from relaplace.inference.residuals import predictive_cdf
from relaplace.inference.residuals.predictive_cdf import UNKNOWN, Shares
from relaplace.inference.residuals.support import Support
from relaplace.inference.residuals.switched import Series
from relaplace.laplace import Marginal
from relaplace.laplace.inner import InnerError
from relaplace.support.types import Floats

_TOLERANCE, _TIGHT = 1e-3, 1e-7  # of a mode, in standard deviations
_PATIENCE = 30  # Newton steps, for a search that may be given up
_RUNGS = 100.0 ** -np.arange(6)  # how firm a ridge is
_VAGUE = 2.5  # the log of a predictive sd over an observation's own, from which it says nothing


class Outcome(NamedTuple):
    shares: Shares | None  # None for an observation that has no proper predictive distribution
    is_rough: bool = False  # a normal was fitted, where the generic method was wanted


class _Mode(NamedTuple):
    value: float  # L; infinite where the density is zero, and NaN where no mode was found
    log_determinant: float = math.nan
    u: Any = None


def with_needless_ridge_removed(series: Series) -> Series:
    if series.ridge.any():
        inputs, stepper = series.inputs(0, 0), _Stepper(series, False)
        inputs[-len(series.ridge) :][series.ridge > 0] = 0.0
        with np.errstate(all="ignore"):
            found = stepper.search(inputs, series.joint.start, careful=True)
        if found.u is not None and stepper.marginal.inner.pivot_shares.min() > 1e-11:
            return series._replace(ridge=0 * series.ridge)
    return series


@np.errstate(all="ignore")
def predict(shared: tuple[Series, bool], steps: range) -> list[Outcome]:
    """`shared` is the series, and whether to fit a normal at each continuous observation."""
    return list(map(_Stepper(*shared).predict, steps))


class _Stepper:
    def __init__(self, series: Series, is_gaussian: bool) -> None:
        self._series, self._is_gaussian = series, is_gaussian
        self.marginal = Marginal(series.joint)
        self._last = _Mode(math.nan, math.nan, series.joint.start)  # with the step before
        self._is_proper = False  # whether the states that it needed were all determined

    def search(self, inputs: Floats, start: Floats, *, careful: bool = False) -> _Mode:
        """A careful one goes on until log det H has settled."""
        inner, tolerance = self.marginal.inner, _TIGHT if careful else _TOLERANCE
        inner.replay.set_fixed(inputs)
        try:
            inner.minimise(start, tolerance, warm=not careful, patience=_PATIENCE * (1 + careful))
        except InnerError:
            return _Mode(math.nan if math.isfinite(inner.value) else math.inf)
        return _Mode(inner.laplace, inner.log_determinant, inner.u)

    def _insist(self, inputs: Floats, start: Floats) -> _Mode:
        """If the last mode is no help, begin from the fit's."""
        if (found := self.search(inputs, start)).u is not None:
            return found
        if self.marginal.value(inputs, _TOLERANCE, cold=True) == math.inf:
            return _Mode(math.nan)
        inner = self.marginal.inner
        return _Mode(inner.laplace, inner.log_determinant, inner.u)

    def predict(self, step: int) -> Outcome:
        series, needs, last = self._series, self._series.needs, self._last
        self._is_proper &= not series.ridge[needs.states == step].any()
        self._last, firmness, starts = last._replace(value=math.nan), 0.0, [last.u, last.u]
        if not self._is_proper and series.ridge[needs.states <= step].any():
            last = self._last
            if (loosened := self._loosened(step)) is None:
                return Outcome(None)
            firmness, starts = loosened
        self._is_proper = not firmness
        new = np.flatnonzero(needs.draws == step)
        before = last._replace(value=last.value + needs.log_slopes[new].sum())
        if math.isnan(before.value) or not series.is_exact[new].all():
            before = self._insist(series.inputs(step, step, firmness), starts[0])
        after = self._insist(inputs := series.inputs(step, step + 1, firmness), starts[1])
        if after.u is None:
            return Outcome(UNKNOWN)
        self._last = after if self._is_proper else after._replace(value=math.nan)
        return self._outcome(series.order[step], inputs, before, after)

    def _loosened(self, step: int) -> tuple[float, list[Floats]] | None:
        """A ridge that stands in for flat priors, and the modes with it; or None if it matters.

        As the ridge weakens, log det H falls with it in each direction that nothing determines. An
        observation that takes away one of those has no proper predictive distribution.
        """
        rungs: list[list[_Mode]] = []
        for firmness in _RUNGS:
            starts = [x.u for x in rungs[-1]] if rungs else [self._last.u] * 2
            inputs = (self._series.inputs(step, step + k, firmness) for k in (0, 1))
            pair = [self.search(*each, careful=True) for each in zip(inputs, starts, strict=True)]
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

    def _outcome(self, index: int, inputs: Floats, before: _Mode, after: _Mode) -> Outcome:
        place, y = len(self._series.theta) + index, self._series.values[index]
        distribution, modes = self._series.distributions[index], {y: after}
        if is_custom := isinstance(distribution, tuple):
            support, typical = distribution
        else:
            low, high = map(float, distribution.ends())
            support = Support(low, high, distribution.discrete, distribution.has_atom_at_zero)
        can_fit = not (support.discrete or support.atom or math.isnan(before.value))

        def fitted() -> Shares:
            slope = self.marginal.gradient()[0][place]
            return predictive_cdf.of_normal(after.value - before.value, slope, y, support)

        def cost(value: float) -> float:
            if value not in modes:
                known = (x for x in modes if modes[x].u is not None)
                inputs[place], nearest = value, min(known, key=lambda x: abs(x - value))
                modes[value] = self.search(inputs, modes[nearest].u)
            return modes[value].value - after.value

        if self._is_gaussian and can_fit:
            return Outcome(fitted())
        typical = typical if is_custom else distribution.draw(np.random.default_rng(0), (20,))
        total = after.value - before.value
        found = predictive_cdf.shares(cost, y, support, typical, total, visit=is_custom)
        inputs[place] = y
        if math.isnan(found.at) and can_fit and self.search(inputs, after.u).u is not None:
            is_vague = total - _own_cost(distribution, y) > _VAGUE
            return Outcome(fitted(), not is_vague)
        return Outcome(found)


def _free_directions(rungs: list[list[_Mode]], which: int) -> float:
    return (rungs[-2][which].log_determinant - rungs[-1][which].log_determinant) / math.log(100)


def _own_cost(distribution: Any, y: float) -> float:
    """That of an observation given the states, or infinity for a user's distribution."""
    return math.inf if isinstance(distribution, tuple) else -float(distribution.logpdf(y))
