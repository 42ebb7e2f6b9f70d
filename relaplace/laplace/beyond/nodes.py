"""What a rule adds to the Laplace approximation, with its derivatives.

With H = L Lᵀ, a rule's weights π_k, and u_k = û + L⁻ᵀ z_k:

    C = −Σ_b log Σ_k π_k exp(½ |z_kb|² − f_b(u_k) + f_b(û))

Let p_kb be each node's share of its block's sum. Then C changes as Σ p_kb f_b(u_k) − Σ f_b(û) does
with p held, so its derivatives in θ, û and L take one more sweep at each node. Draws are
shifted to the mean besides, which leaves the formula as it is.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from relaplace.laplace.beyond.centring import Centring
from relaplace.laplace.beyond.integrator import Integrator
from relaplace.laplace.beyond.rules import IMPORTANCE
from relaplace.sparse import Factor
from relaplace.sparse.adjoint import pulled_back, subtract_outer
from relaplace.sparse.layout import Layout
from relaplace.sparse.solve import substitute
from relaplace.support.cores import side_by_side
from relaplace.support.kernels.jit import kernel, pointer
from relaplace.support.kernels.references import address_of, call_at, call_directly, reference
from relaplace.support.types import Floats, Indices
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.runtime.driven import RANDOM, Driven, pull_afresh
from relaplace.tape.runtime.replay import Replay

_SHARED = 30_000  # terms over all nodes, from which a second thread repays its start
_STRETCH = 2e7  # terms in one call of the kernel, so that Ctrl-C is heard
_NEGLIGIBLE = 1e-18  # a node's share
# The rows of `vectors`. X and Y are in the factor's order.
_USED, _MODE, _CENTRE, _MODE_SLOPE, _CENTRE_SLOPE, _X, _Y = range(7)


class Slopes(NamedTuple):
    """The derivatives of C."""

    fixed: Floats
    mode: Floats
    hessian: Floats  # a symmetric matrix, at H's entries


class _Work(NamedTuple):
    """One thread's arrays."""

    tape: Driven
    output: Outputs
    layout: Layout
    values: Floats  # of L
    adjoints: Floats
    work: Floats
    position: Indices
    table: Floats
    columns: Indices
    blocks: Indices
    vectors: Floats
    squares: Floats  # ½ |z|², for each block
    substitute: int  # the address of that kernel


class Nodes:
    """A workspace. After `correction`, `shares` holds p, with a row for each node."""

    def __init__(self, integrator: Integrator, program: Program, factor: Factor) -> None:
        self._integrator, self._factor, rule = integrator, factor, integrator.rule
        self.shares = np.empty((len(rule.log_weights), len(integrator.sizes)))
        self.undefined = 0.0  # the most weight that any block has on nodes where f is NaN
        is_drawn = integrator.method == IMPORTANCE
        self._centring = Centring(program, factor, integrator.used) if is_drawn else None
        count = 2 if integrator.cost > _SHARED else 1
        self._replays = [Replay(integrator.program) for _ in range(count)]
        self._works = [self._work(replay) for replay in self._replays]
        pairs, cost = len(rule.table), integrator.cost + integrator.nodes * factor.analysis.size
        stretches = count * min(math.ceil(cost / (count * _STRETCH)), pairs)
        self._edges = (np.arange(stretches + 1) * pairs // stretches).tolist()

    def _work(self, replay: Replay) -> _Work:
        own, values, analysis = self._integrator, self._factor.values, self._factor.analysis
        vectors, work = np.zeros((_Y + 1, len(own.blocks))), np.empty(analysis.workspace)
        vectors[_USED] = own.used
        return _Work(
            replay.driven(),
            own.program.outputs,
            analysis.layout,
            values,
            np.empty(len(values)),
            work,
            analysis.position,
            own.rule.table,
            own.rule.columns,
            own.blocks,
            vectors,
            np.empty(len(own.sizes)),
            address_of(substitute, analysis.layout, values, values, work, True, True),
        )

    def correction(self, theta: Floats, mode: Floats) -> float:
        """C, once the factor is that of H at this point. Where f is NaN, the density is zero."""
        shift = self._centring.shift(theta, mode) if self._centring else 0.0
        for replay, work in zip(self._replays, self._works, strict=True):
            replay.set_fixed(theta)
            work.vectors[_MODE], work.vectors[_CENTRE] = mode, mode + shift
        self._visit(logs := self.shares, False)
        logs[1] = centre = logs[0].copy()  # which is its own opposite, and so is swept once
        logs += (log_weights := self._integrator.rule.log_weights)
        tops, self.undefined = logs.max(axis=0), 0.0
        if np.isnan(tops).any():
            self.undefined = float((np.exp(log_weights) * np.isnan(logs)).sum(axis=0).max())
            tops = np.nan_to_num(logs, False, -np.inf, np.inf, -np.inf).max(axis=0)
        logs -= tops
        totals = np.exp(logs, logs).sum(axis=0)
        logs /= totals
        found = float((centre - tops - np.log(totals)).sum())
        return found if math.isfinite(found) else math.inf

    def slopes(self, shares: Floats | None = None) -> Slopes:
        """After a `correction`, with its own shares or with others."""
        for work in self._works:
            work.tape.adjoints[:] = work.adjoints[:] = work.vectors[_MODE_SLOPE:] = 0.0
        self._visit(self.shares if shares is None else shares, True)
        fixed = np.sum([replay.pull_fixed() for replay in self._replays], axis=0)
        mode, centre = np.sum([work.vectors[_MODE_SLOPE:_X] for work in self._works], axis=0)
        factor, of_factor = self._factor, np.sum([work.adjoints for work in self._works], axis=0)
        more = self._centring.pull(centre, of_factor) if self._centring else (0.0, 0.0, 0.0)
        entries = pulled_back(factor.analysis, factor.values, of_factor)
        return Slopes(fixed + more[0], mode + centre + more[1], entries + more[2])

    def _visit(self, rows: Floats, pulls: bool) -> None:
        edges, count = self._edges, len(self._works)
        for first in range(0, len(edges) - 1, count):
            tasks = [
                functools.partial(call_directly, _visit, work, edges[k], edges[k + 1], rows, pulls)
                for k, work in enumerate(self._works, first)
            ]
            side_by_side(*tasks) if tasks[1:] else tasks[0]()


@kernel
def _visit(arrays: _Work, first: int, last: int, rows: Floats, pulls: bool) -> None:
    """Sweep the tape at some pairs of nodes, and put ½ |z_b|² − f_b into their rows.

    If it `pulls`, the rows are the shares, and the derivatives are added up.
    """
    own = reference(arrays)
    tape, vectors, count, m = own.tape, own.vectors, rows.shape[1], len(own.blocks)
    x, y, blocks, position = (
        vectors[_X],
        vectors[_Y],
        pointer(own.blocks, 0),
        pointer(own.position, 0),
    )
    inputs, slopes = (
        pointer(tape.values, tape.state[RANDOM]),
        pointer(tape.adjoints, tape.state[RANDOM]),
    )
    for pair in range(first, last):
        for b in range(count):
            own.squares[b] = 0.0
        for i in range(m):
            z = own.table[pair, own.columns[i]] * vectors[_USED, i]
            x[position[i]], y[i] = z, 0.0
            own.squares[blocks[i]] += 0.5 * z * z
        call_at(own.substitute, None, own.layout, own.values, x, own.work, False, True)
        for node in range(2 * pair, 2 * pair + (2 if pair else 1)):
            sign, is_needed = -1.0 if node & 1 else 1.0, not pulls
            for b in range(count):
                weight = rows[node, b] - (node == 0) if pulls else 0.0
                inputs[m + b] = weight if abs(weight) > _NEGLIGIBLE else 0.0
                is_needed |= inputs[m + b] != 0.0
            if not is_needed:
                continue
            for i in range(m):
                # A block with no share stays at the mode, where it is sure to be defined.
                stays = not pair or (pulls and inputs[m + blocks[i]] == 0.0)
                inputs[i] = (
                    vectors[_MODE, i] if stays else vectors[_CENTRE, i] + sign * x[position[i]]
                )
            pull_afresh(tape, own.output)
            for b in range(count):
                if not pulls:
                    rows[node, b] = own.squares[b] - slopes[m + b]
                slopes[m + b] = 0.0
            for i in range(m):
                vectors[_CENTRE_SLOPE if pair else _MODE_SLOPE, i] += slopes[i]
                y[position[i]] += sign * slopes[i]
                slopes[i] = 0.0
        if pulls:
            call_at(own.substitute, None, own.layout, own.values, y, own.work, True, False)
            subtract_outer(own.layout, own.adjoints, x, y)
