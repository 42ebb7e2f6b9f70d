"""Run a program at a point, evaluating each stage only when it is asked for."""

import functools
from typing import Any, Self

import numpy as np
from scipy import sparse

from relaplace.support.kernels.references import address_of
from relaplace.support.types import Floats, Indices
from relaplace.tape.compiler.graph import ONE
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.runs import FIRST
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.compiler.stage import FIXED_ONLY, GRADIENT, HESSIAN, INPUTS, SLOPES, VALUE
from relaplace.tape.runtime import run_sweeps, sweeps
from relaplace.tape.runtime.driven import DONE, KNOWN, Driven, link, no_templates
from relaplace.tape.runtime.jacobian import Linearisation, with_planes
from relaplace.tape.runtime.sweeps import OWED, SENSITIVITY, TOTAL
from relaplace.tape.runtime.tile_sweeps import PULL, PUSH, Task
from relaplace.tape.runtime.tiled import Tiled
from relaplace.tape.scalar import dense, operations
from relaplace.tape.tracing.calls import Call, Pullback


class Replay:
    """The workspace of one thread."""

    def __init__(self, program: Program) -> None:
        operations.load()
        self.program = program
        self._code, self._stages = program.code, program.stages
        self._values = np.zeros(program.size)
        self._values[ONE] = 1.0
        self._adjoints = np.zeros(program.size)
        self._early = [call for call in program.calls if call[0] < program.stages[VALUE]]
        self._late = program.calls[len(self._early) :]  # on random inputs, as only a report's are
        self._pullbacks: dict[int, Pullback] = {}
        # The edges of the stages, and how far they are evaluated, where a kernel can see them.
        self._state = np.array([*program.stages, program.random.start, FIXED_ONLY, INPUTS, 0, 0, 0])
        self._sums = np.zeros(OWED + dense.ROOM)
        self._run_starts = np.empty(0) if program.runs is None else program.runs[:, FIRST].copy()
        self._tiled = Tiled(program.tiles, self._values) if program.tiles else None

    @property
    def sensitivity(self) -> float:
        """Σ (adjoint · value)², over all pulls at this point."""
        return float(self._sums[SENSITIVITY])

    def at(self, inputs: Floats) -> Self:
        """Set the fixed inputs and the random ones, from one vector."""
        with np.errstate(all="ignore"):
            self.set_fixed(inputs[: self.program.n_fixed])
        self.set_random(inputs[self.program.n_fixed :])
        return self

    def set_fixed(self, fixed: Floats) -> None:
        self._values[self.program.fixed] = fixed
        self._state[DONE], self._state[KNOWN], self._sums[SENSITIVITY] = FIXED_ONLY, INPUTS, 0.0
        self._run_with_calls(FIXED_ONLY, self._early)
        for call, operands, results in self.program.products:
            call.fill(self._read(operands, self._values), self._values[results])

    def set_random(self, random: Floats) -> None:
        if self.program.n_random:
            self._values[self.program.random] = random
            self._state[DONE], self._state[KNOWN] = FIXED_ONLY, min(self._state[KNOWN], FIXED_ONLY)

    def outputs(self) -> Floats:
        self._advance(VALUE)
        if self._tiled and self._state[KNOWN] < VALUE:
            self._sweep(self._values, GRADIENT)
        found = self._read(self.program.outputs, self._values)
        return found + self._sums[TOTAL] if self._tiled else found

    def values(self) -> Floats:
        """Those of all the nodes that the outputs need, to read."""
        self._advance(VALUE)
        return self._values

    def gradient(self) -> Floats:
        self._advance(GRADIENT)
        return self._read(self.program.gradient, self._values)

    def hessian(self) -> Floats:
        self._advance(HESSIAN)
        return self._read(self.program.hessian, self._values)

    def pull(
        self,
        outputs: Floats | None = None,
        gradient: Floats | None = None,
        hessian: Floats | None = None,
    ) -> Floats:
        """The derivative in the random inputs of a weighted sum of outputs, gradient and Hessian.

        Its derivative in the fixed inputs builds up, over any number of calls, for `pull_fixed`.
        """
        self._advance(SLOPES)
        program, last = self.program, VALUE
        for stage, wanted, weights in (
            (VALUE, program.outputs, outputs),
            (GRADIENT, program.gradient, gradient),
            (HESSIAN, program.hessian, hessian),
        ):
            if weights is not None:
                sweeps.scatter(wanted.scale, wanted.node, weights, self._adjoints)
                last = stage
        end = self._stages[last + 1]
        if self._tiled:
            self._reverse(middle := self._stages[GRADIENT], end)
            weight, end = 0.0 if outputs is None else float(outputs[0]), middle
            self._sums[SENSITIVITY] += self._sweep(self._adjoints, PULL, last, weight)
            self._adjoints[program.random.stop : self._stages[FIXED_ONLY]] = 0.0
        self._reverse(self._stages[VALUE], end)
        return self._take(program.random)

    def pull_fixed(self) -> Floats:
        for call, operands, results in self.program.products:
            pullback = call.pullback(self._adjoints[results])
            sweeps.scatter(*operands, pullback, self._adjoints)
            self._adjoints[results] = 0.0
        last = self._stages[VALUE]
        for node, count, _ in reversed(self._early):
            self._reverse(node + 1 + count, last)
            weights = self._take(slice(node + 1, node + 1 + count))
            if weights.any():
                sweeps.scatter(
                    *self._operands(node), self._pullbacks[node](weights), self._adjoints
                )
            last = node
        self._reverse(self._stages[FIXED_ONLY], last)
        return self._take(self.program.fixed)

    def push(self, fixed: Floats, random: Floats | float, *, gradient: bool = False) -> Floats:
        """The derivative of the outputs, or of the gradient, along a direction in the inputs."""
        self._advance(SLOPES)
        program, tangents = self.program, np.empty_like(self._values)
        tangents[: program.fixed.start] = 0.0
        tangents[program.fixed], tangents[program.random] = fixed, random
        first = self._stages[FIXED_ONLY]
        for node, count, call in program.calls:
            sweeps.tangent(self._code, self._values, tangents, first, node)
            x, dx = (self._read(self._operands(node), of) for of in (self._values, tangents))
            first = node + 1 + count
            tangents[node + 1 : first] = call.push(x, dx)[:count] if dx.any() else 0.0
        sweeps.tangent(self._code, self._values, tangents, first, middle := self._stages[GRADIENT])
        for call, operands, results in program.products:
            moved = self._read(operands, tangents)
            tangents[results] = call.value(moved) if moved.any() else 0.0
        total = self._sweep(tangents, PUSH) if self._tiled else 0.0
        if not gradient:
            return self._read(program.outputs, tangents) + total
        sweeps.tangent(self._code, self._values, tangents, middle, self._stages[HESSIAN])
        return self._read(program.gradient, tangents)

    def linearisation(self) -> Linearisation:
        self._advance(SLOPES)
        slopes = {
            node: np.array([self._pullbacks[node](unit) for unit in np.eye(count)])
            for node, count, _ in self._late
        }
        code = with_planes(self._code, self._values, slopes) if slopes else self._code
        return Linearisation(self.program, code, self._values)

    def whole_jacobian(self, chosen: Any = slice(None)) -> sparse.csr_array:
        """That of some outputs, in the random inputs."""
        return self.linearisation().matrix(Outputs(*(x[chosen] for x in self.program.outputs)))

    def update(self, nodes: Indices) -> Floats:
        """Evaluate these nodes alone, in order. Gives every node's value, to read or to change."""
        sweeps.forward_chosen(self._code, self._values, nodes)
        return self._values

    def driven(self) -> Driven:
        """This workspace, for a kernel to work in."""
        tiled, own = (
            self._tiled,
            (self._code, self._values, self._adjoints, self._state, self._sums),
        )
        link(
            tape := Driven(
                *own, *((*tiled.tiles[:2], tiled.spaces[0]) if tiled else no_templates())
            )
        )
        return tape

    def _advance(self, stage: int) -> None:
        for own in range(self._state[DONE] + 1, stage + 1):
            if self._tiled and own == HESSIAN and len(self.program.rows):
                self._sweep(self._values, HESSIAN)
            if self._late and own == VALUE:
                self._run_with_calls(VALUE, self._late)
            else:
                self._forward(self._stages[own], self._stages[own + 1])
            # The gradient is nearly always wanted next. If it has no slots the total can wait,
            # since a pull would find that too.
            if self._tiled and own == VALUE and self._tiled.tiles.has_slots:
                self._sweep(self._values, GRADIENT)
            self._state[DONE] = own

    def _sweep(self, slopes: Floats, kind: int, stage: int = VALUE, weight: float = 0.0) -> float:
        assert self._tiled
        known = int(self._state[KNOWN])
        self._sums[TOTAL], number = self._tiled.sweep(slopes, Task(kind, stage, weight, known, 0))
        self._state[KNOWN] = max(known, min(kind, SLOPES))
        return number

    def _run_with_calls(self, stage: int, calls: list[tuple[int, int, Call]]) -> None:
        first = self._stages[stage]
        for node, count, call in calls:
            self._forward(first, node)
            results, pullback = call.linearise(self._read(self._operands(node), self._values))
            first = node + 1 + count
            self._values[node + 1 : first] = results[:count]
            self._pullbacks[node] = functools.partial(_padded, pullback, len(results) - count)
        self._forward(first, self._stages[stage + 1])

    def _forward(self, first: int, last: int) -> None:
        self._over(
            sweeps.forward, run_sweeps.forward, first, last, self._code, self._values, first, last
        )

    def _reverse(self, first: int, last: int) -> None:
        given = self._code, self._values, self._adjoints, first, last, self._sums
        self._over(sweeps.reverse, run_sweeps.reverse, first, last, *given)

    def _over(self, plain: Any, with_runs: Any, first: int, last: int, *given: Any) -> None:
        if (runs := self.program.runs) is not None:
            runs = runs[slice(*np.searchsorted(self._run_starts, (first, last)))]
        if runs is not None and len(runs):
            with_runs(*given, runs, address_of(plain, *given))
        elif first < last:
            plain(*given)

    def _take(self, nodes: slice) -> Floats:
        adjoints = self._adjoints[nodes].copy()
        self._adjoints[nodes] = 0.0
        return adjoints

    def _operands(self, node: int) -> Outputs:
        terms = slice(self._code.start[node], self._code.start[node + 1])
        return Outputs(self._code.coef[terms], self._code.left[terms])

    @staticmethod
    def _read(wanted: Outputs, values: Floats) -> Floats:
        out = np.empty(len(wanted.node))
        sweeps.gather(wanted.scale, wanted.node, values, out)
        return out


def _padded(pullback: Pullback, unused: int, weights: Floats) -> Floats:
    return pullback(np.append(weights, np.zeros(unused)) if unused else weights)
