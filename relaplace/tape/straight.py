"""Record a formula with no branches once, and repeat that record for each scalar of a long loop."""

import operator
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from relaplace.tape.tracing.sites import Site
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import Traced


class Straight:
    def __init__(self, formula: Callable[..., Any], arity: int) -> None:
        trace = Trace(np.ones(arity), np.empty(0))
        result = formula(*(Traced(trace, 1 + k) for k in range(arity)))
        op, start, operands, constants = trace.arrays()
        assert result.ids == len(op) - 1
        self._op, self._ends = op[1 + arity :].tobytes(), start[2 + arity :].tolist()
        self._constants = constants.copy()
        # Among the constants, the arguments and the formula's own nodes, in that order.
        places = np.where(operands > 0, len(constants) - 1 + operands, -operands)
        self._pick = operator.itemgetter(*places.tolist())
        self._pack = struct.Struct(f"{len(places)}i").pack

    def record(self, trace: Trace, arguments: list[int], site: Site) -> int:
        """The id of its result."""
        if (constants := trace.formulas.get(self)) is None:
            constants = trace.formulas[self] = trace.constants(self._constants).tolist()
        first = len(trace)
        ids = self._pick((*constants, *arguments, *range(first, last := first + len(self._op))))
        trace.scalars(self._op, self._ends, self._pack(*ids), site)
        return last - 1
