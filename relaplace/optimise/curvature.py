"""The Hessian at a minimum, from differences of the exact gradient, and where it means nothing.

A curvature is believed only if it comes out the same over steps of different lengths. Along a
ridge, or on the way to a variance of zero, it does not, whatever the parameters' scales.
"""

import math
from typing import NamedTuple

import numpy as np

from relaplace.optimise.differences import differences, from_block, sides_of
from relaplace.optimise.problem import Point, Problem, above_noise, typical
from relaplace.support.types import Bools, Floats

_STEP = 1e-5  # in standard errors, for the first attempt
_PROBE = 3e-4
_CAREFUL_STEP = 1e-3
_RESOLVED = 1e-13  # the least eigenvalue of the scaled Hessian that is not rounding noise
_WELL_CONDITIONED = 1e-2


class Flat(NamedTuple):
    """A direction with no curvature that can be believed."""

    move: Floats  # of a typical length
    members: Bools
    probe: Floats  # a quantity that this move changes by its standard error is not determined
    rough: bool = False  # the gradient jumps here, as at a kink
    shoulders: tuple[float, float] = (0.0, 0.0)  # in moves: against it, and along it

    @property
    def open_ends(self) -> tuple[bool, bool]:
        """Whether the objective never rises, against the move and along it."""
        return self.shoulders[0] == math.inf, self.shoulders[1] == math.inf

    @property
    def way_back(self) -> Floats:
        """If it is open at one end only, the move to where it begins to matter. Otherwise none."""
        against, along = self.open_ends
        return self.move * (0 if against == along else self.shoulders[against] * (against - along))


class Curvature(NamedTuple):
    spread: Floats  # one standard error along each of the sound directions: covariance = D Dᵀ
    slopes: Floats  # H D
    held: Bools  # against a bound, or left out
    flats: tuple[Flat, ...] = ()

    def decrement(self, point: Point) -> float:
        return float(np.linalg.norm(point.gradient @ self.spread))

    def newton_step(self, point: Point) -> Floats:
        return -self.spread @ (point.gradient @ self.spread)


def measure(problem: Problem, point: Point, guess: Floats) -> Curvature:
    """`guess` is positive definite, and only sets the lengths of the steps."""
    held = problem.pressed(point)
    spread = np.zeros((len(held), np.count_nonzero(~held)))
    if not spread.size:
        return Curvature(spread, spread, held)
    scale = 1 / np.sqrt(np.diag(guess))
    values, vectors = np.linalg.eigh(np.nan_to_num(guess * np.outer(scale, scale))[~held][:, ~held])
    spread[~held] = scale[~held, None] * vectors / np.sqrt(np.maximum(values, _RESOLVED))
    step = above_noise(_STEP, point)
    found = None if held.any() else from_block(problem, point, guess, step)
    spread, slopes = found or (spread, differences(problem, point, spread, step))
    return _confirmed(problem, point, spread, slopes, held) or _carefully(
        problem, point, scale, held
    )


def _confirmed(
    problem: Problem, point: Point, spread: Floats, slopes: Floats, held: Bools
) -> Curvature | None:
    """If the slopes make a sound Hessian, and a longer step agrees with them all."""
    if not np.isfinite(slopes).all():
        return None
    whitened = spread.T @ slopes
    values, vectors = np.linalg.eigh((whitened + whitened.T) / 2)
    if not 1e-3 < values[0] <= values[-1] < 1e3:
        return None
    rotation = vectors / np.sqrt(values)
    if np.abs(rotation.T @ (whitened - whitened.T) @ rotation).max() > 1e-3:
        return None
    spread, slopes = spread @ rotation, slopes @ rotation
    signs = np.where(np.arange(len(values)) % 3, 1.0, -1.0)
    # Both ways, so that an edge of the objective's domain is noticed on either side.
    move, length = spread @ signs, max(_PROBE, 3 * above_noise(_STEP, point))
    probes = problem.each(lambda own, k: own.change(point, (-1) ** k * length * move), 2)
    sides = [(-1) ** k * change for k, change in enumerate(probes) if change is not None]
    misses = [side @ spread / length - signs for side in sides]
    if misses and np.abs(misses).max() < 0.01:
        return Curvature(spread, slopes, held)
    return None


def _has_ends(problem: Problem, point: Point, move: Floats) -> bool:
    """Whether the objective is defined on any bound that the move crosses, as an sd of 0 is not."""
    ends = (x for x in (point.x - move, point.x + move) if not problem.holds(x))
    return all(problem.at(x, 1e-3).finite for x in ends)


class _Reading(NamedTuple):
    slope: Floats | None  # H · direction, if the curvature is positive and can be believed
    rough: bool = False


def _read(
    problem: Problem, point: Point, direction: Floats, step: float = _CAREFUL_STEP
) -> _Reading:
    """Find the length that is a thousandth of a standard error, and see if a shorter one agrees."""
    length = wanted = above_noise(step, point)
    short, long = 0.0, math.inf
    for _ in range(12):
        sides = sides_of(problem, point, direction, length)
        if len(sides) == 1 and not _has_ends(problem, point, length * direction):
            sides = []
        curvatures = np.array([float(side @ direction) for side in sides] or [math.nan])
        size = length * math.sqrt(np.abs(curvatures).max()) / wanted
        if 0.3 < size < 3 or (size < 3 and long < 3 * length):
            break
        short, long = (length, long) if size < 1 else (short, length)
        length *= 1 / min(max(size, 0.01), 100) if size < math.inf else 0.1
        if not short < length < long:
            length = math.sqrt(short * long)
    else:
        return _Reading(None)
    nearer = sides_of(problem, point, direction, length / 4)
    curvature, closer = curvatures.mean(), np.array([side @ direction for side in nearer])
    scatter = np.abs(np.append(curvatures, closer) - curvature).max()
    if size > 0.1 and scatter < (0.05 + 2 * wanted) * curvature:
        if len(sides) == 1 and len(nearer) == 1:
            return _Reading((4 * nearer[0] - sides[0]) / 3)
        return _Reading(np.mean(sides if len(sides) == 2 else nearer, axis=0))
    # A straight line climbs the wall of a narrow valley that curves, and does so on both sides.
    climbs = size > 0.3 and curvatures.min() > max(0.5 * curvatures.max(), 1.02 * closer.max())
    if climbs and above_noise(step / 10, point) < wanted / 2 and step > _STEP:
        return _read(problem, point, direction, step / 10)
    return _Reading(None, bool(size > 0.3 and closer.max() > 2 * curvatures.max() > 0))


def _carefully(problem: Problem, point: Point, scale: Floats, held: Bools) -> Curvature:
    """Each parameter alone, and then the combinations of them, from the stiffest to the softest."""
    n, sizes = len(held), typical(point.x)
    hessian, sound, flats = np.zeros((n, n)), np.zeros(n, np.bool_), []
    for k in np.flatnonzero(~held):
        alone = np.arange(n) == k
        length = min(scale[k], 100 * sizes[k])
        reading = _read(problem, point, length * alone)
        if reading.slope is None:
            flats.append(Flat(sizes * alone, alone, 100 * sizes * alone, reading.rough))
        else:
            hessian[:, k], sound[k] = reading.slope / length, True
    scale = np.where(sound, 1 / np.sqrt(np.where(sound, np.diag(hessian), 1.0)), 0.0)
    scaled = (hessian * np.outer(scale, scale))[sound][:, sound]
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    spread = slopes = np.empty((n, 0))
    for value, vector in zip(values[::-1], vectors.T[::-1], strict=True):
        direction = np.zeros(n)
        direction[sound] = scale[sound] * vector / math.sqrt(max(abs(value), 1e-6))
        reading = _Reading(hessian @ direction)
        for _ in range(3):
            if value < _WELL_CONDITIONED:
                reading = _read(problem, point, direction)
            if reading.slope is None:
                break
            # Take out what the stiffer directions explain, and read again if that was most of it.
            overlap, before = reading.slope @ spread, float(reading.slope @ direction)
            direction, slope = direction - spread @ overlap, reading.slope - slopes @ overlap
            curvature = float(slope @ direction)
            if curvature > 0.5 * before:
                if curvature < _RESOLVED * np.sum((direction[sound] / scale[sound]) ** 2):
                    reading = _Reading(None)
                break
        else:
            reading = _Reading(None)
        if reading.slope is None:
            direction /= np.abs(direction[sound] / scale[sound]).max()
            members = np.abs(direction) > 1e-3 * scale
            reach = np.abs(direction[members]) / np.maximum(np.abs(point.x), scale)[members]
            flats.append(Flat(direction / reach.max(), members, 1e4 * direction, reading.rough))
        else:
            spread = np.column_stack([spread, direction / math.sqrt(curvature)])
            slopes = np.column_stack([slopes, slope / math.sqrt(curvature)])
    return Curvature(spread, slopes, held, tuple(flats))
