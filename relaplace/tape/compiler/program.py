"""Compile a trace into a program: its outputs and their derivatives, ready to replay."""

from dataclasses import dataclass

import numpy as np

from relaplace.support import memory
from relaplace.support.errors import ModelError
from relaplace.support.types import Bools, Ids, Indices
from relaplace.tape.compiler.differentiate import BYTES_PER_EDGE, Derivatives, differentiate
from relaplace.tape.compiler.graph import BYTES_PER_TERM, FIRST_INPUT, GraphFullError, new_graph
from relaplace.tape.compiler.like_terms import gathered
from relaplace.tape.compiler.passes import Pass, plan
from relaplace.tape.compiler.simplify import Outputs, simplify
from relaplace.tape.compiler.stage import FIXED_ONLY, GRADIENT, SLOPES, VALUE, Code, arrange
from relaplace.tape.scalar.operations import RANDOM, RESULT
from relaplace.tape.tracing.blame import read_by, widest_coupling
from relaplace.tape.tracing.calls import Call
from relaplace.tape.tracing.trace import Trace

_BYTES_PER_ENTRY = 100  # at the least, for each entry of the Hessian on its way to a factor
DENSE_ADVICE = (
    "Make the states themselves the random effects, in place of their deviations, so that each "
    "term of the likelihood involves only a few."
)


@dataclass(frozen=True)
class Program:
    """Immutable, and so shared freely; a `Replay` holds the numbers."""

    code: Code
    fixed: slice  # the nodes of each kind of input
    random: slice
    stages: list[int]  # the first node of each stage
    passes: dict[int, list[Pass]]  # for each stage that depends on the random inputs
    calls: list[tuple[int, int, Call]]  # each external call's node, and how many results follow it
    outputs: Outputs
    gradient: Outputs  # in the random inputs
    hessian: Outputs
    rows: Indices  # of the Hessian's entries, which are in its lower triangle
    columns: Indices

    @property
    def n_fixed(self) -> int:
        return int(self.fixed.stop - self.fixed.start)

    @property
    def n_random(self) -> int:
        return int(self.random.stop - self.random.start)

    def uses_fixed(self) -> Bools:
        """For each fixed input, whether anything reads it."""
        used = np.zeros(self.stages[-1], np.bool_)
        used[self.outputs.node] = True
        end = self.code.start[self.stages[GRADIENT]]
        used[self.code.left[:end]] = used[self.code.right[:end]] = True
        return used[self.fixed].copy()

    @property
    def has_constant_hessian(self) -> bool:
        """Whether the Hessian is the same for all values of the random inputs."""
        node = self.hessian.node
        is_input = (node >= self.random.start) & (node < self.random.stop)
        return not np.any(is_input | (node >= self.stages[VALUE]))


def compile_program(trace: Trace, roots: Ids, *, hessian: bool = False) -> Program:
    """The program for `roots`; with `hessian`, for one root and its derivatives too."""
    if hessian:
        _refuse_calls_on_random(trace, roots)
    source = gathered(trace, roots, *trace.gathering) if trace.gathering else (trace, roots)
    capacity = (4 if hessian else 2) * len(source[0].arrays().operands) + (1 << 17)
    while True:
        try:
            return _compile(*source, hessian, capacity)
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


def _compile(trace: Trace, roots: Ids, hessian: bool, capacity: int) -> Program:
    fixed = slice(FIRST_INPUT, FIRST_INPUT + trace.n_fixed)
    random = slice(fixed.stop, fixed.stop + trace.n_random)
    graph = new_graph(trace.n_fixed, trace.n_random, capacity)
    outputs, sources, strict = simplify(trace, roots, graph)
    if hessian:
        found = differentiate(graph, outputs, range(random.start, random.stop), capacity)
    else:
        nothing = Outputs(np.empty(0), np.empty(0, np.uint32))
        found = Derivatives(nothing, nothing, np.empty(0, np.int64), np.empty(0, np.int64))
    wanted = outputs, found.gradient, found.hessian
    code, stages, number = arrange(graph, random.stop, wanted, strict)
    outputs, gradient, entries = (Outputs(each.scale, number[each.node]) for each in wanted)

    calls, last = [], stages[VALUE if hessian else GRADIENT]
    others = np.append(np.flatnonzero(code.op[:last] != RESULT), last)
    for built, source in sorted(sources.items(), key=lambda pair: number[pair[0]]):
        if (node := int(number[built])) >= stages[FIXED_ONLY]:
            count = int(others[np.searchsorted(others, node) + 1]) - node - 1
            calls.append((node, count, trace.calls[source]))
    passes = {k: plan(code, stages[k], stages[k + 1]) for k in range(VALUE, SLOPES + 1)}
    results = outputs, gradient, entries, found.rows, found.columns
    return Program(code, fixed, random, stages, passes, calls, *results)
