"""Record roots and integrals, so that the tape gives their derivatives to third order.

A routine's node has no derivatives: to the rest of the tape, what it finds is a constant. After a
root x with Jacobian J, the tape takes three steps x ← x − J⁻¹ f(x). They change nothing, but each
makes one more order of x's derivatives those of the implicit function theorem. An integral comes
with those of its derivatives, and the tape holds their Taylor polynomial about the present point.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from relaplace.support.errors import ModelError
from relaplace.support.types import Ids, Shape
from relaplace.tape.ancestry.blame import STEPS, element, failure_of
from relaplace.tape.numpy_api.ufuncs import guarded_product
from relaplace.tape.record import open_trace, recording
from relaplace.tape.routines import machine, newton, panels
from relaplace.tape.routines.bodies import Body, Recorded
from relaplace.tape.routines.formulas import ZERO, Formulas
from relaplace.tape.scalar import deferred
from relaplace.tape.scalar import operations as ops
from relaplace.tape.tracing.sites import current_site, mistake
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import Traced, elementwise, ids_of, lift

Function = Callable[[Any], Any]

_ROOT, _QUAD = ops.ROUTINE, ops.OUTCOME  # their places in the table of deferred kernels
_LARGEST_SYSTEM, _MOST_DERIVATIVES = 100, 2000
_PEAKED = [ops.CODES[name] for name in ("exp", "logaddexp")]
deferred.register_routine(_ROOT, newton.solve)
deferred.register_routine(_QUAD, panels.integrate)


@contextlib.contextmanager
def _on_a_trace(function: Function, name: str) -> Iterator[Trace]:
    if not callable(function):
        raise mistake(f"{name} takes a function first.", f"Write {name}(lambda x: ..., ...).")
    if (trace := open_trace()) is not None:
        yield trace
    else:
        with recording(function, np.empty(0), np.empty(0)) as (trace, _):
            yield trace


def _broadcast(name: str, what: str, *shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(map(str, dict.fromkeys(shapes)))
        remedy = "Give them one shape, or shapes that broadcast."
        raise mistake(f"in {name}, {what} have shapes {listed}.", remedy) from None


def _run(trace: Trace, code: bytes, given: Ids) -> tuple[Ids, Ids]:
    """A routine for each row of ids. Gives its node, and the cells that it fills."""
    deferred.load(machine.header(code, machine.KIND))
    if code not in trace.routines:
        trace.routines[code] = int(
            _copies(trace, trace.constants(np.frombuffer(code))[None], 0)[0, -1]
        )
    room = np.zeros((len(given), machine.header(code, machine.FOUND)), np.int32)
    # Each run begins with the kind of all that it is to hold, so that no stage divides it.
    cells = _copies(trace, np.hstack([given, room]), trace.rows(ops.SUM, given))
    operands = np.column_stack([np.full(len(given), trace.routines[code]), cells[:, -1]])
    return trace.rows(ops.ROUTINE, operands), cells[:, given.shape[1] :]


def _copies(trace: Trace, ids: Ids, before: Any) -> Ids:
    operands = np.stack([ids, np.arange(ids.size).reshape(ids.shape) + len(trace) - 1], axis=-1)
    operands[:, 0, 1] = before
    return trace.rows(ops.COPY, operands)


def _outcomes(trace: Trace, cells: Ids, routines: Any) -> Traced:
    pairs = np.stack(np.broadcast_arrays(cells, routines), axis=-1)
    return Traced(trace, trace.rows(ops.OUTCOME, pairs)[()])


def _plain(trace: Trace, result: Traced, routines: Ids, *, strict: bool) -> Any:
    """For what no parameter enters."""
    status = trace.values(routines)
    if strict and status.any():
        index = np.unravel_index(np.argmax(status != 0), status.shape)
        what = f"{current_site()}{element(index)}: {failure_of(trace, int(routines[index]))}"
        raise ModelError(f"this cannot be worked out.\n  {what}.\nCheck f, and what it is given.")
    return result.current()[()]


def root(function: Function, start: Any, low: Any, high: Any, *, strict: bool = False) -> Any:
    """With `strict`, a failure that no parameter could mend is an error, and not NaN."""
    with _on_a_trace(function, "rl.root") as trace:
        given = [np.asarray(ids_of(trace, each)) for each in (start, low, high)]
        shape = _broadcast("rl.root", "x0 and the bracket", *(each.shape for each in given))
        if 0 in shape:
            return np.zeros(shape)
        for _ in range(2):
            at = trace.values(np.broadcast_to(given[0], shape))
            run = Recorded("rl.root", trace, function, at)
            if run.outputs.shape == shape or not _fits(shape, run.outputs.shape):
                break
            if 0 in (shape := run.outputs.shape):
                return np.zeros(shape)
        if run.outputs.shape != at.shape:
            what = f"in rl.root, x has shape {at.shape} and f(x) has shape {run.outputs.shape}."
            raise mistake(what, "Return one equation for each unknown, in the shape of x0.")
        ends = np.stack([np.broadcast_to(each, shape).ravel() for each in given])
        cells, routines = np.zeros((2, at.size), np.int32)
        inverses, moves = [], False
        for members in _systems(run):
            n = members.shape[1]
            for body, rows, leaves in run.alike(
                run.variables.flat[members], run.outputs.flat[members]
            ):
                own = members[rows]
                nodes, found = _run(trace, _root_code(body), np.hstack([leaves, *ends[:, own]]))
                cells[own], routines[own] = found[:, :n], nodes[:, None]
                inverses.append((own, found[:, n:-1].reshape(-1, n, n), nodes[:, None, None]))
                moves = moves or bool(trace.kinds(leaves).any())
        x = _outcomes(trace, cells.reshape(shape), routines.reshape(shape))
        if not moves:
            return _plain(trace, x, routines.reshape(shape), strict=strict)
        steps = [(own, _outcomes(trace, *rest)) for own, *rest in inverses]
        for _ in range(3):
            misfit, x = np.ravel(lift(function(x.copy()), trace)), x.flatten()
            for own, inverse in steps:
                x[own] -= _applied(inverse, misfit[own])
            x = x.reshape(shape)[()]
        return x


def _fits(shape: Shape, within: Shape) -> bool:
    pairs = zip(shape[::-1], within[::-1], strict=False)
    return len(shape) <= len(within) and all(own in (1, other) for own, other in pairs)


def _applied(inverse: Traced, misfit: Traced) -> Any:
    """At a root where f has no slope, the step is still zero."""
    if inverse.shape[-1] == 1:
        return guarded_product(misfit, inverse[..., 0])
    return (inverse * misfit[:, None]).sum(axis=-1)


def _systems(run: Recorded) -> Iterator[Any]:
    """For each size of system, the places of its unknowns as rows."""
    if (count := run.variables.size) <= 1:
        yield np.zeros((count, 1), np.int64)
        return
    labels = run.systems()
    sizes, order = np.bincount(labels)[labels], np.argsort(labels, kind="stable")
    if sizes.max() > _LARGEST_SYSTEM:
        raise mistake(
            f"rl.root is given {sizes.max():,} equations that depend on one another, and it solves "
            f"up to {_LARGEST_SYSTEM} together.",
            "If each was meant to have one unknown, look for a sum or a mean over x. For a "
            "recursion, solve each step in a loop.",
        )
    for size in np.unique(sizes):
        yield order[sizes[order] == size].reshape(-1, size)


@functools.lru_cache(256)
def _root_code(body: Body) -> bytes:
    own = Formulas(body)
    slopes = [own.slope(f, x) for f in own.outputs for x in own.variables]
    n, noise = len(own.variables), list(map(own.noise, own.outputs))
    return own.code(_ROOT, 3 * n, n + n * n + 1, [[*own.outputs, *slopes, *noise]])


def quad(function: Function, a: Any, b: Any, *, strict: bool = False) -> Any:
    with _on_a_trace(function, "rl.quad") as trace:
        a, b = lift(a, trace), lift(b, trace)
        shape = _broadcast("rl.quad", "the limits", a.shape, b.shape)
        if 0 in shape:
            return np.zeros(shape)
        low, high = (np.broadcast_to(each.current(), shape) for each in (a, b))
        if not (a.is_constant() and b.is_constant()):
            function, low, high = _between_constants(function, a, b)
        run = Recorded("rl.quad", trace, function, np.clip(0.5, low, high)[...])
        shape = _broadcast("rl.quad", "the limits and f(x)", shape, run.outputs.shape)
        if 0 in shape:
            return np.zeros(shape)
        ends = run.variables, run.outputs, trace.constants(low), trace.constants(high)
        variables, outputs, *limits = (np.broadcast_to(x, shape).reshape(-1, 1) for x in ends)
        cells, routines = np.zeros((2, len(outputs)), np.int32)
        changes, moves = np.zeros(len(outputs), np.int32), False
        for body, rows, leaves in run.alike(variables, outputs):
            kinds = np.bitwise_or.reduce(trace.kinds(leaves), axis=0, initial=0)
            code, terms = _quad_code(
                body, tuple(np.where(kinds & ops.RANDOM, 3, kinds > 0).tolist())
            )
            nodes, found = _run(trace, code, np.hstack([leaves, *(x[rows] for x in limits)]))
            cells[rows], routines[rows], moves = found[:, 0], nodes, moves or kinds.any()
            if terms:
                slopes = _outcomes(trace, found[:, 1:-1], nodes[:, None])
                changes[rows] = _taylor(Traced(trace, leaves), terms, slopes)
        value = _outcomes(trace, cells.reshape(shape), routines.reshape(shape))
        if not moves:
            return _plain(trace, value, routines.reshape(shape), strict=strict)
        return value + Traced(trace, changes.reshape(shape)[()])


def _between_constants(function: Function, a: Traced, b: Traced) -> tuple[Function, Any, Any]:
    """A change of variable that takes the parameters out of the limits."""
    low, high = np.broadcast_arrays(a.current(), b.current())
    has_low, has_high = (
        ~np.isinf(x) | (own.tape.kinds(own.ids) > 0) for x, own in ((low, a), (high, b))
    )
    origin = np.where(has_low, a, np.where(has_high, b, 0.0))
    scale = np.where(has_low & has_high, b - a, 1.0)
    low, high = np.where(has_low, 0.0, low), np.where(has_high, 1.0 * has_low, high)
    return lambda t: lift(function(origin + scale * t), a.tape) * scale, low, high


@functools.lru_cache(256)
def _quad_code(body: Body, orders: tuple[int, ...]) -> tuple[bytes, list[tuple[int, ...]]]:
    """`orders` is 3 for each random leaf, and 1 for each fixed one.

    Also gives the leaves that each derivative is taken in. None needs two fixed ones.
    """
    own, random = Formulas(body), [k for k, order in enumerate(orders) if order == 3]
    fixed = [(k,) for k, order in enumerate(orders) if order == 1]
    wanted = [
        (*rest, *last)
        for size in range(4)
        for last in [(), *fixed][: 1 if size == 3 else None]
        for rest in itertools.islice(
            itertools.combinations_with_replacement(random, size), _MOST_DERIVATIVES + 1
        )
    ]
    if len(wanted) > _MOST_DERIVATIVES:
        raise mistake(
            f"the function given to rl.quad takes {len(random):,} values that depend on random "
            f"effects, and {len(fixed):,} more that depend on parameters, for one integral.",
            "That is too many for its derivatives. Add up what is free of x before it meets x.",
        )
    found: dict[tuple[int, ...], int] = {(): own.outputs[0]}
    for axes in wanted[1:]:
        found[axes] = own.slope(found[axes[:-1]], own.leaves[axes[-1]])
    terms = [axes for axes in wanted[1:] if found[axes] != ZERO]
    # One that is differentiated again may not jump at a point that moves.
    terms.sort(key=lambda axes: len(axes) == 3 or not random)
    count = 1 + sum(len(axes) < 3 for axes in terms) * bool(random)
    integrands = [found[axes] for axes in ((), *terms)]
    steps = [x for x in own.needed(integrands) if own.reads[x] & own.varying]
    moving = own.bits(leaf for leaf, order in zip(own.leaves, orders, strict=True) if order)
    peaked = (own.nodes[x][1] for x in own.needed(own.outputs) if own.nodes[x][0] in _PEAKED)
    peaks = {x for operands in peaked for x in operands if own.reads[x] & own.varying}
    switches = [x for x in steps if STEPS[own.nodes[x][0]] and own.reads[x] & moving]
    lists = integrands[:count], integrands[count:], sorted(peaks), switches
    return own.code(_QUAD, 2, len(integrands) + 1, lists), terms


def _taylor(leaves: Traced, terms: list[tuple[int, ...]], slopes: Traced) -> Ids:
    """Σ slope · Π δ / Π k!, where each δ is zero and has the derivatives of its leaf."""

    @functools.cache
    def monomial(axes: tuple[int, ...]) -> Any:
        if len(axes) == 1:
            return elementwise(ops.CODES["offset"], leaves[:, axes[0]])
        repeats, product = axes.count(axes[-1]), monomial(axes[:-1]) * monomial(axes[-1:])
        return product * (1 / repeats) if repeats > 1 else product

    monomials = np.column_stack([monomial(axes).ids for axes in terms])
    pairs = np.stack([monomials, slopes.ids], axis=-1)
    return leaves.tape.reduced(ops.GUARDED_DOT, pairs.reshape(len(pairs), -1))
