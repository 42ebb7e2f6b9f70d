"""The parts that parameters play in a model, which the search needs to know."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from relaplace.definition.function import Recorded
from relaplace.definition.parameters import Parameters
from relaplace.definition.statements import ids_in
from relaplace.dist import AR1, Normal
from relaplace.support.types import Bools
from relaplace.tape.compiler.program import compile_program
from relaplace.tape.scalar.operations import DOT, FIXED, INPUT, RANDOM
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import Traced

_DEPTH = 4  # of sums, within which an autoregression's term is looked for


def unmodelled(recorded: Recorded, parameters: Parameters) -> tuple[str, ...]:
    """The random names of which no element is itself given to `rl.latent`."""
    modelled = ids_in(term.values for term in recorded.statements.latent)
    given = np.zeros(parameters.size + 1, np.bool_)  # and last, for frozen elements
    given[modelled[(modelled > 0) & (modelled <= parameters.size)] - 1] = True
    return tuple(name for name in parameters.random if not given[parameters.slots[name]].any())


def autocorrelations(recorded: Recorded) -> Bools:
    """The fixed effects that set the phi of an AR1, or multiply a state in a latent mean."""
    trace, latent = recorded.trace, [term.distribution for term in recorded.statements.latent]
    parts = [part for each in latent for part in getattr(each, "factors", [each])]
    phis = ids_in(each.phi for each in parts if isinstance(each, AR1))
    # In a loop every step is alike, so the last few will do.
    means = [x.mean for x in latent[-8:] if isinstance(x, Normal) and isinstance(x.mean, Traced)]
    for mean in means:
        for node in np.ravel(mean.ids)[-1:].tolist():
            # With several it is a regression on other states, which has no such rival minima.
            if len(found := set(_multipliers(trace, node, _DEPTH))) == 1:
                phis = np.append(phis, np.fromiter(found, np.int32))
    if not len(phis):
        return np.zeros(trace.n_fixed, np.bool_)
    return compile_program(trace, phis).uses_fixed()


def _node(trace: Trace, node: int) -> tuple[int, list[int], list[int]]:
    """Its operation, its first few operands, and what each of those depends on."""
    found: Any = trace.operation(node)
    own = list(found[1][:16])
    return found[0], own, trace.kinds(np.array(own, np.int32)).tolist()


def _multipliers(trace: Trace, node: int, depth: int) -> Iterator[int]:
    """The functions of fixed effects by which a sum multiplies a state, or a state less a mean."""
    op, operands, kinds = _node(trace, max(node, 0))
    for k, operand in enumerate(operands if op <= DOT and depth else ()):
        if not kinds[k] & RANDOM:
            continue
        if op < DOT or not kinds[k ^ 1]:
            yield from _multipliers(trace, operand, depth - 1)
        elif kinds[k ^ 1] == FIXED and _is_state(trace, operand):
            yield operands[k ^ 1]


def _is_state(trace: Trace, node: int) -> bool:
    op, operands, kinds = _node(trace, node)
    moving = [operand for operand, kind in zip(operands, kinds, strict=True) if kind & RANDOM]
    return op == INPUT or (op < DOT and all(_node(trace, each)[0] == INPUT for each in moving))
