"""A stretch of observations to predict, with the program and the states that they need."""

import math
from typing import Any, NamedTuple

import numpy as np

from relaplace.inference.residuals.barren import Needs
from relaplace.inference.residuals.support import Support
from relaplace.laplace import Joint
from relaplace.support.types import Floats, Indices
from relaplace.tape.compiler.program import Program

_HELD = 2 * math.pi  # a curvature that adds nothing to the marginal


class Switches(NamedTuple):
    """What sets a program's fixed inputs. Each array is over observations, states or draws."""

    values: Floats  # in the order of their steps
    steps: Indices
    needs: Needs
    ridge: Floats  # a precision on its own scale, for each state that may have no proper prior
    shifts: int  # how many values of normal draws can be shifted

    def inputs(self, step: int, kept: int, firmness: float = 0.0) -> Floats:
        """With the observations before `kept`, and the states that those up to `step` need."""
        ridge = np.where(self.needs.states > step, _HELD, firmness * self.ridge)
        switches = self.steps < kept, ridge, self.needs.draws <= step
        return np.concatenate([self.values, *switches, np.zeros(self.shifts)])


class Series(NamedTuple):
    joint: Joint
    gaps: Program  # of each value that can be shifted, from its mean
    switches: Switches
    sd: Floats  # of each state, given all the data
    stiffness: float  # the most that a state's own curvature exceeds its precision


class Observation(NamedTuple):
    support: Support
    typical: Any  # a function that gives its distribution; or, if it may have modes, some quantiles
    log_density: float  # at the fit
    is_normal: bool  # or lognormal
    has_modes: bool  # so that no normal fits it
