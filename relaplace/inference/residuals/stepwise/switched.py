"""The model with each observation as an input, and switches that drop terms and hold states."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace import dist
from relaplace.definition.compiled import Compiled
from relaplace.dist.custom import plain
from relaplace.dist.family import Univariate
from relaplace.inference.residuals.barren import Draws, needs
from relaplace.inference.residuals.sequence import Key, Sequence, part_of
from relaplace.inference.residuals.stepwise.series import Observation, Switches
from relaplace.inference.residuals.support import Support, supports
from relaplace.inference.residuals.variants import AtEstimates
from relaplace.laplace import Marginal
from relaplace.support.types import Floats, Ids, Indices
from relaplace.tape.numpy_api.products import is_fixed_only
from relaplace.tape.tracing.trace import Trace

_SHORT = 50  # elements, up to which a vector of states can be dropped


class Switched(NamedTuple):
    trace: Trace
    objective: int
    places: list[Indices]  # among its inputs: of values, their switches, ridges, draws and shifts
    switches: Switches
    observations: list[Observation]
    gaps: Ids
    shifted: Indices  # the state that each gap's value sets, or −1
    mode: Floats
    sd: Floats
    stiffness: float


class _Switched(AtEstimates):
    """`extra` is each observation, its switch, a ridge on each state, and each draw's switch.

    Counted back from its end, it has a shift for each value of a normal draw.
    """

    def __init__(self, model: Compiled, flat: Floats, sequence: Sequence) -> None:
        super().__init__(model, flat, sequence)
        counts = [np.count_nonzero(~np.isnan(part.values)) for part in sequence.parts.values()]
        self._first = dict(zip(sequence.parts, np.cumsum([0, *counts]).tolist(), strict=False))
        self._mode, self._n = flat[model.parameters.n_fixed :], len(sequence.values)
        room = sum(term.values.size for term in model.definition.plain(flat)[1].latent)
        parts = sequence.values, np.ones(self._n), 0 * self._mode, np.ones(room), np.zeros(room)
        self.extra, self._switches, self._shifts = (
            np.concatenate(parts),
            2 * self._n + len(self._mode),
            0,
        )
        self.densities: dict[Key, Any] = {}
        self.draws: list[tuple[Any, Any, Any, bool]] = []  # as the fields of `Draws`
        self.gaps: list[Any] = []

    def observation(self, key: Key, values: Floats, distribution: Any) -> Any:
        present, first = ~np.isnan(values), self._first[key]
        if not (count := int(present.sum())):
            return np.float64(0.0)
        # A neighbour stands in for each missing value, and is then left out.
        places = np.maximum(np.cumsum(present) - 1, 0).reshape(values.shape)
        self.densities[key] = density = distribution.logpdf(self.extra[first + places])[present]
        return self._cost(density, self._n + first, count)

    def process(self, cost: Any) -> Any:
        term: Any = self.latent[-1]
        values, own, densities = term.values, term.distribution, term.log_densities
        if not 0 < values.size <= _SHORT * (count := np.size(densities)):
            return cost
        scale = {dist.Normal: "sd", dist.MultivariateNormal: "cov"}.get(type(own))
        is_normal = scale is not None and is_fixed_only(getattr(own, scale))
        given = own.logpdf(plain(values))
        if is_normal:
            self.gaps.append(values - own.mean)
            shifts = self.extra[::-1][self._shifts :][: values.size].reshape(values.shape)
            densities, self._shifts = own.logpdf(values - shifts), self._shifts + values.size
        self.draws.append((values, densities, given, is_normal))
        self._switches += count
        return self._cost(np.ravel(densities), self._switches - count, count)

    def _cost(self, densities: Any, first: int, count: int) -> Any:
        return -np.where(self.extra[first : first + count] > 0, densities, 0.0).sum()

    def objective(self, result: Any, flat: Any) -> Any:
        self.result = result
        ridge, m = self.extra[2 * self._n :], len(self._mode)
        return result + 0.5 * (ridge[:m] * (flat[-m:] - self._mode) ** 2).sum()


def record_switched(
    model: Compiled, flat: Floats, sequence: Sequence, fitted: Marginal
) -> Switched:
    first, order = model.parameters.n_fixed, sequence.order
    recorded = model.definition.record(flat, said := _Switched(model, flat, sequence))
    trace, mode, n, m = recorded.trace, flat[first:], len(order), len(flat) - first
    values, densities, given = (recorded.ids(x[k] for x in said.draws) for k in range(3))
    counts = np.array([np.size(x[1]) for x in said.draws], np.int64)
    sizes = np.repeat(np.array([x[0].size for x in said.draws], np.int64) // counts, counts)
    of, is_normal = (
        np.repeat(np.arange(len(sizes)), sizes),
        np.repeat(np.array([x[3] for x in said.draws], bool), counts),
    )
    seen = recorded.ids(said.densities[x] for x in sequence.parts if x in said.densities)[order]
    found, states = needs(
        trace,
        int(recorded.ids([said.result])[0]),
        seen,
        Draws(values, of, densities, given, is_normal),
    )
    found.states[model.joint.unused] = np.inf

    variances, gaps = fitted.factor.inverse_diagonal(), recorded.ids(said.gaps)
    ridge = np.where(np.isin(np.arange(m), states) | (found.states == np.inf), 0.0, 1 / variances)
    switches = Switches(sequence.values[order], np.arange(n), found, ridge, len(gaps))
    ridges, draws = np.split(first + 2 * n + np.arange(m + len(densities)), [m])
    places = [
        first + order,
        first + n + order,
        ridges,
        draws,
        trace.n_fixed - 1 - np.arange(len(gaps)),
    ]
    own = (part.distribution.logpdf(part.values) for part in sequence.parts.values())
    pairs = zip(
        _supports(model, flat, sequence),
        np.concatenate([*own], axis=None)[sequence.present],
        strict=True,
    )
    each = [Observation(support, typical, x) for (support, typical), x in pairs]
    stiffness = float(np.max(fitted.inner.diagonal * variances[model.joint.used], initial=1.0))
    of_states = states[is_normal[of]], mode, np.sqrt(variances), stiffness
    return Switched(
        trace, recorded.objective, places, switches, [each[k] for k in order], gaps, *of_states
    )


def _at(distribution: Univariate, shape: tuple[int, ...], index: Any) -> Univariate:
    return distribution.map_parameters(lambda x: np.broadcast_to(x, shape)[index] if x.shape else x)


def _supports(model: Compiled, flat: Floats, sequence: Sequence) -> Iterator[Any]:
    if any(part.distribution.is_custom for part in sequence.parts.values()):
        theta, u = np.split(flat, [model.parameters.n_fixed])
        moved = u + np.random.default_rng(0).uniform(0.01, 0.02, len(u)) * (1 + abs(u))
        others = model.definition.plain(np.append(theta, moved))[1].observed
    for (name, call), (values, distribution, ranks) in sequence.parts.items():
        if distribution.is_custom:
            yield from supports(values, distribution, part_of(name, others[name][call], ranks)[1])
        else:
            present, kind = (
                ~np.isnan(values),
                (distribution.discrete, distribution.has_atom_at_zero),
            )
            low, high = (np.broadcast_to(x, values.shape)[present] for x in distribution.ends())
            indices = itertools.compress(np.ndindex(values.shape), present.ravel())
            for a, b, index in zip(low.tolist(), high.tolist(), indices, strict=True):
                yield (
                    Support(a, b, *kind),
                    functools.partial(_at, distribution, values.shape, index),
                )
