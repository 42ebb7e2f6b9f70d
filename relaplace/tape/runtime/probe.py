"""Look inside a program at a point: at the terms of its output, and at its steps."""

import numpy as np

from relaplace.support.types import Floats
from relaplace.tape.ancestry.blame import STEPS
from relaplace.tape.compiler.graph import ONE
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.stage import VALUE
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.scalar.operations import DOT


def _values(program: Program, flat: Floats) -> Floats:
    return Replay(program).at(flat).update(np.arange(program.stages[VALUE], program.stages[-1]))


def summands(program: Program, flat: Floats) -> Floats:
    """The terms that the first output adds up, with sums within it opened."""
    code, values, found = program.code, _values(program, flat), []
    weights, nodes = program.outputs.scale[:1], program.outputs.node[:1].astype(np.intp)
    for _ in range(8):
        is_sum = code.op[nodes] <= DOT
        found.append((weights * values[nodes])[~is_sum])
        first, last = (code.start[nodes[is_sum] + k].astype(np.intp) for k in (0, 1))
        widths = last - first
        terms = np.repeat(last - np.cumsum(widths), widths) + np.arange(widths.sum())
        weights = np.repeat(weights[is_sum], widths) * code.coef[terms]
        nodes, alone = code.left[terms].astype(np.intp), code.right[terms] == ONE
        found.append((weights * values[nodes] * values[code.right[terms]])[~alone])
        weights, nodes = weights[alone], nodes[alone]
    return np.concatenate([*found, weights * values[nodes]])


def may_jump(program: Program, first: Floats, second: Floats) -> bool:
    """Whether a step changes between two points, or an external function may hide one."""
    steps = STEPS[program.code.op]  # the slope of a kink, such as that of abs, is one too
    before, after = (_values(program, flat)[steps] for flat in (first, second))
    hidden = any(not call.thread_safe for _, _, call in program.calls)
    return hidden or bool((np.abs(before - after) > 0).any())
