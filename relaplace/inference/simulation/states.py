"""Draw the random effects, each after those that its distribution depends on.

The arguments of every `rl.latent` are compiled into one program. Its nodes and the draws are put
into levels, and a simulation climbs them, so a random walk costs no more than one pass over the
tape.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from relaplace.definition.compiled import Compiled
from relaplace.definition.function import Recorded
from relaplace.definition.statements import Term
from relaplace.dist.base import Distribution
from relaplace.dist.gaussian.separable import Separable
from relaplace.dist.gaussian.vectors import Gaussian
from relaplace.inference.simulation.levels import levels
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats, Indices
from relaplace.tape.compiler.program import compile_program
from relaplace.tape.compiler.stage import GRADIENT, VALUE
from relaplace.tape.runtime.jacobian import jacobian_of
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.scalar.operations import DOT
from relaplace.tape.tracing.traced import Traced

CANNOT = "the model cannot be simulated"


def draw(
    term: Term,
    distribution: Distribution,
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

    distribution, size = distribution._by_draw(chosen), rows[0].shape
    parts = distribution.factors if isinstance(distribution, Separable) else [distribution]
    if any(isinstance(each, Gaussian) and each._length() is None for each in parts):
        size += event
    try:
        with np.errstate(all="ignore"):
            options: Any = {} if totals is None else {"n": totals}
            return np.asarray(distribution.sample(rng, size, **options), float)
    except ValueError as error:
        raise ModelError(
            f"a simulation failed, as when the states have run off to extremes: {error}\n"
            f"  {term.site}"
        ) from None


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
            values = values if values.ndim > term.distribution._event_ndim else values[None]
            terms.append(Term(values, term.distribution._map(numbered), term.site, None))
        self._program = compile_program(trace, np.concatenate(roots))
        self._model, self._start = model, trace.values(np.arange(1, 1 + model.parameters.size))
        self._find_inputs(terms)
        self.masks = [self._drawn_in(term) for term in terms]  # over each term's draws
        self._steps = self._schedule([term for term in terms if term.values.size])

    def _drawn_in(self, term: Term) -> np.ndarray:
        events = tuple(range(-term.distribution._event_ndim, 0))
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
        program, n = self._program, self._program.n_fixed
        replay = Replay(program)
        replay.set_fixed(flat[:n])
        replay.set_random(flat[n:])
        return jacobian_of(replay, outputs)

    def _find_inputs(self, terms: list[Term]) -> None:
        """For each output that is a value, the input that its draw sets, and its slopes."""
        size, n = len(self._program.outputs.node), self._program.n_fixed
        outputs = np.concatenate([np.empty(0, int), *(term.values.ravel() for term in terms)])
        owners = np.repeat(np.arange(len(terms)), [term.values.size for term in terms])
        moved = self._start + np.random.default_rng(0).uniform(0.05, 0.1, len(self._start))
        slopes = self._slopes(self._start, outputs)
        bent = abs(self._slopes(np.append(self._start[:n], moved[n:]), outputs) - slopes).sum(
            axis=1
        )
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
        program, code = self._program, self._program.code
        first, last = program.stages[VALUE], program.stages[GRADIENT]
        span = slice(code.start[first], code.start[last])
        owner = np.repeat(np.arange(first, last), np.diff(code.start[first : last + 1]))
        product = code.op[owner] == DOT
        edges = [(code.left[span], owner), (code.right[span][product], owner[product])]
        draw_of, draws = np.full(len(self._input), -1), list[Indices]()
        for term in terms:
            batch = term.values.shape[: term.values.ndim - term.distribution._event_ndim]
            begin = draws[-1].max() + 1 if draws else last
            draws.append(begin + np.arange(math.prod(batch)).reshape(batch))
            draw_of[term.values.reshape(draws[-1].size, -1)] = draws[-1].reshape(-1, 1)

            def link(array: Any, own: int, to: Indices = draws[-1]) -> Any:
                nodes = program.outputs.node[array]
                if (nodes >= program.random.start).any():
                    pair = np.broadcast_arrays(
                        nodes, to.reshape(to.shape + (1,) * min(own, array.ndim))
                    )
                    edges.append((pair[0].ravel(), pair[1].ravel()))
                return array

            term.distribution._by_draw(link)
        # A draw sets its own inputs, and waits for any other that its values read.
        outputs, inputs = self._reads.tocoo().coords
        sets = self._input[outputs] == inputs
        nodes, drawing = program.random.start + inputs, draw_of[outputs]
        edges += (drawing[sets], nodes[sets]), (nodes[~sets], drawing[~sets])
        sources, targets = (
            np.concatenate(each).astype(np.int64) for each in zip(*edges, strict=True)
        )
        size = draws[-1].max() + 1 if draws else last
        level = levels(sources, targets, (np.arange(size) >= last).astype(np.int64))

        waiting = []
        for term, numbers in zip(terms, draws, strict=True):
            if (own := level[numbers]).min() < 0:
                what = "the distribution of these random effects depends on themselves."
                raise self._refuse(term, what, "Write them as a sequence, or as one dist.GMRF")
            if (own[~(drawn := self._drawn_in(term))] > 1).any():
                raise self._frozen(term)
            order = np.flatnonzero(drawn)[np.argsort(own[drawn], kind="stable")]
            parts = np.split(order, np.flatnonzero(np.diff(own.ravel()[order])) + 1)
            for part in filter(len, parts):
                waiting.append((own.flat[part[0]], term, np.unravel_index(part, own.shape)))
        waiting.sort(key=lambda step: step[0])
        order = first + np.argsort(level[first:last], kind="stable")
        ends = np.searchsorted(level[order], [0, *(step[0] for step in waiting)])
        spans = itertools.pairwise(ends)
        return [_Step(order[a:b], *step[1:]) for (a, b), step in zip(spans, waiting, strict=True)]

    def __call__(self, flat: Floats, rng: np.random.Generator) -> Floats:
        program, (scale, node) = self._program, self._program.outputs
        replay = Replay(program)
        replay.set_fixed(flat[: program.n_fixed])
        replay.set_random(flat[program.n_fixed :])
        before = replay.outputs()
        values = replay.update(np.empty(0, np.int64))
        u, moves = values[program.random], np.zeros(program.n_random)
        for nodes, term, rows in self._steps:
            replay.update(nodes)
            drawn = draw(term, term.distribution, rows, rng, lambda k: scale[k] * values[node[k]])
            outputs = term.values[rows].ravel()
            # A value is linear, so it has moved by its slopes times the moves of its other inputs.
            change = drawn.ravel() - before[outputs]
            if self._shared[outputs].any():
                change -= self._reads[outputs] @ moves
            inputs, change = self._input[outputs], change / self._slope[outputs]
            moves[inputs] = change
            u[inputs] += change
        return u.copy()
