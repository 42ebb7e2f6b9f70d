"""The shift from the mode to the mean, about which draws are far more effective.

To first order it is δ = −H⁻¹ t, where t is the mean of f_u over the Gaussian approximation. That is
taken by second differences along a few fixed directions x = L⁻ᵀ r, with r of random signs:

    t = mean [f_u(û + εx) + f_u(û − εx) − 2 f_u(û)] / 2ε²

Written so, its own derivatives are exact and need only products with the Hessian.
"""

from typing import Any

import numpy as np

from relaplace.sparse import Factor
from relaplace.sparse.adjoint import subtract_outer
from relaplace.support.types import Bools, Floats
from relaplace.tape.compiler.program import Program
from relaplace.tape.runtime.replay import Replay

_DIRECTIONS, _STEP = 16, 0.2
_SCALE = 1 / (2 * _DIRECTIONS * _STEP**2)


class Centring:
    def __init__(self, program: Program, factor: Factor, used: Bools) -> None:
        self._replay, self._factor = Replay(program), factor
        self._order = np.argsort(factor.analysis.position)
        signs = np.random.RandomState(1).randint(0, 2, (len(used), _DIRECTIONS)) * 2.0 - 1.0
        self._signs = (signs * used[:, None])[self._order]
        self._mode = self._shift = np.empty(0)
        self._moves: Any = np.empty(0)

    def shift(self, theta: Floats, mode: Floats) -> Floats:
        """δ. It is zero if f is not defined so near the mode."""
        replay, self._mode, self._moves = self._replay, mode, self._factor.colour(self._signs).T
        replay.set_fixed(theta)
        replay.set_random(mode)
        total = -2 * _DIRECTIONS * replay.gradient()
        for move in (*self._moves, *-self._moves):
            replay.set_random(mode + _STEP * move)
            total += replay.gradient()
        self._shift = -self._factor.solve(_SCALE * total) if np.isfinite(total).all() else 0 * mode
        return self._shift

    def pull(self, weights: Floats, of_factor: Floats) -> tuple[Floats, Floats, Floats]:
        """The derivatives of weights·δ in θ, û and H. Those in L are added to `of_factor`."""
        replay, factor, shift, program = (
            self._replay,
            self._factor,
            self._shift,
            self._replay.program,
        )
        solved = factor.solve(weights) if shift.any() else 0 * shift

        def slope_at(move: Floats | float) -> Floats:
            replay.set_random(self._mode + _STEP * move)
            return replay.pull(gradient=-_SCALE * solved)

        replay.set_random(self._mode)
        of_mode = replay.pull(gradient=2 * _DIRECTIONS * _SCALE * solved)
        for move in self._moves if shift.any() else ():
            ahead, behind = slope_at(move), slope_at(-move)
            of_mode += ahead + behind
            whitened = factor.whiten(_STEP * (ahead - behind))
            subtract_outer(factor.analysis.layout, of_factor, move[self._order], whitened)
        i, j = program.rows, program.columns
        return replay.pull_fixed(), of_mode, -0.5 * (solved[i] * shift[j] + solved[j] * shift[i])
