"""Find the lowest minimum of the marginal, and not merely a place where its gradient vanishes.

On a log scale the gradient vanishes as an sd goes to zero, whether or not zero is best, and a
correlation beside it stops mattering. A descent may slide on to that plateau early, and never come
back. So a search that ends on one steps back from it and looks again, behind a barrier that keeps
it off. A search that ends well does neither.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from relaplace.laplace import Marginal
from relaplace.optimise import Optimum, Point, Problem, minimise
from relaplace.optimise.descent import descend, rough_hessian, runs_away
from relaplace.support.types import Bools, Floats
from relaplace.tape.runtime.design import Design

_ROUNDS = 4
_ROUGH = 1e-2  # standard errors from a minimum, at which two can be told apart
_WEAK = 0.15  # the standard error from which an autocorrelation may have a rival
_SIDES = 0.7, -0.7, 2.0, -2.0, 4.0, -4.0  # on a scale like that of arctanh
_PROMISING = 2.0  # how far above the best a start may be, with all but one parameter fitted
_FAR = 100.0  # an objective, for each term of the tape, that no start on the right scale has
_FEW = 12  # parameters, up to which a Hessian is cheap enough to measure at every stage
_TILTED = 20.0  # how far a tilt pushes


@dataclass(frozen=True)
class _Barrier:
    """The marginal, raised wherever a variance nears zero or a correlation nears ±1.

    log det H grows without limit there, whatever the parameters are, so a little more of it is
    added. An sd that only multiplies its random effects escapes that, and is pushed by the `tilt`.
    """

    marginal: Marginal
    tilt: Floats
    origin: Floats
    strength: float

    @property
    def noise(self) -> float:
        return self.marginal.noise

    def evaluate(self, theta: Floats, tolerance: float, /) -> tuple[float, Floats]:
        extra = self.strength / max(len(self.marginal.joint.start), 5)
        value, gradient = self.marginal.evaluate(theta, tolerance, extra)
        gone, tilt = np.tanh((theta - self.origin) / _TILTED), self.strength * self.tilt
        return value - _TILTED * float(tilt @ gone), gradient - tilt * (1 - gone**2)

    def accept(self) -> None:
        self.marginal.accept()

    def twin(self) -> None:
        """One thread is enough."""


class _Place(NamedTuple):
    """Where a descent ended, or is to begin."""

    x: Floats
    mode: Floats | None = None
    height: float = math.inf  # the objective, at the worst that rounding allows
    hessian: Floats | None = None


@dataclass
class Search:
    problem: Problem
    marginal: Marginal
    home: Floats  # the model's own start, which tells what values are ordinary
    autocorrelations: Bools

    def begin(self, first: Point) -> Point:
        """The start, or the same with its scales moved together if they are plainly far too small.

        That shows in an objective that falls by one factor at each step in them. A descent would
        take one step for each such factor, and could slide anywhere meanwhile.
        """
        if first.value < _FAR * self.marginal.joint.program.terms:
            return first
        mode = self.marginal.anchor
        one, two = (self.problem.at(first.x + k * self._scales, 1e-3).value for k in (0.5, 1))
        if 0 < one < 0.8 * first.value and abs(two * first.value / one**2 - 1) < 0.02:
            moved = self.problem.settle(self._rescaled(first.x))
            if moved.value < two:
                return moved
        self.marginal.anchor = mode
        return self.problem.settle(first.x)

    def improve(self, best: Optimum) -> Optimum:
        """`marginal` is at the optimum that is given, and is left at the one returned."""
        for attempt in range(_ROUNDS):
            if not (best.in_doubt or (not attempt and self._is_weak(best))):
                break
            mode, found = self.marginal.anchor, self._better(best, thorough=not attempt)
            if found is None:
                self.marginal.anchor = mode
                self.problem.settle(best.point.x)
                break
            best, before = found, best.point.value
            if best.settled and abs(before - best.point.value) < 1e-3:
                break
        return best

    def take_over(
        self, other: "Search", rough: Optimum, start: Floats, *, thorough: bool
    ) -> Optimum | None:
        """Go on from the end of a search on a rougher integral, or from a `start` that is lower.

        Other places are looked at if this is to be `thorough`, or if a doubt is new.
        """
        slopes = rough.curvature.slopes
        hessian = slopes @ slopes.T if slopes.shape[1] == len(start) else None
        places = [_Place(rough.point.x, other.marginal.anchor, hessian=hessian)] * rough.settled
        if thorough or not places:
            places.append(_Place(start, self.marginal.anchor))
            places.sort(key=self._height)
        if found := self._finish(places[0]):
            is_new = found.in_doubt and not rough.in_doubt
            return self.improve(found) if thorough or is_new else found
        return None

    def _height(self, place: _Place) -> float:
        self.marginal.anchor = place.mode
        return self.marginal.value(place.x, 1e-3)

    def _is_weak(self, best: Optimum) -> bool:
        """A weak series is nearly as well explained by noise, and so may have rival minima."""
        se = np.linalg.norm(best.curvature.spread[self.autocorrelations], axis=1)
        return bool((se > _WEAK).any())

    def _better(self, best: Optimum, *, thorough: bool) -> Optimum | None:
        point, places = best.point, [x for x in self._restarts(best, thorough) if x]
        height = math.inf if best.runaway else point.value + 10 * point.noise
        height += -1e-5 if best.settled else 1e-3
        lowest = min(places, key=lambda place: place.height, default=None)
        if lowest and lowest.height < height:
            return self._finish(lowest)
        # Another place that is nearly as low may be lower yet. Or both may be on one ridge, which
        # ends at a variance of zero that is no better than the rest of it.
        for place in places[:1]:
            if place.height < point.value + 0.1 and self._has_left(best, place):
                found = self._finish(place)
                if found and found.settled and found.point.value < point.value + 1e-8:
                    return found
        return None

    def _has_left(self, best: Optimum, place: _Place) -> bool:
        """Whether the parameters that were at their limits matter at another place."""
        limits = np.any([flat.way_back for flat in best.curvature.flats], axis=0)
        self.marginal.anchor = place.mode
        return self.problem.at(np.where(limits, best.point.x, place.x)).value > place.height + 0.01

    def _restarts(self, best: Optimum, thorough: bool) -> Iterator[_Place | None]:
        flats, centre = best.curvature.flats, None
        inert, tilt, x = self.autocorrelations.copy(), np.zeros(len(self.home)), best.point.x
        for flat in flats:
            inert |= flat.members & all(flat.open_ends)
            x = x + flat.way_back
            tilt = np.where(flat.way_back, np.sign(flat.way_back), tilt)
        # A correlation is not pushed, since log det H sees to it.
        tilt *= self._scales & ~inert
        passed = (x - self.home) * (best.point.x - self.home) < 0
        if not best.runaway:
            point = np.where(inert | (passed & ~self._scales), self.home, x)
            back = _Place(point, self.marginal.anchor)
            yield self._release(centre := self._descend(back, tilt), tilt)
        simple = all(flat.members.sum() == 1 and any(flat.open_ends) for flat in flats)
        if thorough and not (simple and best.settled and centre and best.point.noise < 1e-5):
            tilt = self._scales.astype(float)
            yield self._release(afresh := self._descend(self._to_scale(), tilt), tilt)
            centre = afresh or centre
        if centre is None or not thorough:
            return
        # Where the model names no autocorrelation, a lone parameter that was silenced may be one.
        for k in np.flatnonzero(self.autocorrelations if inert.sum() > 1 else inert).tolist():
            for side in _SIDES:
                held = np.arange(len(x)) == k
                moved = np.where(held, self._aside(k, side), centre.x)
                place = self._descend(centre._replace(x=moved), held=held)
                if place and place.height < best.point.value + _PROMISING:
                    yield self._descend(place)

    def _aside(self, k: int, side: float) -> float:
        home, bound = self.home[k], (self.problem.lower, self.problem.upper)[side > 0][k]
        return float(home + (side if math.isinf(bound) else (bound - home) * np.tanh(abs(side))))

    @functools.cached_property
    def _design(self) -> Design:
        return Design(self.marginal.joint.program)

    @property
    def _scales(self) -> Bools:
        """The parameters that are logs, as those of sds are."""
        return self._design.exponents[: len(self.home)]

    def _to_scale(self) -> _Place:
        """The start, with the scales moved together to fit the data, and then the coefficients."""
        coefficients = self._design.summands[: len(self.home)] & ~self._scales
        place = _Place(self._rescaled(self.home))
        place = self._descend(place, held=~coefficients) or place
        return _Place(self._rescaled(place.x))

    def _rescaled(self, x: Floats) -> Floats:
        self.marginal.anchor, shift = None, 0.0
        for step in 2.0 ** np.arange(5, -3, -1) if self._scales.any() else ():
            trial = self.problem.at(x + shift * self._scales, 1e-3)
            shift -= step * np.sign(trial.gradient @ self._scales if trial.finite else shift)
        return x + shift * self._scales

    def _release(self, place: _Place | None, tilt: Floats) -> _Place | None:
        """Lower the barrier by stages, so that the rest keeps up with what it held back."""
        return self._descend(self._descend(place, tilt, 0.05) or place)

    def _descend(
        self,
        place: _Place | None,
        tilt: Floats | None = None,
        strength: float = 1.0,
        *,
        held: Bools | bool = False,
    ) -> _Place | None:
        """Roughly, and behind a barrier if there is a `tilt`. None if it fails or runs away."""
        if place is None:
            return None
        x = np.clip(place.x, self.problem.lower, self.problem.upper)
        problem = replace(
            self.problem,
            objective=self.marginal if tilt is None else _Barrier(self.marginal, tilt, x, strength),
            lower=np.where(held, x, self.problem.lower),
            upper=np.where(held, x, self.problem.upper),
        )
        self.marginal.anchor, hessian, limit = place.mode, place.hessian, 30 + 2 * len(x)
        if not (point := (start := problem.settle(x))).finite:
            return None
        for attempt in range(10):
            if attempt or hessian is None or len(x) <= _FEW:
                hessian = rough_hessian(problem, point, hessian)
            descent = descend(problem, point, hessian, limit, _ROUGH)
            gain, point, hessian = point.value - descent.point.value, descent.point, descent.hessian
            if runs_away(start, point, hessian):
                return None
            if gain < 1e-3 or not (descent.stalled or descent.iterations == limit):
                break
        known = place.hessian if np.any(held) else hessian
        return _Place(point.x, self.marginal.anchor, point.value + 10 * point.noise, known)

    def _finish(self, place: _Place) -> Optimum | None:
        self.marginal.anchor = place.mode
        point = self.problem.settle(place.x)
        return minimise(self.problem, point, place.hessian) if point.finite else None
