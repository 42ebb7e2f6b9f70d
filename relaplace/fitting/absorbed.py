"""Coefficients that random effects with no density can wholly stand in for.

A trend beside a second-order walk is one. The marginal's curvature in it is only rounding error, on
which a search would run far enough to spoil every other estimate.
"""

import math

import numpy as np

from relaplace.laplace import Joint, Marginal
from relaplace.support.types import Bools, Floats
from relaplace.tape.runtime.design import Design
from relaplace.tape.runtime.replay import Replay

_FAR, _LEVEL = 1e4, 1e-4  # a move in conditional sds, and a change in f that is as good as none


def absorbed(joint: Joint, start: Floats, end: Floats, suspects: Bools) -> Bools:
    """Those that are so at both of two values of the other fixed effects."""
    found = suspects & Design(joint.program).summands[: len(start)]
    marginal, replay = Marginal(joint), Replay(joint.program)
    for theta in (start, np.where(found, start, end)):
        if not (len(joint.start) and found.any()) or marginal.value(theta) == math.inf:
            return found & False
        here = np.append(theta, marginal.inner.u)
        for k in np.flatnonzero(found).tolist():
            cross = marginal.replay.push(unit := np.eye(1, len(theta), k)[0], 0.0, gradient=True)
            slope = marginal.factor.solve(cross)
            move = _FAR * np.append(unit, -slope) / np.sqrt(cross @ slope)
            heights = np.array([replay.at(here + x).outputs()[0] for x in (move, -move)])
            found[k] = (abs(heights - marginal.inner.value) < _LEVEL).all()
    return found
