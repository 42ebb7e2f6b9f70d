"""How a program's inputs enter it: through which linear combinations, and which as exponents."""

from typing import Any

import numpy as np
from scipy import sparse

from relaplace.support.types import Bools, Floats, Indices, Nodes
from relaplace.tape.compiler.graph import ONE, ZERO
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.stage import FIXED_ONLY, GRADIENT
from relaplace.tape.compiler.templates.tiles import Template
from relaplace.tape.runtime import sweeps
from relaplace.tape.scalar.operations import CALL, CODES, DOT, RESULT, SUM
from relaplace.tape.tracing.blocks import as_index
from relaplace.tape.tracing.calls import MatrixProduct
from relaplace.tape.tracing.listing import evaluate_each

_SKETCH = 2000  # rows, beyond which they are mixed at random into fewer
_EXP = CODES["exp"]
_MIXES = 4  # how many of the fewer each goes into


class Design:
    """The design matrix of a program: a row for each linear combination of inputs that is used.

    Apart from a linear term, the output depends on the inputs only through these rows. The matrix
    shows a direction that moves none of them with the square root of the Hessian's condition.
    """

    def __init__(self, program: Program) -> None:
        self._program, code, last = program, program.code, program.stages[GRADIENT]
        widths, terms = np.diff(code.start[: last + 1]), slice(code.start[last])
        op = np.repeat(code.op[:last], widths)
        left, right = code.left[terms], code.right[terms]
        linear = (op <= DOT) & (right == ONE)
        for node, _, call in program.calls:
            linear[code.start[node] : code.start[node + 1]] = isinstance(call, MatrixProduct)

        def marked(*nodes: Nodes) -> Bools:
            return np.bincount(np.concatenate(nodes), minlength=program.size) > 0

        factors = right[~linear & (op == DOT)]
        self._rows = np.flatnonzero(marked(left[~linear & (op != RESULT)], factors))
        summed = linear & ((np.repeat(widths, widths) > 1) | (op == CALL))
        exponents = marked(left[op == _EXP])
        summands = marked(left[summed], *(each.operands.node for each in program.products))
        self._templates = list(map(_Linear, program.tiles.templates())) if program.tiles else []
        for template in self._templates:
            template.mark(exponents, summands)
        # A leaf may be a node that only scales an input.
        alone = (
            np.flatnonzero((widths == 1) & (code.op[:last] == SUM))
            if self._templates
            else np.empty(0, int)
        )
        for marks in (exponents, summands):
            marks[code.left[code.start[alone]][marks[alone]]] = True
        # For each input: whether exp is taken of it alone, and whether it is added to anything.
        inputs = slice(program.fixed.start, program.random.stop)
        self.exponents, self.summands = exponents[inputs], summands[inputs]

    def times(self, direction: Floats) -> Floats:
        """How the rows move along a direction in all the inputs, fixed and random."""
        program, code = self._program, self._program.code
        # With every other value at zero, a tangent passes through the linear terms alone.
        values, tangents = np.zeros((2, program.size))
        values[ONE], tangents[program.fixed.start : program.random.stop] = 1.0, direction
        first = program.stages[FIXED_ONLY]
        for node, count, call in program.calls:
            sweeps.tangent(code, values, tangents, first, node)
            first, terms = node + 1 + count, slice(code.start[node], code.start[node + 1])
            if isinstance(call, MatrixProduct):
                given = code.coef[terms] * tangents[code.left[terms]]
                tangents[node + 1 : first] = call.push(given, given)[:count]
        sweeps.tangent(code, values, tangents, first, program.stages[GRADIENT])
        for call, (scale, nodes), results in program.products:
            tangents[results] = call.value(scale * tangents[nodes])
        rows = (row for each in self._templates for row in each.rows(tangents))
        return np.concatenate([tangents[self._rows], *rows], axis=None)

    def columns(self, inputs: Indices) -> Floats:
        """Those of some inputs, or a shorter matrix with the same rank and nearly their angles."""
        count = len(self.times(np.zeros(size := len(self.exponents))))
        mix = sparse.eye_array(count)
        if count > (rows := _SKETCH + 4 * len(inputs)):
            rng = np.random.default_rng(0)
            entries = rng.standard_normal(_MIXES * count) / np.sqrt(_MIXES)
            starts = np.arange(0, len(entries) + 1, _MIXES)
            places = rng.integers(rows, size=len(entries))
            mix = sparse.csc_array((entries, places, starts), (rows, count))
        return np.column_stack([mix @ self.times(np.eye(1, size, k)[0]) for k in inputs])


class _Linear:
    """The linear steps of a template, in which data are coefficients."""

    def __init__(self, template: Template) -> None:
        self._inputs, unit = template.inputs, template.unit
        op, start, coef, left, right, _ = (each.tolist() for each in unit.code)
        data: dict[int, Any] = {ONE: 1.0, ZERO: 0.0, **template.data}
        self._steps: list[tuple[int, Any, int]] = []  # a node gains a coefficient times another
        self._bent, self._exponents, self._summands = set[int](), set[int](), set[int]()
        for node in range(unit.stages[FIXED_ONLY], unit.stages[GRADIENT]):
            terms = [
                (coef[k], left[k], right[k] if op[node] <= DOT else ONE)
                for k in range(start[node], start[node + 1])
            ]
            if all(a in data and b in data for _, a, b in terms):
                parts = np.broadcast_arrays(*(c * data[a] * data[b] for c, a, b in terms))
                data[node] = sum(parts) if op[node] <= DOT else evaluate_each(op[node], *parts)
                continue
            for c, a, b in terms:
                a, b = (b, a) if a in data else (a, b)
                if op[node] > DOT or b not in data:
                    self._bent |= {a, b} - data.keys()
                    self._exponents |= {a} if op[node] == _EXP else set()
                elif a not in data:
                    self._steps.append((node, c * data[b], a))
                    self._summands |= {a} if len(terms) > 1 else set()
        for node, _, operand in reversed(self._steps):
            self._summands |= {operand} if node in self._summands else set()

    def mark(self, exponents: Bools, summands: Bools) -> None:
        for node, _, places in self._inputs:
            exponents[as_index(places)] |= node in self._exponents
            summands[as_index(places)] |= node in self._summands

    def rows(self, tangents: Floats) -> list[Any]:
        moves = {node: tangents[as_index(places)] for node, _, places in self._inputs}
        for node, coefficient, operand in self._steps:
            if operand in moves:
                moves[node] = moves.get(node, 0.0) + coefficient * moves[operand]
        return [moves[node] for node in sorted(self._bent & moves.keys())]
