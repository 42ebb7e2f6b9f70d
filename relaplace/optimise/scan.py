"""Walk along a direction that has no curvature, to see where the objective rises, if it does."""

import math
from typing import NamedTuple

import numpy as np

from relaplace.optimise.problem import NOISIEST, Point, Problem
from relaplace.support.types import Floats

_LEVEL = 1e-3  # a rise in the objective that is as good as none
_SHOULDER = 0.5, 3.0  # one that shows that the direction has begun to matter
_FARTHEST = 100.0  # on a log scale, this spans any two units of measurement


class Walk(NamedTuple):
    shoulder: float  # the multiple of the move at which it begins to matter; infinite if never
    lowest: Point


def walk(problem: Problem, point: Point, move: Floats) -> Walk:
    """Lengthen the move until the objective rises or fails, and then close in on the shoulder."""
    lowest, highest, shoulder = point, _LEVEL, math.inf
    short, long = 0.0, math.inf
    # One parameter may be any number of orders of magnitude from where it matters. A combination
    # is known only roughly, so that a long enough walk along it would always rise.
    farthest = 1e9 if np.count_nonzero(move) == 1 else max(4.0, _FARTHEST / np.abs(move).max())
    if np.count_nonzero(move) > 1:
        ends = np.where(move > 0, problem.upper, problem.lower) - point.x
        farthest = min(farthest, float((ends[move != 0] / move[move != 0]).min()))
    length = min(1 / 16, farthest)
    for _ in range(24):
        trial = problem.at(point.x + length * move, 1e-6)
        rise = trial.value - point.value
        if trial.noise > max(NOISIEST, 1.5 * point.noise, rise / 100):
            rise = math.inf
        if rise < math.inf and trial.value + trial.gain < lowest.value:
            lowest = trial
        if _SHOULDER[0] < rise < _SHOULDER[1]:
            return Walk(length, lowest)
        if rise <= _SHOULDER[0]:
            short = length
            if rise > highest:
                highest, shoulder = rise, length
            if length >= farthest or not problem.holds(point.x + length * move):
                break
        else:
            long = length
            if rise < math.inf and highest == _LEVEL:
                shoulder = length
        if long == math.inf:
            length = min(max(4, length / 4) * length, farthest)
        elif (long - short) * np.abs(move).max() < 0.2 and long < 1.2 * short:
            break
        else:
            length = math.sqrt(short * long) if short else length * min(length, 1 / 16)
    return Walk(shoulder if short else min(shoulder, long), lowest)
