"""Which states no observation has needed yet.

The density of such a state integrates to a constant, whatever its parents are. So it can be left
out, and the search for a mode never has to follow the dynamics into the future.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from relaplace.support.types import Bools, Floats, Ids, Indices
from relaplace.tape.ancestry.excerpt import read_by
from relaplace.tape.compiler.program import compile_program
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.tracing.trace import Trace

_SLIGHT = 1e-9  # the length of an edge that adds no delay


class Draws(NamedTuple):
    """Those of the calls of `rl.latent`, end to end."""

    values: Ids
    of: Indices  # the draw of each value
    densities: Ids
    given: Ids  # the same at constant values, so that only the parameters enter them
    is_normal: Bools  # with a fixed variance, so that the Laplace approximation is exact for it


class Needs(NamedTuple):
    """The first step at which each state and each draw is needed."""

    states: Floats
    draws: Floats
    constants: Floats  # what each draw adds to the marginal until then, or NaN if it is not known


def slopes_of(trace: Trace, roots: Ids) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The slopes in the states that are constant, and those that are not."""
    here = trace.values(np.arange(1, 1 + trace.n_fixed + trace.n_random))
    replay, rng = Replay(compile_program(trace, roots)), np.random.default_rng(0)
    sizes = np.append(np.zeros(trace.n_fixed), np.where(here == 0, 1.0, here)[trace.n_fixed :])
    points = (here + sizes * rng.uniform(0.005, 0.02, len(here)) for _ in range(2))
    one, other = (replay.at(point).whole_jacobian() for point in points)
    change = (one - other).tocsr()
    change.data = np.nan_to_num(change.data, nan=1.0)
    varying = abs(change) > 1e-9 * abs(one)
    return one - one.multiply(varying), varying


def owned_states(constant: sparse.csr_array) -> Indices:
    """The state that each value sets, or −1: the last that it is linear in and no other takes."""
    rows, columns = constant.nonzero()
    alone = np.bincount(rows)[rows] == 1
    free = alone | ~np.isin(columns, columns[alone])
    states = np.full(constant.shape[0], -1)
    np.maximum.at(states, rows[free], columns[free])
    return np.where(np.bincount(states + 1)[states + 1] == 1, states, -1)


def needs(trace: Trace, objective: int, observations: Ids, draws: Draws) -> tuple[Needs, Indices]:
    """`observations` are the densities to be predicted, in order. Also the state of each value."""
    from scipy.sparse import csgraph

    count, first = len(draws.densities), 1 + trace.n_fixed
    constant, varying = slopes_of(trace, np.append(draws.values, draws.given))
    states = owned_states(constant[: len(draws.values)])
    sound = _are_sound(draws, states, constant, varying)
    owned = sound[draws.of]
    slopes = constant[np.flatnonzero(owned), states[owned]] if owned.any() else np.empty(0)

    # The shortest path to a node, from a source that reaches each observation after its step.
    always = read_by(
        trace,
        [objective, *draws.densities[~sound]],
        np.append(observations, draws.densities[sound]),
    )
    arrays, source = trace.arrays(), len(trace)
    readers = np.repeat(np.arange(source), np.diff(arrays.start))
    edges: list[Any] = [
        (readers, arrays.operands, _SLIGHT),
        (first + states[owned], draws.densities[draws.of[owned]], _SLIGHT),
        (source, first + np.flatnonzero(always[first : first + trace.n_random]), _SLIGHT),
    ]
    nodes, earliest = np.unique(observations, return_index=True)
    edges.append((source, nodes, earliest + _SLIGHT))
    tails, heads, lengths = (
        np.concatenate(x) for x in zip(*(np.broadcast_arrays(*x) for x in edges), strict=True)
    )
    graph = sparse.csr_array((lengths, (tails, heads.clip(0))), (source + 1, source + 1))
    when = np.floor(csgraph.dijkstra(graph, indices=source)[first : first + trace.n_random])
    of_draws, constants = np.zeros(count), np.bincount(draws.of[owned], np.log(abs(slopes)), count)
    of_draws[draws.of[owned]] = when[states[owned]]
    return Needs(when, of_draws, np.where(draws.is_normal, constants, np.nan)), np.where(
        owned, states, -1
    )


def _are_sound(draws: Draws, states: Indices, constant: Any, varying: Any) -> Bools:
    """The draws that set a state with each value, and do not depend on themselves."""
    from scipy.sparse import csgraph

    count, values = len(draws.densities), len(draws.values)
    sound = np.bincount(draws.of, states < 0, count) == 0
    owner = np.full(constant.shape[1], count)
    owner[states[states >= 0]] = draws.of[states >= 0]
    of = np.append(draws.of, np.arange(count))
    (a, b), (c, d) = constant.nonzero(), varying.nonzero()
    rows, children, parents = np.append(a, c), of[np.append(a, c)], owner[np.append(b, d)]
    is_own = (np.arange(len(rows)) < len(a)) & (rows < values)
    sound[children[(children == parents) & ~is_own]] = False
    graph = sparse.csr_array((np.ones(len(rows)), (children, parents)), (count + 1, count + 1))
    cycles = csgraph.connected_components(graph, connection="strong")[1]
    return sound & (np.bincount(cycles)[cycles] == 1)[:count]
