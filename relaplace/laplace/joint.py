"""What is known of a joint negative log-likelihood before any number is put in."""

import numpy as np
from numpy.typing import NDArray

from relaplace import memory
from relaplace.sparse import analyse
from relaplace.tape.program import Program

Floats = NDArray[np.float64]

_FILL_ADVICE = (
    "The likely cause is factors that are crossed with many levels each, or a field in three or "
    "more dimensions. Use fewer levels or a coarser mesh."
)


class Joint:
    """f(θ, u) as a program, with the analysis of its Hessian in u. Immutable."""

    def __init__(self, program: Program, start: Floats) -> None:
        self.program, self.start = program, start
        rows, columns, m = program.rows, program.columns, program.n_random
        self.analysis = analyse(m, rows, columns)
        what = f"the factor of its Hessian, with {self.analysis.size:,} entries,"
        memory.require(8 * (2 * self.analysis.size + self.analysis.workspace), what, _FILL_ADVICE)
        self.diagonal = np.flatnonzero(rows == columns)  # which entries lie on it
        self.halves = np.where(rows == columns, 0.5, 1.0)  # ½ tr(S H) over the lower triangle
        # The integral over a random effect that f never uses is infinite. Curvature 2π stands in
        # for its density, which adds nothing to the marginal, so that the rest can be fitted.
        self.unused = program.gradient.scale == 0
        self.padding = 2 * np.pi * self.unused if self.unused.any() else None
