"""Follow a profile from the estimate, in steps that adapt to its slope.

A fixed effect is held by its bounds. A reported φ(θ) is drawn to a target t by adding ½ w (φ − t)²:
whatever value the minimum gives φ, it lies on the profile, where the slope is w (t − φ).
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from relaplace.definition.parameters import Parameters
from relaplace.fitting import Solution
from relaplace.laplace import Joint, Marginal
from relaplace.optimise import Point, Problem
from relaplace.optimise.descent import descend, rough_hessian
from relaplace.optimise.problem import typical
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import Program
from relaplace.tape.runtime.replay import Replay

_STRIDE, _USUAL = 0.35, 1.959964  # in the root of the deviance
_GOAL = 2e-4  # standard errors from each minimum
_STOPS = 80


class End(enum.Enum):
    FAR_ENOUGH = "was followed to"
    BOUND = "meets the end of its range at"
    LEVEL = "has levelled off by"
    FAILURE = "cannot be followed beyond"


class Path(NamedTuple):
    joint: Joint
    reports: Program
    parameters: Parameters
    solution: Solution
    place: int  # of the quantity, among the solution's values
    reach: float  # in the root of the deviance


class Stop(NamedTuple):
    value: float
    nll: float
    slope: float
    theta: Floats
    u: Floats | None


class Side(NamedTuple):
    stops: list[Stop]  # from the estimate outwards
    end: End
    limit: float  # of an interval that is open on this side


class _Held:
    """The marginal, with the quantity held near `target`."""

    def __init__(self, path: Path) -> None:
        self.path, self.marginal, self._replay = path, Marginal(path.joint), Replay(path.reports)
        self.accept, self.noise = self.marginal.accept, 0.0
        self._report = path.place - path.parameters.size  # negative for a fixed effect
        self._target = self._weight = 0.0
        self._fitted = (
            path.solution.hessian
            if np.isfinite(path.solution.errors[: path.parameters.n_fixed]).all()
            else None
        )
        self._hessian = self._fitted  # of the marginal alone, at the last stop

    def quantity(self, theta: Floats) -> tuple[float, Floats]:
        if self._report < 0:
            return theta[self.path.place], 1.0 * (np.arange(len(theta)) == self.path.place)
        self._replay.set_fixed(theta)
        outputs = self._replay.outputs()
        self._replay.pull(outputs=1.0 * (np.arange(len(outputs)) == self._report))
        return outputs[self._report], self._replay.pull_fixed()

    def evaluate(self, theta: Floats, tolerance: float, /) -> tuple[float, Floats]:
        value, gradient = self.marginal.evaluate(theta, tolerance)
        self.noise = self.marginal.noise
        if self._weight:
            quantity, slope = self.quantity(theta)
            pull = self._weight * (quantity - self._target)
            value, gradient = value + 0.5 * pull**2 / self._weight, gradient + pull * slope
        return (value, gradient) if np.isfinite(value + gradient).all() else (math.inf, gradient)

    def twin(self) -> None:
        """One thread is enough."""

    def approach(self, theta: Floats, step: float, drift: Floats) -> tuple[Floats, float]:
        """Change the quantity by `step`, or by as much as its range allows. No objective is needed.

        `drift` is how θ is expected to move with it. Gives θ, and the change that was made.
        """
        parameters, (value, slope) = self.path.parameters, self.quantity(theta)
        best, gained, sizes = theta, 0.0, typical(theta)
        for direction in (drift, slope * sizes**2):
            move = np.nan_to_num(step * direction / (slope @ direction))
            move /= max(np.abs(move / sizes).max(), 1.0)
            origin, low, high, length = best, 0.0, math.inf, 1.0
            for _ in range(100 if move.any() else 0):
                if gained > 1 - 1e-3:
                    break
                trial = np.clip(origin + length * move, parameters.lower, parameters.upper)
                if gained < (share := (self.quantity(trial)[0] - value) / step) < 1 + 1e-3:
                    best, gained, low = trial, share, length
                else:
                    high = length
                length = 2 * length if high == math.inf else (low + high) / 2
        return best, gained * step

    def stop_at(self, last: Stop, step: float, drift: Floats, scale: float = 0.0) -> Stop | None:
        parameters, place = self.path.parameters, self.path.place
        lower, upper = parameters.lower.copy(), parameters.upper.copy()
        if self._report < 0:
            lower[place] = upper[place] = np.clip(last.value + step, lower[place], upper[place])
            guesses = last.theta + step * drift, last.theta
        else:
            self._weight, self._target = 300 / max(abs(step), scale / 10) ** 2, last.value + step
            guesses = self.approach(last.theta, step, drift)[0], last.theta
        problem = Problem(self, lower, upper)
        self.marginal.anchor = last.u
        for guess in guesses:
            if (point := problem.at(guess, 1e-3)).finite:
                self.accept()
                break
        else:
            return None
        if (found := self._minimise(problem, point)) is None or found.noise > 1e-4:
            return None
        value, slope = self.quantity(found.x)
        pull = self._weight * (value - self._target)
        nll = found.value - 0.5 * pull * (value - self._target)
        return Stop(
            value,
            nll,
            -pull if self._weight else float(found.gradient @ slope),
            found.x,
            self.marginal.anchor,
        )

    def room(self, last: Stop, step: float, drift: Floats) -> float:
        """As much of a step as the quantity's range allows."""
        if self._report >= 0:
            return self.approach(last.theta, step, drift)[1]
        parameters, place = self.path.parameters, self.path.place
        lower, upper = parameters.lower[place], parameters.upper[place]
        return float(np.clip(step, lower - last.value, upper - last.value))

    def _spring(self, theta: Floats) -> Floats:
        slope = self.quantity(theta)[1]
        return self._weight * np.outer(slope, slope)

    def _minimise(self, problem: Problem, point: Point) -> Point | None:
        hessian = None if self._hessian is None else self._hessian + self._spring(point.x)
        for _ in range(6):
            if hessian is None or not _is_convex(hessian):
                hessian = rough_hessian(problem, point)
            limit = 30 + 2 * len(point.x)
            descent = descend(problem, point, hessian, limit, _GOAL)
            gain, point, hessian = point.value - descent.point.value, descent.point, None
            if not (descent.stalled or descent.iterations == limit) or gain < 1e-6:
                self._hessian = descent.hessian - self._spring(point.x)
                return point
        return None


def _is_convex(hessian: Floats) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(hessian)).all())
    except np.linalg.LinAlgError:
        return False


@np.errstate(all="ignore")
def follow_side(path: Path, sign: float) -> Side:
    solution, n, held = path.solution, path.parameters.n_fixed, _Held(path)
    theta, u = np.split(solution.values[: path.parameters.size], [n])
    (value, slope), se = held.quantity(theta), solution.errors[path.place]
    stops = [Stop(value, solution.nll, 0.0 if se > 0 else math.nan, theta, u)]
    drift = solution.spread @ (slope @ solution.spread) / se**2 if se > 0 else np.zeros(n)
    first = step = sign * (_STRIDE * se if se > 0 else 0.05 * max(abs(value), 0.1))
    lowest, refusals = solution.nll, 0
    while len(stops) < _STOPS and refusals < 30:
        last = stops[-1]
        if abs(room := held.room(last, step, drift)) <= 1e-7 * abs(first):
            return Side(stops, End.BOUND, last.value + room)
        if abs(room) < 0.99 * abs(step):
            # The end of a report's range may be a limit, which θ reaches only at infinity.
            step = room if path.place < n else 0.8 * room
        stop = held.stop_at(last, step, drift)
        if stop and not (stop.value - last.value) / step > 0.1:
            stop = None
        before, after = _root(last, lowest), _root(stop, lowest) if stop else math.inf
        if stop is None or (abs(after - before) > 2 * _STRIDE and refusals < 20):
            step *= max(_STRIDE / abs(after - before), 0.25)
            refusals += 1
            if stop is None and len(stops) > 1 and _has_levelled(stops):
                break
            continue
        stops.append(stop)
        lowest, drift = min(lowest, stop.nll), (stop.theta - last.theta) / (stop.value - last.value)
        if before < _USUAL < after:
            _close_in(held, stops, lowest + _USUAL**2 / 2)
        if after > path.reach:
            return Side(stops, End.FAR_ENOUGH, math.nan)
        if abs(step) > 1e3 * abs(first) and _has_levelled(stops):
            break
        step *= min(_STRIDE / (abs(after - before) + 1e-300), 2.5)
    if not _has_levelled(stops):
        return Side(stops, End.FAILURE, math.nan)
    room = held.room(stops[-1], far := 1e6 * (abs(step / first) + 1) * first, drift)
    return Side(stops, End.LEVEL, stops[-1].value + room if room / far < 0.99 else sign * math.inf)


def _close_in(held: _Held, stops: list[Stop], height: float) -> None:
    """Add stops between the last two until one is at the end of the usual interval."""
    inner, outer = stops[-2:]
    width = abs(outer.value - inner.value)
    for _ in range(12):
        near, gap = min(inner, outer, key=lambda x: abs(x.nll - height)), outer.value - inner.value
        if abs(near.nll - height) < 2e-3:
            return
        share = (near.value + (height - near.nll) / near.slope - inner.value) / gap
        step = gap * (share if 0 < share < 1 else 0.5)
        stop = held.stop_at(inner, step, (outer.theta - inner.theta) / gap, width)
        if stop is None or not 0 < (stop.value - inner.value) / gap < 1:
            return
        stops.insert(1 + [each is inner for each in stops].index(True), stop)
        inner, outer = (stop, outer) if stop.nll < height else (inner, stop)


def _root(stop: Stop, lowest: float) -> float:
    return math.copysign(math.sqrt(2 * abs(stop.nll - lowest)), stop.nll - lowest)


def _has_levelled(stops: list[Stop]) -> bool:
    """Whether going as far again, at the last slope, would change next to nothing."""
    if len(stops) < 2:
        return math.isnan(stops[0].slope)
    slope = (stops[-1].nll - stops[-2].nll) / (stops[-1].value - stops[-2].value)
    return abs(slope * (stops[-1].value - stops[0].value)) < 0.01
