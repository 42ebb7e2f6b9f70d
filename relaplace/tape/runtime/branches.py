"""Hold each step and kink of a program on the branch that it takes at one point."""

import dataclasses

import numpy as np

from relaplace.support.types import Floats, Indices
from relaplace.tape.ancestry.blame import STEPS
from relaplace.tape.compiler.graph import ONE
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.stage import GRADIENT, VALUE
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.scalar.operations import CODES, SUM

_ABSOLUTE, _MAXIMUM, _REMAINDER = _KINKS = [CODES[x] for x in ("absolute", "maximum", "remainder")]


def switches(program: Program) -> Indices:
    """The steps and kinks, in the random inputs, that the outputs pass through."""
    op = program.code.op[program.stages[VALUE] : program.stages[GRADIENT]]
    return program.stages[VALUE] + np.flatnonzero(STEPS[op] | np.isin(op, _KINKS))


class Held:
    """The outputs as they would be if no switch ever moved: smooth in the random inputs."""

    def __init__(self, program: Program, fixed: Floats, random: Floats) -> None:
        replay, nodes, code = Replay(program), switches(program), program.code
        values = replay.at(np.append(fixed, random)).linearisation().values
        # Each becomes a sum: a kink of its operands times their slopes, and a step of a constant.
        op, coef, left = code.op.copy(), code.coef.copy(), code.left.copy()
        first, last = code.start[nodes], code.start[nodes + 1] - 1
        x, y = (coef[at] * values[left[at]] for at in (first, last))
        kinks = [op[nodes] == each for each in _KINKS]
        coef[last] *= np.select(kinks, [1.0, x < y, -np.floor(x / y)], 0.0)
        coef[first] *= np.select(kinks, [np.sign(x), x >= y, 1.0], 0.0)
        for at in (first, last):
            # An operand that is not chosen may be infinite.
            dropped = at[~(np.abs(coef[at]) > 0)]
            coef[dropped], left[dropped] = 0.0, ONE
        steps = STEPS[op[nodes]]
        coef[first[steps]], op[nodes] = values[nodes[steps]], SUM
        right = code.right.copy()
        right[first] = right[last] = ONE
        held = code._replace(op=op, coef=coef, left=left, right=right)
        self._replay = Replay(dataclasses.replace(program, code=held, runs=None))
        self._replay.set_fixed(fixed)

    def outputs(self, random: Floats) -> Floats:
        self._replay.set_random(random)
        return self._replay.outputs()
