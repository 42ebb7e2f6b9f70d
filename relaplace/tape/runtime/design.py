"""How a program's inputs enter it: through which linear combinations, and which as exponents."""

import numpy as np
from scipy import sparse

from relaplace.support.types import Bools, Floats, Indices, Nodes
from relaplace.tape.compiler.graph import ONE
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.stage import FIXED_ONLY, GRADIENT
from relaplace.tape.runtime import sweeps
from relaplace.tape.scalar.operations import CALL, CODES, DOT, RESULT
from relaplace.tape.tracing.calls import MatrixProduct

_SKETCH = 2000  # rows, beyond which they are mixed at random into fewer
_MIXES = 4  # how many of the fewer each goes into


class Design:
    """The design matrix of a program: a row for each linear combination of inputs that is used.

    Apart from a linear term, the output depends on the inputs only through these rows. The matrix
    shows a direction that moves none of them with the square root of the Hessian's condition.
    """

    def __init__(self, program: Program) -> None:
        program = program.spelled_out()
        self._program, code, last = program, program.code, program.stages[GRADIENT]
        widths, terms = np.diff(code.start[: last + 1]), slice(code.start[last])
        op = np.repeat(code.op[:last], widths)
        left, right = code.left[terms], code.right[terms]
        self._products = [x for x in program.calls if isinstance(x[2], MatrixProduct)]
        linear = (op <= DOT) & (right == ONE)
        for node, _, _ in self._products:
            linear[code.start[node] : code.start[node + 1]] = True

        def marked(*nodes: Nodes) -> Bools:
            return np.bincount(np.concatenate(nodes), minlength=last) > 0

        factors = right[~linear & (op == DOT)]
        self._rows = np.flatnonzero(marked(left[~linear & (op != RESULT)], factors))
        inputs = slice(program.fixed.start, program.random.stop)
        summed = linear & ((np.repeat(widths, widths) > 1) | (op == CALL))
        # For each input: whether exp is taken of it alone, and whether it is added to anything.
        self.exponents = marked(left[op == CODES["exp"]])[inputs]
        self.summands = marked(left[summed])[inputs]

    def times(self, direction: Floats) -> Floats:
        """How the rows move along a direction in all the inputs, fixed and random."""
        program, code = self._program, self._program.code
        # With every other value at zero, a tangent passes through the linear terms alone.
        values, tangents = np.zeros((2, program.stages[-1]))
        values[ONE], tangents[program.fixed.start : program.random.stop] = 1.0, direction
        first = program.stages[FIXED_ONLY]
        for node, count, call in program.calls:
            sweeps.tangent(code, values, tangents, first, node)
            first, terms = node + 1 + count, slice(code.start[node], code.start[node + 1])
            if isinstance(call, MatrixProduct):
                given = code.coef[terms] * tangents[code.left[terms]]
                tangents[node + 1 : first] = call.push(given, given)[:count]
        sweeps.tangent(code, values, tangents, first, program.stages[GRADIENT])
        return tangents[self._rows]

    def columns(self, inputs: Indices) -> Floats:
        """Those of some inputs, or a shorter matrix with the same rank and nearly their angles."""
        size, count = len(self.exponents), len(self._rows)
        mix = sparse.eye_array(count)
        if count > (rows := _SKETCH + 4 * len(inputs)):
            rng = np.random.default_rng(0)
            entries = rng.standard_normal(_MIXES * count) / np.sqrt(_MIXES)
            starts = np.arange(0, len(entries) + 1, _MIXES)
            places = rng.integers(rows, size=len(entries))
            mix = sparse.csc_array((entries, places, starts), (rows, count))
        return np.column_stack([mix @ self.times(np.eye(1, size, k)[0]) for k in inputs])
