"""Follow a profile from the estimate, in steps that adapt to its slope.

A fixed effect is held by its bounds. A reported φ(θ) is drawn to a target t by adding ½ w (φ − t)²:
whatever value the minimum gives φ, it lies on the profile, where the slope is w (t − φ).
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from relaplace.fitting import Solution
from relaplace.laplace import Joint, Marginal
from relaplace.optimise import Point, Problem
from relaplace.optimise.descent import descend, rough_hessian
from relaplace.parameters import Floats, Parameters
from relaplace.tape.program import Program
from relaplace.tape.replay import Replay

_STRIDE, _USUAL = 0.35, 1.96  # in the root of the deviance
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

    def stop_at(self, last: Stop, step: float, drift: Floats) -> Stop | None:
        """`drift` is how θ is expected to move with the quantity."""
        parameters, place = self.path.parameters, self.path.place
        lower, upper = parameters.lower.copy(), parameters.upper.copy()
        if self._report < 0:
            lower[place] = upper[place] = np.clip(last.value + step, lower[place], upper[place])
        else:
            self._weight = 10 / step**2
            self._target = last.value + step + np.nan_to_num(last.slope) / self._weight
        problem = Problem(self, lower, upper)
        self.marginal.anchor = last.u
        for guess in (last.theta + step * drift, last.theta):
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
def walk(path: Path, sign: float) -> Side:
    solution, n, held = path.solution, path.parameters.n_fixed, _Held(path)
    theta, u = np.split(solution.values[: path.parameters.size], [n])
    (value, slope), se = held.quantity(theta), solution.errors[path.place]
    stops = [Stop(value, solution.nll, 0.0 if se > 0 else math.nan, theta, u)]
    drift = solution.spread @ (slope @ solution.spread) / se**2 if se > 0 else np.zeros(n)
    first = step = sign * (_STRIDE * se if se > 0 else 0.05 * max(abs(value), 0.1))
    lowest, refusals = solution.nll, 0
    while len(stops) < _STOPS and refusals < 25:
        last = stops[-1]
        stop = held.stop_at(last, step, drift)
        if stop and not (stop.value - last.value) / step > 1e-3:
            return Side(stops, End.BOUND)
        stride = abs(_root(stop, lowest) - _root(last, lowest)) if stop else math.inf
        if stop is None or (stride > 2 * _STRIDE and refusals < 10):
            step, refusals = step * max(_STRIDE / stride, 0.25), refusals + 1
            if stop is None and _has_levelled(stops):
                break
            continue
        stops.append(stop)
        lowest, drift = min(lowest, stop.nll), (stop.theta - last.theta) / (stop.value - last.value)
        if _root(stop, lowest) > path.reach:
            return Side(stops, End.FAR_ENOUGH)
        if abs(step) > 1e3 * abs(first) and _has_levelled(stops):
            break
        # A stop near the end of the usual interval makes that the most exact.
        ahead = _USUAL - _root(stop, lowest)
        step *= min((ahead if 0.05 < ahead < 1.4 * _STRIDE else _STRIDE) / (stride + 1e-300), 2.5)
    return Side(stops, End.LEVEL if _has_levelled(stops) else End.FAILURE)


def _root(stop: Stop, lowest: float) -> float:
    return math.copysign(math.sqrt(2 * abs(stop.nll - lowest)), stop.nll - lowest)


def _has_levelled(stops: list[Stop]) -> bool:
    """Whether going as far again, at the last slope, would change next to nothing."""
    if len(stops) < 2:
        return math.isnan(stops[0].slope)
    slope = (stops[-1].nll - stops[-2].nll) / (stops[-1].value - stops[-2].value)
    return abs(slope * (stops[-1].value - stops[0].value)) < 0.01
