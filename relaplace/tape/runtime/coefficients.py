"""Second derivatives in the coefficients of a linear predictor, for the cost of one sweep.

A coefficient reaches the objective only through leaves of templates, each of which is Aβ for a
constant matrix A. So with c the lanes' second derivatives in two leaves, f_ββ = Σ Aᵀ diag(c) A′,
and likewise for f_uβ.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.support.cores import in_background
from relaplace.support.types import Bools, Floats, Indices
from relaplace.tape.compiler.graph import FIRST_INPUT
from relaplace.tape.compiler.program import Program
from relaplace.tape.compiler.simplify import Outputs
from relaplace.tape.compiler.stage import HESSIAN, INPUTS, VALUE
from relaplace.tape.compiler.templates.tiles import Port, Template, downstream, laid_out
from relaplace.tape.compiler.templates.wiring import Product, compile_template
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.runtime.tile_sweeps import Task
from relaplace.tape.runtime.tiled import Tiled
from relaplace.tape.scalar.operations import DOT
from relaplace.tape.tracing.blocks import Lanes, as_index, ends, shifted, spread

_ROWS = 1 << 16  # entries of a dense matrix that are weighted at a time
_SHARED = 50_000  # entries of the lanes, from which a second thread repays its start


@dataclass
class _Leaf:
    """A has a one in each lane's column, or else is a matrix times a choice of coefficients."""

    columns: Any
    matrix: Any = None
    choice: Any = None
    is_random: bool = False

    @functools.cached_property
    def by_rows(self) -> Any:
        return self.matrix if sparse.issparse(self.matrix) else np.ascontiguousarray(self.matrix)

    @functools.cached_property
    def gram(self) -> Any:
        return self.matrix.T @ self.matrix


def coefficients_of(program: Program) -> Indices:
    """Those of the fixed inputs."""
    if not program.tiles:
        return np.empty(0, np.int64)
    found, barred = np.zeros((2, program.size), np.bool_)
    barred[: program.random.stop] = program.used(VALUE)
    for product in program.products:
        (found if _is_plain(product) else barred)[product.operands.node] = True
    for template in program.tiles.templates():
        is_linear = _linear(template)
        for node, _, places in template.inputs:
            (found if is_linear[node] else barred)[as_index(places)] = True
    return np.flatnonzero((found & ~barred)[program.fixed])


def _is_plain(product: Product) -> bool:
    """Whether it is of a matrix and one vector."""
    return bool(product.call.matrix.shape[1] == len(product.operands.node))


def _linear(template: Template) -> Bools:
    """For each node, whether it is only ever added, perhaps times data."""
    unit = template.unit
    code, terms = unit.code, slice(unit.code.start[unit.stages[VALUE + 1]])
    moves = downstream(unit, [port.node for port in template.inputs])
    op = np.repeat(code.op, np.diff(code.start))[terms]
    left, right = code.left[terms], code.right[terms]
    found = np.ones(len(code.op), np.bool_)
    both = (op == DOT) & moves[left] & moves[right]
    found[left[both | (op > DOT)]] = found[right[both]] = False
    return found


class Coefficients:
    """`places` are some that `coefficients_of` gave. `size` is that of the `entries`."""

    def __init__(self, program: Program, places: Indices) -> None:
        assert program.tiles
        self.places, self._program, self._count = places, program, len(places)
        self._column = np.full(program.stages[-1], len(places))  # a last one is for all else
        self._column[FIRST_INPUT + places] = np.arange(len(places))
        given = list(program.tiles.templates())
        read = np.zeros(program.stages[-1], np.bool_)
        for template in given:
            for port in template.inputs:
                if port.node >= template.unit.random.start:
                    read[as_index(port.places)] = True
        # The random inputs have the first rows, and other random leaves follow.
        read[program.random] = False
        self._others, self._row = np.flatnonzero(read), np.zeros(program.stages[-1], np.int64)
        self._row[np.r_[program.random, self._others]] = np.arange(
            program.n_random + len(self._others)
        )
        self._pairs: list[tuple[_Leaf, _Leaf, slice]] = []
        # Pairs that all lanes share are added up in the sweep, and come before the lanes' entries.
        self._shared: list[tuple[int, int]] = []
        self.size = room = sum(len(each.inputs) ** 2 for each in given)
        templates = [x for x in map(self._crossed, given) if x.hessian]
        self._tiles = laid_out(templates, [0, 0, room, room]) if templates else None

    def _crossed(self, template: Template) -> Template:
        """With an entry for each lane, in each pair of leaves that holds a coefficient."""
        first = template.unit.random.start
        leaves = {
            x.node: self._leaf(x.places, x.node >= first, template.size) for x in template.inputs
        }
        also = [k for k, x in leaves.items() if not x.is_random and np.any(x.columns < self._count)]
        if not also:
            return template
        unit, ports = compile_template(template.listing, True, also), []
        for scale, node, row, column in zip(*unit.hessian, unit.rows, unit.columns, strict=True):
            a, b = leaves[FIRST_INPUT + row], leaves[FIRST_INPUT + column]
            scale /= 2 if row == column else 1
            if not a.is_random and np.ndim(a.columns) == np.ndim(b.columns) == 0:
                ports.append(Port(node, scale, len(self._shared)))
                self._shared.append((a.columns, b.columns))
            elif not b.is_random:
                own = range(self.size, self.size + template.size)
                ports.append(Port(node, scale, own))
                self._pairs.append((a, b, slice(own.start, own.stop)))
                self.size = own.stop
        return template._replace(unit=unit, hessian=ports)

    def _leaf(self, places: Lanes, is_random: bool, count: int) -> _Leaf:
        if (low := ends(places)[0]) < self._program.stages[-1]:
            table = self._row if is_random else self._column
            return _Leaf(table[as_index(places)], is_random=is_random)
        product = next(x for x in self._program.products if low < x.results.stop)
        if not _is_plain(product):
            return _Leaf(self._count)
        matrix, rows = product.call.matrix, shifted(places, -product.results.start)
        matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
        rows = spread(rows, count) if isinstance(rows, int) else as_index(rows)
        columns, scale = self._column[product.operands.node], product.operands.scale
        choice = np.zeros((len(columns), self._count + 1))
        choice[np.arange(len(columns)), columns] = scale
        return _Leaf(columns, matrix[rows], choice)

    def entries(self, replay: Replay) -> Floats:
        """All the lanes' second derivatives at a replay's point."""
        found = np.zeros(self.size)
        if self._tiles:
            Tiled(self._tiles, replay.values()).sweep(found, Task(HESSIAN, VALUE, 0.0, INPUTS, 0))
        return found

    def assembled(self, entries: Floats, replay: Replay) -> tuple[Floats, Floats]:
        """f_ββ and f_uβ."""
        m, p = self._program.n_random, self._count
        own, cross = np.zeros((p + 1, p + 1)), np.zeros((m + len(self._others), p + 1))
        places = np.reshape(self._shared, (-1, 2)).astype(int).T
        np.add.at(own, tuple(places), entries[: len(self._shared)])

        def fill(total: Floats) -> None:
            for a, b, lanes in self._pairs:
                if a.is_random == (total is cross):
                    _add(total, a, entries[lanes], b)

        other = in_background(lambda: fill(own), m > 0 and self.size > _SHARED)
        fill(cross)
        other.result()
        if len(self._others):
            leaves = Outputs(np.ones(len(self._others)), self._others.astype(np.uint32))
            cross[:m] += replay.linearisation().matrix(leaves).T @ cross[m:]
        return (own + own.T)[:p, :p], np.ascontiguousarray(cross[:m, :p])


def _add(total: Floats, a: _Leaf, weights: Floats, b: _Leaf) -> None:
    """total += Aᵀ diag(weights) B."""
    if a.matrix is None and b.matrix is None:
        places = a.columns * total.shape[1] + b.columns
        if np.ndim(places):
            total += np.bincount(places, weights, total.size).reshape(total.shape)
        else:
            total.flat[places] += weights.sum()
        return
    if b.matrix is None:
        total, a, b = total.T, b, a
    if a.matrix is None:
        lanes = np.broadcast_to(a.columns, weights.shape), np.arange(len(weights) + 1)
        part = sparse.csc_array((weights, *lanes), (len(total), len(weights))) @ b.by_rows
    elif a is b and weights[0] == weights[-1] and not np.ptp(weights):
        part = weights[0] * a.gram
    else:
        part = _weighted(a.matrix, weights, b.matrix)
    part = (part.toarray() if sparse.issparse(part) else part) @ b.choice
    total += part if a.matrix is None else a.choice.T @ part


def _weighted(a: Any, weights: Floats, b: Any) -> Any:
    if sparse.issparse(a) or sparse.issparse(b):
        return a.T @ (sparse.diags_array(weights) @ b)
    step, total = max(_ROWS // a.shape[1], 256), 0.0
    for rows in (slice(k, k + step) for k in range(0, len(weights), step)):
        if a is b and weights[rows].min() >= 0:  # so that NumPy works out one triangle only
            half = a[rows].T * np.sqrt(weights[rows])
            total += half @ half.T
        else:
            total += (a[rows].T * weights[rows]) @ b[rows]
    return total
