"""Draw the random effects, each after those that its distribution depends on.

The arguments of every `rl.latent` are compiled into one program. Its nodes and the draws are put
into levels, and a simulation climbs them, so a random walk costs no more than one pass over the
tape.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from relaplace.definition.compiled import Compiled
from relaplace.definition.function import Recorded
from relaplace.definition.statements import Term
from relaplace.dist.family import Family
from relaplace.dist.gaussian.vectors import Gaussian
from relaplace.inference.simulation.levels import levels
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats, Indices
from relaplace.tape.compiler.program import compile_program
from relaplace.tape.compiler.stage import GRADIENT, VALUE
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.scalar.operations import DOT
from relaplace.tape.tracing.traced import Traced

Edges = list[tuple[Any, ...]]  # pairs of arrays: what is needed, and what needs it

CANNOT = "the model cannot be simulated"


def draw(
    term: Term,
    distribution: Family,
    rows: tuple[Indices, ...],
    rng: np.random.Generator,
    read: Callable[[Any], Any] = np.asarray,
    totals: Any = None,
) -> Floats:
    """Some of a term's draws. `read` turns a parameter's entries into numbers."""
    batch, event = term.values.shape[: len(rows)], term.values.shape[len(rows) :]

    def chosen(array: Any, own: int) -> Any:
        if array.ndim > own:
            array = np.broadcast_to(array, batch + array.shape[array.ndim - own :])[rows]
        return read(array)

    try:
        with np.errstate(all="ignore"):
            if distribution.is_custom:
                return np.asarray(distribution.map_parameters(read).sample(rng, batch), float)[rows]
            distribution, size = distribution.map_by_draw(chosen), rows[0].shape
            parts = getattr(distribution, "factors", [distribution])
            if any(isinstance(each, Gaussian) and each.length() is None for each in parts):
                size += event
            options: Any = {} if totals is None else {"n": totals}
            return np.asarray(distribution.sample(rng, size, **options), float)
    except ValueError as error:
        cause = "" if distribution.is_custom else ", as when the states have run off to extremes"
        raise ModelError(f"a simulation failed{cause}: {error}\n  {term.site}") from None


class _Step(NamedTuple):
    """Some draws of one term, after the nodes that they need."""

    nodes: Indices
    term: Term  # whose values and parameters are the numbers of the program's outputs
    rows: tuple[Indices, ...]


class StateSampler:
    """A value given to `rl.latent` may be linear in several random effects, like x[t] − x[t − 1].

    Its draw then sets the last of them that no other sets.
    """

    def __init__(self, model: Compiled, recorded: Recorded) -> None:
        trace, roots, count = recorded.trace, [np.empty(0, np.int32)], 0

        def numbered(array: Any) -> Any:
            nonlocal count
            ids = array.ids if isinstance(array, Traced) else trace.constants(np.asarray(array))
            roots.append(np.ravel(ids).astype(np.int32))
            count += np.size(ids)
            return np.arange(count - np.size(ids), count).reshape(np.shape(ids))

        terms = []
        for term in recorded.statements.latent:
            values = numbered(term.values)
            values = values if values.ndim > term.distribution.event_ndim else values[None]
            terms.append(Term(values, term.distribution.map_parameters(numbered), term.site, None))
        self._program = compile_program(trace, np.concatenate(roots))
        self._model, self._start = model, trace.values(np.arange(1, 1 + model.parameters.size))
        self._find_inputs(terms)
        self.masks = [self._drawn_in(term) for term in terms]  # over each term's draws
        self._steps = self._schedule([term for term in terms if term.values.size])

    def _drawn_in(self, term: Term) -> np.ndarray:
        events = tuple(range(-term.distribution.event_ndim, 0))
        drawn = self._input[term.values] >= 0
        if (drawn.any(axis=events) != drawn.all(axis=events)).any():
            raise self._frozen(term)
        return np.asarray(drawn.any(axis=events))

    def _frozen(self, term: Term) -> ModelError:
        what = "these random effects would have to be drawn given one that is frozen."
        return self._refuse(term, what, "Freeze only the first of a sequence of steps")

    def log_jacobian(self, flat: Floats) -> float:
        """Of the values in their inputs. A density of u / σ needs it, to be one of u."""
        outputs = np.flatnonzero(self._input >= 0)
        slopes = self._slopes(flat, outputs)[np.arange(len(outputs)), self._input[outputs]]
        return float(np.log(np.abs(slopes)).sum()) if len(outputs) else 0.0

    def _refuse(self, term: Term, what: str, remedy: str) -> ModelError:
        return ModelError(f'{CANNOT}: {what}\n  {term.site}\n{remedy}, or pass states="hold".')

    def _slopes(self, flat: Floats, outputs: Indices) -> Any:
        return Replay(self._program).at(flat).whole_jacobian(outputs)

    def _find_inputs(self, terms: list[Term]) -> None:
        """For each output that is a value, the input that its draw sets, and its slopes."""
        size, n = len(self._program.outputs.node), self._program.n_fixed
        outputs = np.concatenate([np.empty(0, int), *(term.values.ravel() for term in terms)])
        owners = np.repeat(np.arange(len(terms)), [term.values.size for term in terms])
        moved = self._start + np.random.default_rng(0).uniform(0.05, 0.1, len(self._start))
        slopes = self._slopes(self._start, outputs)
        moved[:n] = self._start[:n]
        bent = abs(self._slopes(moved, outputs) - slopes).sum(axis=1)
        for row in np.flatnonzero(~(bent <= 1e-9 * abs(slopes).sum(axis=1))):
            what = "the values given to rl.latent are not linear in the random effects."
            raise self._refuse(terms[owners[row]], what, "Give the random effects themselves")
        self._input, self._slope = np.full(size, -1), np.ones(size)
        self.drawn = np.zeros(self._program.n_random, np.bool_)
        widths = np.diff(slopes.indptr)
        for row in np.argsort(widths, kind="stable")[np.count_nonzero(widths == 0) :]:
            span = slice(slopes.indptr[row], slopes.indptr[row + 1])
            inputs = slopes.indices[span]
            if self.drawn[inputs].all():
                what = f"{self._model.slot_name(n + inputs.max())} is given more than one density."
                raise self._refuse(terms[owners[row]], what, "Give it one")
            at = np.argmax(np.where(self.drawn[inputs], -1, inputs))
            self._input[outputs[row]], self._slope[outputs[row]] = inputs[at], slopes.data[span][at]
            self.drawn[inputs[at]] = True
        entries = slopes.tocoo()
        places = outputs[entries.row], entries.col
        self._reads = sparse.csr_array((entries.data, places), (size, self._program.n_random))
        self._shared = np.diff(self._reads.indptr) > 1

    def _schedule(self, terms: list[Term]) -> list[_Step]:
        """The draws in the order of their levels, each with the nodes that come just before it."""
        first, last = self._program.stages[VALUE], self._program.stages[GRADIENT]
        # In the graph of what needs what, each draw has a number after those of the nodes.
        size, draws = last, []
        for term in terms:
            batch = term.values.shape[: term.values.ndim - term.distribution.event_ndim]
            draws.append(size + np.arange(math.prod(batch)).reshape(batch))
            size += math.prod(batch)
        edges = [*self._node_edges(first, last), *self._value_edges(terms, draws)]
        for term, numbers in zip(terms, draws, strict=True):
            edges += self._parameter_edges(term, numbers)
        sources, targets = (np.concatenate(x, None, dtype=int) for x in zip(*edges, strict=True))
        level = levels(sources, targets, (np.arange(size) >= last).astype(np.int64))

        batches = [x for k, term in enumerate(terms) for x in self._batches(term, level[draws[k]])]
        batches.sort(key=lambda batch: batch[0])
        nodes = first + np.argsort(level[first:last], kind="stable")
        parts = np.split(nodes, np.searchsorted(level[nodes], [batch[0] for batch in batches]))
        return [_Step(part, *batch[1:]) for part, batch in zip(parts, batches, strict=False)]

    def _node_edges(self, first: int, last: int) -> Edges:
        """A node needs its operands."""
        code = self._program.code
        span = slice(code.start[first], code.start[last])
        owner = np.repeat(np.arange(first, last), np.diff(code.start[first : last + 1]))
        product = code.op[owner] == DOT
        return [(code.left[span], owner), (code.right[span][product], owner[product])]

    def _parameter_edges(self, term: Term, draws: Indices) -> Edges:
        """A draw needs the parameters of its distribution."""
        edges: Edges = []

        def link(array: Any, own: int) -> None:
            if ((nodes := self._program.outputs.node[array]) >= self._program.random.start).any():
                targets = draws.reshape(draws.shape + (1,) * min(own, array.ndim))
                edges.append(np.broadcast_arrays(nodes, targets))

        term.distribution.map_by_draw(link)
        return edges

    def _value_edges(self, terms: list[Term], draws: list[Indices]) -> Edges:
        """An input needs the draw that sets it, and that draw needs the others in its values."""
        draw_of = np.full(len(self._input), -1)
        for term, numbers in zip(terms, draws, strict=True):
            draw_of[term.values.reshape(numbers.size, -1)] = numbers.reshape(-1, 1)
        outputs, inputs = self._reads.tocoo().coords
        sets = self._input[outputs] == inputs
        nodes, drawing = self._program.random.start + inputs, draw_of[outputs]
        return [(drawing[sets], nodes[sets]), (nodes[~sets], drawing[~sets])]

    def _batches(self, term: Term, level: Indices) -> Iterator[tuple[int, Term, Any]]:
        """Each level that a term has draws on, with the term and the rows of those draws."""
        if level.min() < 0:
            what = "the distribution of these random effects depends on themselves."
            raise self._refuse(term, what, "Write them as a sequence, or as one dist.GMRF")
        if (level[~(drawn := self._drawn_in(term))] > 1).any():
            raise self._frozen(term)
        order = np.flatnonzero(drawn)[np.argsort(level[drawn], kind="stable")]
        for part in filter(len, np.split(order, np.flatnonzero(np.diff(level.flat[order])) + 1)):
            yield level.flat[part[0]], term, np.unravel_index(part, level.shape)

    def __call__(self, flat: Floats, rng: np.random.Generator) -> Floats:
        program, (scale, node) = self._program, self._program.outputs
        replay = Replay(program).at(flat)
        before = replay.outputs()
        values = replay.update(np.empty(0, np.int64))
        u, moves = values[program.random], np.zeros(program.n_random)
        for nodes, term, rows in self._steps:
            replay.update(nodes)
            drawn = draw(term, term.distribution, rows, rng, lambda k: scale[k] * values[node[k]])
            outputs = term.values[rows].ravel()
            drawn = drawn + term.distribution.flat_part(before[term.values[rows]])
            # A value is linear, so it has moved by its slopes times the moves of its other inputs.
            change = drawn.ravel() - before[outputs]
            if self._shared[outputs].any():
                change -= self._reads[outputs] @ moves
            inputs, change = self._input[outputs], change / self._slope[outputs]
            moves[inputs] = change
            u[inputs] += change
        return u.copy()
