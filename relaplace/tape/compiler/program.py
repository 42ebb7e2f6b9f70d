"""Compile a trace into a program: its outputs and their derivatives, ready to replay."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from relaplace.support import memory
from relaplace.support.errors import ModelError
from relaplace.support.types import Bools, Ids, Indices
from relaplace.tape.ancestry.blame import widest_coupling
from relaplace.tape.ancestry.excerpt import excerpt, read_by
from relaplace.tape.compiler.differentiate import BYTES_PER_EDGE
from relaplace.tape.compiler.graph import BYTES_PER_TERM, GraphFullError
from relaplace.tape.compiler.like_terms import gathered
from relaplace.tape.compiler.runs import runs_of
from relaplace.tape.compiler.stage import VALUE
from relaplace.tape.compiler.templates.repeats import separated
from relaplace.tape.compiler.templates.tiles import Tiles, laid_out
from relaplace.tape.compiler.templates.wiring import Product, Wiring
from relaplace.tape.compiler.unit import NO_SEEDS, Builder, Unit
from relaplace.tape.scalar.operations import RANDOM
from relaplace.tape.tracing.blocks import as_index
from relaplace.tape.tracing.listing import Listing
from relaplace.tape.tracing.trace import Trace

SHORT = 15_000  # nodes, under which finding the repeats would take longer than it saves a fit
_BYTES_PER_ENTRY = 100  # at the least, for each entry of the Hessian on its way to a factor
DENSE_ADVICE = (
    "Make the states themselves the random effects, in place of their deviations, so that each "
    "term of the likelihood involves only a few."
)


@dataclass(frozen=True)
class Program(Unit):
    """Immutable, and so shared freely; a `Replay` holds the numbers.

    If it has tiles, its one output is the sum of their total and of what its code gives.
    """

    runs: Indices | None = None
    tiles: Tiles | None = None
    products: tuple[Product, ...] = ()
    source: tuple[Trace, Ids] | None = None  # if it has tiles, the trace and its root

    @property
    def size(self) -> int:
        """The values that a replay holds."""
        return int(self.products[-1].results.stop if self.products else self.stages[-1])

    @property
    def makes_calls(self) -> bool:
        return bool(self.calls or self.products)

    @property
    def terms(self) -> int:
        return len(self.code.coef) + (self.tiles.terms if self.tiles else 0)

    @property
    def cost(self) -> float:
        """That of a sweep, in scalar terms."""
        return len(self.code.coef) + (self.tiles.cost if self.tiles else 0.0)

    def uses_fixed(self) -> Bools:
        """For each fixed input, whether anything reads it."""
        return self._uses_fixed.copy()

    @functools.cached_property
    def _uses_fixed(self) -> Bools:
        used = np.append(self.used(VALUE), np.zeros(self.size - self.random.stop, np.bool_))
        for template in self.tiles.templates() if self.tiles else ():
            for port in template.inputs:
                used[as_index(port.places)] = True
        for product in self.products:
            used[product.operands.node] = True
        return used[self.fixed].copy()

    def spelled_out(self) -> "Program":
        """One with the same output, in which every value is a node that can be looked at."""
        return compile_program(self.source[0].shelved(), self.source[1]) if self.source else self


def compile_program(
    trace: Trace, roots: Ids, *, hessian: bool = False, total: bool = False
) -> Program:
    """The program for `roots`; with `hessian`, for one root and its derivatives too.

    That, or a lone `total`, is an objective, whose repeated terms become templates.
    """
    if hessian:
        _refuse_calls_on_random(trace, roots)
    source, ids = gathered(trace, roots, *trace.gathering) if trace.gathering else (trace, roots)
    wiring, capacity = None, 1 << 17
    if total or (hessian and len(source) >= SHORT):
        repeats, rest = separated(source, int(ids[0]))
        if repeats:
            wiring, ids = Wiring(source, repeats, hessian), np.array([rest], np.int32)
            capacity += 2 * len(wiring.roots) + 8 * trace.n_random
    extra = [wiring.roots, wiring.exact] if wiring else []
    listing, ids = excerpt(source, np.concatenate([ids, *extra]))
    capacity += (4 if hessian else 2) * len(listing.arrays.operands)
    while True:
        try:
            program = _compile(listing, ids, len(roots), wiring, hessian, capacity)
            return replace(program, source=(trace.shelved(), roots)) if wiring else program
        except GraphFullError:
            largest = min(int(memory.limit() / (BYTES_PER_TERM + BYTES_PER_EDGE)), 2**31 - 1)
        coupling = widest_coupling(trace, int(roots[0])) if hessian else None
        cause = f"{coupling}\n{DENSE_ADVICE}" if coupling else "Fit less data at a time."
        if coupling:
            entries = coupling.width * (coupling.width + 1) // 2
            what = f"its Hessian, with at least {entries:,} entries,"
            memory.require(entries * _BYTES_PER_ENTRY, what, cause)
        if capacity >= largest:
            raise memory.refusal(f"its derivatives need over {capacity:,} terms", cause)
        capacity = min(6 * capacity, largest)


def _refuse_calls_on_random(trace: Trace, roots: Ids) -> None:
    if late := [node for node in trace.calls if trace.kinds(node) & RANDOM]:
        for node in np.compress(read_by(trace, roots, zeros_cut=False)[late], late).tolist():
            raise ModelError(
                f"the external function {trace.calls[node].name} is given a value that depends on "
                f"random effects, and the objective uses its result.\n  {trace.origin(node)[0]}\n"
                "There it takes fixed effects and data only, since the Laplace approximation needs "
                "third derivatives of the rest. Write this part in plain NumPy."
            )


def _compile(
    listing: Listing, ids: Ids, count: int, wiring: Wiring | None, hessian: bool, capacity: int
) -> Program:
    """`ids` are the outputs, and then the wiring's roots and those of them that are exact."""
    roots, exact = np.split(ids, [count + (len(wiring.roots) if wiring else 0)])
    builder = Builder(listing, roots, capacity, exact)
    seeds = wiring.connect(builder, count) if wiring else NO_SEEDS
    unit, number = builder.finish(count, seeds if hessian else None)
    program = Program(**vars(unit), runs=runs_of(unit.code, unit.stages))
    if not wiring:
        return program
    templates, products, slots = wiring.wired(builder.values, number, unit.stages[-1])
    return replace(program, tiles=laid_out(templates, slots), products=tuple(products))
