"""A replay of an objective, as another kernel drives it. It does what `Replay` does from Python."""

from typing import NamedTuple

import numpy as np

from relaplace.support.kernels.jit import helper, int64
from relaplace.support.kernels.references import address_of, call_at
from relaplace.support.types import Floats, Indices
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.compiler.stage import FIXED_ONLY, GRADIENT, HESSIAN, SLOPES, VALUE, Code
from relaplace.tape.compiler.templates.tiles import Tables
from relaplace.tape.runtime import sweeps
from relaplace.tape.runtime.sweeps import SENSITIVITY, TOTAL
from relaplace.tape.runtime.tile_sweeps import PULL, Space, Task, sweep

# Places in `state`, after the edges of the stages.
RANDOM, DONE, KNOWN, _FORWARD, _REVERSE, _SWEEP = range(7, 13)


class Driven(NamedTuple):
    code: Code
    values: Floats
    adjoints: Floats
    state: Indices
    sums: Floats
    templates: Code
    tables: Tables
    space: Space


def no_templates() -> tuple[Code, Tables, Space]:
    """Arrays of the right types, which are never read."""
    b, u, i, f = (np.empty(0, kind) for kind in (np.uint8, np.uint32, np.int64, float))
    return Code(b, u, f, u, u, b), Tables(i, i, b, i, f, i, i, u, f, i), Space(*[f] * 6)


def link(tape: Driven) -> None:
    """Find the kernels that it calls."""
    given, values = (tape.code, tape.values), tape.values
    tape.state[_FORWARD] = address_of(sweeps.forward, *given, 0, 0)
    tape.state[_REVERSE] = address_of(sweeps.reverse, *given, values, 0, 0, values)
    if len(tape.tables.plans):
        tape.state[_SWEEP] = address_of(sweep, *tape[-3:], Task(0, 0, 0.0, 0, 0), values, values)


@helper
def advance(tape: Driven, stage: int) -> None:
    """Evaluate the stages up to this one that are still lacking."""
    state = tape.state
    for own in range(state[DONE] + 1, stage + 1):
        if own == HESSIAN and state[_SWEEP] and tape.tables.slots[2] > tape.tables.slots[1] + 1:
            _sweep(tape, int64(HESSIAN), own, 0.0)
        call_at(state[_FORWARD], None, tape.code, tape.values, state[own], state[own + 1])
        if own == VALUE:
            _sweep(tape, int64(GRADIENT), own, 0.0)
        state[DONE] = own


@helper
def pull(tape: Driven, stage: int, weight: float) -> None:
    """Hand the adjoints of the nodes up to a stage back to the inputs. `weight` is the total's."""
    state, given = tape.state, (tape.code, tape.values, tape.adjoints)
    for own in range(min(stage, GRADIENT), min(stage, VALUE) - 1, -1):
        if own == VALUE:
            _sweep(tape, int64(PULL), stage, weight)
        last = state[(stage if own == GRADIENT else own) + 1]
        call_at(state[_REVERSE], None, given[0], given[1], given[2], state[own], last, tape.sums)


@helper
def pull_afresh(tape: Driven, output: Outputs) -> None:
    """Pull a total back at new random inputs. Its value is not needed, which spares a sweep."""
    state = tape.state
    state[DONE], state[KNOWN] = FIXED_ONLY, min(state[KNOWN], FIXED_ONLY)
    call_at(state[_FORWARD], None, tape.code, tape.values, state[VALUE], state[SLOPES + 1])
    tape.adjoints[output.node[0]] += output.scale[0]
    pull(tape, int64(VALUE), 1.0)


@helper
def _sweep(tape: Driven, kind: int, stage: int, weight: float) -> None:
    state, slopes = tape.state, tape.adjoints if kind == PULL else tape.values
    if state[_SWEEP]:
        task = Task(kind, stage, weight, state[KNOWN], int64(0))
        total, other = call_at(
            state[_SWEEP],
            (0.0, 0.0),
            tape.templates,
            tape.tables,
            tape.space,
            task,
            tape.values,
            slopes,
        )
        tape.sums[TOTAL], state[KNOWN] = total, max(state[KNOWN], min(kind, SLOPES))
        tape.sums[SENSITIVITY] += other
        for slot in range(tape.tables.slots[0], tape.tables.slots[2] if kind == PULL else 0):
            slopes[slot] = 0.0
