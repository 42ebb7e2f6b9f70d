"""Quasi-Newton descent within bounds, from a Hessian measured where it begins."""

import math
from typing import Any, NamedTuple

import numpy as np

from relaplace.optimise.problem import NOISIEST, TIGHT, Point, Problem, above_noise, typical
from relaplace.optimise.quadratic import box_step, convex, is_definite
from relaplace.support.types import Floats

_QUIET = 1e-9  # rounding noise in the objective that can be ignored
_NEGLIGIBLE = 2e-5  # a fall in it that is not worth any more
_STALE = 3.0  # standard errors, over which a step leaves the curvature behind
_NEAR = 30.0  # standard errors, within which an earlier fit's curvature is of use


class Descent(NamedTuple):
    point: Point
    hessian: Floats  # positive definite
    iterations: int
    stalled: bool  # no step was found that lowers the objective


def _rough_step(problem: Problem, point: Point, lengths: Any = None) -> Floats:
    """One for each parameter, towards its further bound."""
    up, down, size = problem.upper - point.x, problem.lower - point.x, np.abs(point.x)
    if lengths is None:
        lengths = np.minimum(
            1e-5 * typical(point.x), 1e-2 / np.maximum(abs(point.gradient), 1e-300)
        )
    room = np.where(up >= -down, up, down)
    return np.copysign(np.minimum(np.maximum(lengths, 1e-12 * size), abs(room) / 2), room)


def _is_fair(reached: Any) -> Any:
    return (reached > 1e-8) & (reached < 0.1)


def _rough_column(problem: Problem, point: Point, k: int) -> tuple[Floats, float]:
    """A forward difference, retaken if the scale was misjudged, and its step in standard errors."""
    column, reached, step = np.zeros(len(point.x)), math.inf, _rough_step(problem, point)[k]
    for _ in range(5 if step else 0):
        change = problem.change(point, step * (np.arange(len(column)) == k))
        if change is None or not np.isfinite(change).all():
            length = abs(step) / 1000
        else:
            column, reached = change / step, math.sqrt(abs(change[k] * step))
            if _is_fair(reached) or not change.any():
                break
            length = abs(step) * min(max(1e-4 / (reached or 1e-300), 1e-4), 1e3)
        step = _rough_step(problem, point, length)[k]
    return column, reached


def _remeasured(problem: Problem, point: Point, guess: Floats) -> Floats:
    """Along each direction of the guess. Where no difference can be taken, the guess is kept."""
    scale = np.sqrt(np.diag(guess))
    values, vectors = np.linalg.eigh(np.nan_to_num(guess / np.outer(scale, scale)))
    roots = np.sqrt(np.maximum(values, 1e-13))
    spread, slopes = vectors / roots / scale[:, None], vectors * roots * scale[:, None]
    whitened = np.eye(len(scale))
    for k, direction in enumerate(spread.T):
        length = min(above_noise(1e-4, point), 0.1 / np.abs(direction / typical(point.x)).max())
        for signed in (length, -length):
            change = problem.change(point, signed * direction)
            if change is not None and np.isfinite(change).all():
                whitened[:, k] = change @ spread / signed
                break
    return slopes @ convex((whitened + whitened.T) / 2, np.ones(len(scale)), 1e-3) @ slopes.T


def rough_hessian(problem: Problem, point: Point, guess: Floats | None = None) -> Floats:
    """By short differences. Where rounding would swamp those, a `guess` sets longer ones."""
    if guess is not None and point.noise > 10 * _QUIET:
        return _remeasured(problem, point, guess)
    return _completed(problem, point, problem.known(point))


def _completed(problem: Problem, point: Point, known: Floats) -> Floats:
    """With its rows of NaN measured, and made convex."""
    places, sizes = np.flatnonzero(np.isnan(np.diag(known))), typical(point.x)
    columns, reached, steps = known.copy(), np.zeros(len(known)), _rough_step(problem, point)
    if len(tried := places[steps[places] != 0]):
        columns[:, tried] = problem.changes(point, np.diag(steps)[tried]).T / steps[tried]
        reached[tried] = np.sqrt(abs(columns[tried, tried])) * abs(steps[tried])
    left = places[~(_is_fair(reached) & np.isfinite(columns).all(axis=0))[places]]
    found = problem.each(lambda own, k: _rough_column(own, point, left[k]), len(left))
    for k, (column, length) in zip(left, found, strict=True):
        columns[:, k], reached[k] = column, length
    # Of an entry's two estimates, trust the one from the step nearer to a good length.
    misfit = np.full(len(known), np.inf)
    misfit[places] = np.abs(np.log(reached[places].clip(1e-300, 1e300) / 1e-4))
    hessian = np.where(misfit[None, :] <= misfit[:, None], columns, columns.T).clip(-1e150, 1e150)
    least = np.maximum(np.abs(point.gradient) / sizes, 1e-8 / sizes**2)
    return convex((hessian + hessian.T) / 2, least, 1e-6)


def first_hessian(problem: Problem, point: Point, earlier: Floats | None) -> Floats:
    """That of an earlier fit, if it puts the minimum near. Rows that are NaN are measured."""
    if earlier is None or (new := np.isnan(np.diag(earlier))).all():
        return rough_hessian(problem, point)
    hessian = _completed(problem, point, earlier) if new.any() else earlier
    step = box_step(hessian, point.gradient, problem.lower - point.x, problem.upper - point.x)
    return hessian if abs(step @ point.gradient) < _NEAR**2 else rough_hessian(problem, point)


def _refreshed(problem: Problem, point: Point, hessian: Floats) -> Floats:
    """With the known block in place of its own, and the same curvature where that block follows."""
    known = problem.known(point)
    own = ~np.isnan(np.diag(known))
    new, old = (each[np.ix_(own, own)] for each in (known, hessian))
    if not own.any() or not is_definite(new) or not is_definite(old):
        return hessian
    scale = np.sqrt(np.diag(old))[:, None]
    follow = np.linalg.solve(old / scale / scale.T, hessian[own] / scale) / scale
    return hessian + follow.T @ (new - old) @ follow


def runs_away(start: Point, point: Point, hessian: Floats) -> bool:
    """Whether the objective, a parameter or the curvature has gone on towards overflow."""
    if point is start or not len(point.x):
        return False
    far = False
    if np.abs(point.x).max() > 1e30:
        steep = np.abs(point.gradient * point.x) > 0.1
        far = bool((steep & (np.abs(point.x) > 1e30 * typical(start.x))).any())
    sharp = point.value < min(start.value, 0.0) - 100 and hessian.max() > 1e100
    return bool(point.value < -1e30 * (1 + abs(start.value)) or far or sharp)


def descend(problem: Problem, point: Point, hessian: Floats, limit: int, goal: float) -> Descent:
    """BFGS steps, each kept within a box that grows for as long as it binds.

    Each point is evaluated only as exactly as its distance from the minimum calls for.
    """
    first, radius, noise = point, typical(point.x), 0.0
    insisted = np.zeros(len(point.x), np.bool_)
    for iteration in range(limit):
        if runs_away(first, point, hessian):
            return Descent(point, hessian, iteration, True)
        low, high = problem.lower - point.x, problem.upper - point.x
        step = box_step(hessian, point.gradient, low, high)
        decrement = math.sqrt(abs(step @ point.gradient))
        if point.tolerance > 0.3 * decrement and point.tolerance > TIGHT:
            if not (settled := problem.settle(point.x)).finite:
                return Descent(point, hessian, iteration, True)
            point = settled
            continue
        if point.noise > max(_QUIET, 1.2 * noise) and _fence(problem, point, step):
            continue
        noise = point.noise
        if not decrement > max(goal, 10 * noise):
            return Descent(point, hessian, iteration, False)
        # A model is often degenerate on a bound, so a step reaches one only at the second asking.
        arrives = ((step <= low) | (step >= high)) & (step != 0)
        share, insisted = np.where(arrives & ~insisted, 0.9, 1.0), arrives
        if (share < 1).any() or (np.abs(step) > radius).any():
            low, high = np.maximum(share * low, -radius), np.minimum(share * high, radius)
            step = box_step(hessian, point.gradient, low, high)
        tolerance = 5e-3 * decrement if decrement > 20 * goal else TIGHT
        found, length = _search(problem, point, step, tolerance)
        if found is None:
            return Descent(point, hessian, iteration, True)
        problem.objective.accept()
        if length == 1.0:
            radius = np.where(np.abs(step) >= 0.99 * radius, 4 * radius, radius)
        else:
            radius = np.maximum(radius * max(length, 0.25), np.abs(length * step))
        hessian = _update(hessian, found.x - point.x, found.gradient - point.gradient)
        point = found
        if problem.block and decrement > _STALE:
            hessian = _refreshed(problem, point, hessian)
    return Descent(point, hessian, limit, False)


def _fence(problem: Problem, point: Point, step: Floats) -> bool:
    """Bound each parameter whose step would gain next to nothing, and add to the noise.

    That is the way to a variance of zero, which rounding swamps long before it is reached.
    """
    spent = np.abs(point.gradient * step) < max(_NEGLIGIBLE, 30 * point.noise)
    spent |= point.noise > max(NOISIEST / 2, 1e-4 * abs(float(point.gradient @ step)))
    reach = np.where(spent, np.abs(step) / (np.abs(point.x) + np.abs(step) + 1e-300), 0.0)
    fenced = False
    for k in np.argsort(-reach)[: min(np.count_nonzero(reach), 8)]:
        trial = problem.at(point.x + step * (np.arange(len(step)) == k), 1e-3)
        if not trial.finite or trial.noise > 1.2 * point.noise:
            (problem.lower if step[k] < 0 else problem.upper)[k], fenced = point.x[k], True
    return fenced


def _search(
    problem: Problem, point: Point, step: Floats, tolerance: float
) -> tuple[Point | None, float]:
    """Back off until the objective falls. Where rounding hides the fall, the slope shows it."""
    slope, length = float(point.gradient @ step), 1.0
    noise = _QUIET + 1e-12 * abs(point.value) + point.noise
    for _ in range(30):
        x = point.x + length * step
        if length == 1.0:  # x + (bound − x) may round to just inside the bound
            x = np.where(step == problem.lower - point.x, problem.lower, x)
            x = np.where(step == problem.upper - point.x, problem.upper, x)
        if (x == point.x).all():
            break
        trial = problem.at(x, tolerance)
        rise = trial.value - point.value
        allowed = min(max(10 * _QUIET, 30 * point.noise), max(NOISIEST, 1.2 * point.noise))
        if trial.noise > allowed and not (rise < -1e4 * trial.noise):
            length /= 2
            continue
        is_flatter = abs(trial.gradient @ step) < -0.9 * slope
        if rise <= 1e-4 * length * slope or (rise <= noise and is_flatter):
            return trial, length
        if -length * slope < 1e-3 * noise and trial.finite:
            break
        shrink = -0.5 * length * slope / (rise - length * slope) if trial.finite else 0.2
        length *= min(max(shrink, 0.1 if length > 1e-3 else 0.01), 0.5)
    return None, 0.0


def _update(hessian: Floats, move: Floats, change: Floats) -> Floats:
    """The BFGS formula, with Powell's damping where the objective curves the wrong way."""
    expected = hessian @ move
    modelled, seen = float(move @ expected), float(move @ change)
    if not 0 < modelled < math.inf:
        return hessian
    if seen < 0.1 * modelled:
        share = 0.9 * modelled / (modelled - seen)
        change, seen = share * change + (1 - share) * expected, 0.1 * modelled
    updated = (
        hessian + change[:, None] * (change / seen) - expected[:, None] * (expected / modelled)
    )
    return updated if abs(updated).max() < math.inf and updated.diagonal().min() > 0 else hessian
