"""What is known of a joint negative log-likelihood before any number is put in."""

import copy
import functools

import numpy as np

from relaplace.laplace.beyond.integrator import Integrator
from relaplace.sparse import analyse
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.stage import HESSIAN

_LARGE_BLOCK = 2000  # the order of a dense block from which the threads of BLAS pay
_LARGE_FACTOR = 2e7  # entries, from which a second copy costs too much memory
_LONG_TAPE = 1e5  # the terms from which kernels, and not Python, take the time


class Joint:
    """f(θ, u) as a program, with the analysis of its Hessian in u. Immutable."""

    integrator: Integrator | None = None  # if the integral over u is not to be Laplace's

    def __init__(self, program: Program, start: Floats) -> None:
        self.program, self.start = program, start
        rows, columns, m = program.rows, program.columns, program.n_random
        self.analysis = analyse(m, rows, columns)
        diagonal = np.flatnonzero(rows == columns)
        self.diagonal = diagonal[np.argsort(rows[diagonal])]  # which entries lie on it, in order
        self.used = rows[self.diagonal] if len(diagonal) < m else slice(None)
        self.halves = np.where(rows == columns, 0.5, 1.0)  # ½ tr(S H) over the lower triangle
        # The integral over a random effect that f never uses is infinite. Curvature 2π stands in
        # for its density, which adds nothing to the marginal, so that the rest can be fitted.
        self.unused = program.gradient.scale == 0
        self.padding = 2 * np.pi * self.unused if self.unused.any() else None

    def using(self, integrator: Integrator | None) -> "Joint":
        other = copy.copy(self)
        other.integrator = integrator
        return other

    @property
    def is_slow(self) -> bool:
        """Whether a gradient takes long enough that a few of them matter."""
        return self.is_costly or self.integrator is not None

    @property
    def has_large_blocks(self) -> bool:
        return bool(self.analysis.layout.supernodes["height"].max(initial=0) >= _LARGE_BLOCK)

    @property
    def suits_two_threads(self) -> bool:
        """Whether evaluations at different points gain by running side by side."""
        safe = all(call.thread_safe for _, _, call in self.program.calls)
        small = self.analysis.size < _LARGE_FACTOR and not self.has_large_blocks
        return safe and small and self.is_costly

    @property
    def cost(self) -> float:
        """That of an evaluation and a factorisation, in terms of the tape."""
        return self.program.cost + self.analysis.flops / 10

    @functools.cached_property
    def reuses_factor(self) -> bool:
        """Whether a step on an old factor is much the cheaper."""
        start, stages = self.program.code.start, self.program.stages
        second = int(start[stages[HESSIAN + 1]]) - int(start[stages[HESSIAN]])
        # A flop of the factor takes about a tenth of the time of a term of the tape.
        return bool(second + self.analysis.flops / 10 > 2 * (self.program.cost - second))

    @property
    def is_small(self) -> bool:
        """Whether its search is one kernel's work."""
        analysis, m = self.analysis, len(self.start)
        is_plain = not (analysis.schedule or analysis.for_cholmod) and len(self.diagonal) == m
        return m > 0 and is_plain and self.padding is None and not self.is_costly

    @property
    def is_costly(self) -> bool:
        return self.cost > _LONG_TAPE
