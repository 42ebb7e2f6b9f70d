"""The integral that a model asks for, if it is not Laplace's."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from relaplace.definition.function import Definition
from relaplace.definition.parameters import suggestion
from relaplace.laplace import Joint
from relaplace.laplace.beyond import rules
from relaplace.laplace.beyond.integrator import Integrator
from relaplace.laplace.beyond.rules import IMPORTANCE, LARGEST_BLOCK, METHODS, QUADRATURE
from relaplace.support.errors import ModelError
from relaplace.support.problems import listed
from relaplace.support.types import Indices
from relaplace.tape.compiler.by_block import Blocks
from relaplace.tape.compiler.program import compile_program


class LinkedError(ModelError):
    """A block is too large for quadrature."""


def checked(integrate: Any, points: Any) -> tuple[str, int | None]:
    """Draws come in pairs, so an odd number of them is rounded up."""
    if not isinstance(integrate, str) or integrate not in METHODS:
        what = f"integrate must be one of {', '.join(METHODS)}, and not {integrate!r}."
        raise ModelError(f"{what} {suggestion(str(integrate), METHODS)}")
    if points is None:
        return integrate, None
    if integrate not in rules.MOST_POINTS:
        what = f"points is {points!r}, but the Laplace approximation has none to choose."
        raise ModelError(f'{what}\nGive integrate="quadrature" or integrate="importance" too.')
    most = rules.MOST_POINTS[integrate]
    if isinstance(points, bool) or not (
        isinstance(points, numbers.Integral) and 1 <= int(points) <= most
    ):
        what = "nodes a dimension" if integrate == QUADRATURE else "draws"
        raise ModelError(
            f"points must be a whole number of {what} from 1 to {most:,}, and not {points!r}."
        )
    return integrate, int(points) + int(points) % 2 * (integrate == IMPORTANCE)


def integrated(joint: Joint, definition: Definition, name_of: Callable[[int], str]) -> Joint:
    """With the definition's integral. `name_of` gives the name of a free value."""
    method, points, count = definition.integrate, definition.points, len(joint.start)
    if method not in rules.MOST_POINTS or not count:
        return joint
    recorded = definition.record(definition.parameters.start, spare=count)
    trace, used, first = recorded.trace, ~joint.unused, definition.parameters.size + 1
    length, blocks = len(trace), Blocks(trace, recorded.objective, count)
    sizes = np.bincount(blocks.of, used)
    if (largest := max(int(sizes.max()), 1)) > LARGEST_BLOCK and method == QUADRATURE:
        members = np.flatnonzero(used & (blocks.of == sizes.argmax()))
        raise _too_large(definition, members + definition.parameters.n_fixed, name_of)
    if (method, points) == (QUADRATURE, 1):  # which is Laplace's
        return joint
    root = blocks.weighted(np.arange(first, first + count, dtype=np.int32))
    program = compile_program(trace, np.array([root], np.int32), total=True)
    points = points or rules.default_points(method, largest, length)
    (integrator := Integrator(method, points, program, blocks.of, used)).require_room()
    return joint.using(integrator)


def _too_large(definition: Definition, slots: Indices, name_of: Callable[[int], str]) -> ModelError:
    parameters, way = definition.parameters, 'Use integrate="importance", which takes any number.'
    own = {x: np.intersect1d(parameters.slots[x], slots) for x in parameters.random}
    # The first of each name show what links them.
    shown = np.sort(np.concatenate([x[: max(10 // len(own), 1)] for x in own.values()]))[:10]
    names = [name_of(x) for x in (slots if len(slots) <= 12 else shown).tolist()]
    rest = [f"{len(slots) - len(names):,} more"] * (len(slots) > len(names))
    if sum(len(x) > 0 for x in own.values()) > 1:
        way += " If one of these names is a coefficient, as in REML, take it out of `random`."
        way += " For a formula, pass reml=False."
    return LinkedError(
        f"quadrature takes random effects in independent blocks of at most {LARGEST_BLOCK}, but "
        f"{len(slots):,} are linked in one: {listed(names + rest)}.\n{way}"
    )
