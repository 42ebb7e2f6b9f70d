"""Descend, measure the curvature, look along what is flat, and finish with Newton steps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from relaplace.optimise.curvature import Curvature, Flat, measure
from relaplace.optimise.descent import descend, rough_hessian, runs_away
from relaplace.optimise.problem import TIGHT, Point, Problem, typical
from relaplace.optimise.scan import walk
from relaplace.support.types import Floats

CONVERGED = 1e-3  # standard errors from the minimum
# How near the minimum the curvature is measured. A standard error is out by about this share.
_GOAL, _COSTLY_GOAL = 1e-5, 5e-4
_ROUNDS = 30
_GAIN = 1e-6  # a fall in the objective that is worth another round


class Optimum(NamedTuple):
    point: Point  # where the objective was last evaluated
    curvature: Curvature
    decrement: float  # standard errors from the minimum, along the sound directions
    iterations: int
    falling: bool  # the search ended while the objective was still going down
    runaway: bool = False  # and had gone further than any scale explains

    @property
    def settled(self) -> bool:
        return not self.falling and self.decrement < CONVERGED + 30 * self.point.noise

    @property
    def in_doubt(self) -> bool:
        """Whether it stopped short, or on a plateau."""
        return not self.settled or any(not flat.rough for flat in self.curvature.flats)


def minimise(given: Problem, start: Point, hessian: Floats | None = None) -> Optimum:
    """`start` is finite, tightly evaluated and accepted. `hessian` is a guess at the last one."""
    problem, point, iterations, fruitless = given.unfenced(), start, 0, 0
    goal = _COSTLY_GOAL if problem.costly else _GOAL
    for remaining in reversed(range(_ROUNDS)):
        before = point.value
        if hessian is None:
            hessian = rough_hessian(problem, point)
        descent = descend(problem, point, hessian, 40 + 3 * len(point.x), goal)
        iterations += descent.iterations
        point = descent.point
        if runs_away(start, point, descent.hessian):
            nothing = np.empty((len(point.x), 0))
            unknown = Curvature(nothing, nothing, problem.pressed(point))
            problem.settle(point.x)
            return Optimum(point, unknown, math.inf, iterations, falling=True, runaway=True)
        if point.tolerance > TIGHT and (settled := problem.settle(point.x)).finite:
            point = settled
        fruitless += before - point.value < _GAIN
        last = not remaining or fruitless > 2
        unfinished = descent.stalled or descent.iterations == 40 + 3 * len(point.x)
        if unfinished and before - point.value > 1e-3 and not last:
            hessian = rough_hessian(problem, point, descent.hessian)
            continue
        curvature = measure(problem, point, descent.hessian)
        fenced = bool((curvature.held & ~given.pressed(point)).any())
        scans = [_scan(given, point, flat) for flat in curvature.flats]
        scans += _scan_held(given, point, curvature)
        curvature = curvature._replace(flats=tuple(flat for flat, _ in scans))
        lowest = min((found for _, found in scans), key=lambda found: found.value, default=point)
        falling = lowest.value < point.value - point.gain - 5e-5 * fenced
        hasty = bool(curvature.flats) and goal > _GOAL
        far = curvature.decrement(point) > max(2 * goal, 1e-4, 20 * point.noise)
        if last or not (falling or hasty or far):
            break
        goal = _GOAL if hasty else goal
        if falling and (settled := given.settle(lowest.x)).finite:
            problem, point = given.unfenced(), settled
            hessian = rough_hessian(problem, point, descent.hessian)
        else:
            hessian = _rebuilt(curvature, descent.hessian)
    point = _finish(problem, point, curvature)
    falling |= not remaining and before - point.value > 1e-3
    return Optimum(point, curvature, curvature.decrement(point), iterations, falling)


def _rebuilt(curvature: Curvature, guess: Floats) -> Floats:
    """The measured Hessian along the sound directions, and the guess across the rest."""
    rest = np.eye(len(guess)) - curvature.spread @ curvature.slopes.T
    return curvature.slopes @ curvature.slopes.T + rest.T @ guess @ rest


def _finish(problem: Problem, point: Point, curvature: Curvature) -> Point:
    se = np.linalg.norm(curvature.spread, axis=1)
    for _ in range(3):
        decrement = curvature.decrement(point)
        x = point.x + curvature.newton_step(point)
        for bound in (problem.lower, problem.upper):  # a minimum on one is reached only to rounding
            x = np.where(np.abs(x - bound) < 1e-9 * se, bound, x)
        trial = problem.at(x)
        is_lower = trial.value < point.value + point.gain
        if not (is_lower and curvature.decrement(trial) <= decrement + 1e-8):
            settled = problem.settle(point.x)
            return settled if settled.finite else point
        problem.objective.accept()
        point = trial
        if curvature.decrement(point) < 1e-7:
            break
    return point


def _scan_held(given: Problem, point: Point, curvature: Curvature) -> Iterator[tuple[Flat, Point]]:
    """The parameters that were fenced in, or that may lie on a plateau beside their bound."""
    sizes, fenced = np.minimum(typical(point.x), given.upper - given.lower), ~given.pressed(point)
    light = fenced | (np.abs(point.gradient) * sizes < 0.01)
    for k in np.flatnonzero(curvature.held & light & (sizes > 0)):
        move = sizes * (np.arange(len(sizes)) == k)
        alone = _scan(given, point, Flat(move, move != 0, 100 * move))
        # The others may have to follow it, as an sd grows while an autocorrelation nears one.
        follow = -sizes[k] * curvature.spread @ curvature.slopes[k]
        follow[np.abs(follow) <= np.linalg.norm(curvature.spread, axis=1) / 2] = 0.0
        if any(alone[0].open_ends) or not follow.any():
            yield alone
        else:
            both = move + follow
            yield _scan(given, point, Flat(both, both != 0, 100 * both))


def _scan(problem: Problem, point: Point, flat: Flat) -> tuple[Flat, Point]:
    """Walk both ways until the objective rises. A plateau or saddle may have lower ground."""
    against, along = (walk(problem, point, move) for move in (-flat.move, flat.move))
    lowest = min(against.lowest, along.lowest, key=lambda found: found.value)
    return flat._replace(shoulders=(against.shoulder, along.shoulder)), lowest
