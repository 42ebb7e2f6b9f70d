"""The model with each observation as an input, and switches that drop terms and hold states."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace import dist
from relaplace.definition.compiled import Compiled
from relaplace.definition.function import Recorded
from relaplace.dist.family import Univariate
from relaplace.dist.gaussian.intrinsic import Improper
from relaplace.inference.residuals.barren import Draws, needs
from relaplace.inference.residuals.sequence import Key, Sequence, part_of
from relaplace.inference.residuals.stepwise.series import Observation, Switches
from relaplace.inference.residuals.support import Support, supports
from relaplace.inference.residuals.variants import AtEstimates
from relaplace.laplace import Marginal
from relaplace.support.types import Floats, Ids, Indices
from relaplace.tape.numpy_api.products import is_fixed_only
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import plain

_SHORT = 50  # elements, up to which a vector of states can be dropped
_SHARES = np.array([1e-3, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.999])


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


class _Call(NamedTuple):
    """One of `rl.latent` whose draws have switches. The fields are as in `Draws`."""

    values: Any
    densities: Any
    given: Any
    is_normal: bool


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
        self.extra = np.concatenate(parts)
        self._switches = 2 * self._n + len(self._mode)
        self._shifts = 0
        self.densities: dict[Key, Any] = {}
        self.calls: list[_Call] = []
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
        is_flat = any(isinstance(x, Improper) for x in getattr(own, "factors", [own]))
        if is_flat or not 0 < values.size <= _SHORT * (count := np.size(densities)):
            return cost
        scale = {dist.Normal: "sd", dist.MultivariateNormal: "cov"}.get(type(own))
        is_normal = scale is not None and is_fixed_only(getattr(own, scale))
        given = own.logpdf(plain(values))
        if is_normal:
            self.gaps.append(values - own.mean)
            shifts = self.extra[::-1][self._shifts :][: values.size].reshape(values.shape)
            densities, self._shifts = own.logpdf(values - shifts), self._shifts + values.size
        self.calls.append(_Call(values, densities, given, is_normal))
        self._switches += count
        return self._cost(np.ravel(densities), self._switches - count, count)

    def _cost(self, densities: Any, first: int, count: int) -> Any:
        return -np.where(self.extra[first : first + count] > 0, densities, 0.0).sum()

    def objective(self, result: Any, flat: Any) -> Any:
        self.result = result  # which reads no state that the model does not
        ridge, m = self.extra[2 * self._n :], len(self._mode)
        return result + 0.5 * (ridge[:m] * (flat[-m:] - self._mode) ** 2).sum()


def record_switched(
    model: Compiled, flat: Floats, sequence: Sequence, fitted: Marginal
) -> Switched:
    first, order = model.parameters.n_fixed, sequence.order
    recorded = model.definition.record(flat, said := _Switched(model, flat, sequence))
    trace, mode, n, m = recorded.trace, flat[first:], len(order), len(flat) - first
    draws, gaps = _draws(recorded, said.calls), recorded.ids(said.gaps)
    seen = recorded.ids(said.densities[x] for x in sequence.parts if x in said.densities)
    needed, states = needs(trace, int(recorded.ids([said.result])[0]), seen[order], draws)
    needed.states[model.joint.unused] = np.inf

    variances = fitted.factor.inverse_diagonal()
    has_prior = np.isin(np.arange(m), states) | (needed.states == np.inf)
    ridge = np.where(has_prior, 0.0, 1 / variances)
    ridges, switches = np.split(first + 2 * n + np.arange(m + len(draws.densities)), [m])
    shifts = trace.n_fixed - 1 - np.arange(len(gaps))
    observations = _observations(model, flat, sequence)
    return Switched(
        trace=trace,
        objective=recorded.objective,
        places=[first + order, first + n + order, ridges, switches, shifts],
        switches=Switches(sequence.values[order], np.arange(n), needed, ridge, len(gaps)),
        observations=[observations[k] for k in order],
        gaps=gaps,
        shifted=states[draws.is_normal[draws.of]],
        mode=mode,
        sd=np.sqrt(variances),
        stiffness=float(np.max(fitted.inner.diagonal * variances[model.joint.used], initial=1.0)),
    )


def _draws(recorded: Recorded, calls: list[_Call]) -> Draws:
    counts = np.array([np.size(call.densities) for call in calls], np.int64)
    sizes = np.repeat(np.array([call.values.size for call in calls], np.int64) // counts, counts)
    return Draws(
        values=recorded.ids(call.values for call in calls),
        of=np.repeat(np.arange(len(sizes)), sizes),
        densities=recorded.ids(call.densities for call in calls),
        given=recorded.ids(call.given for call in calls),
        is_normal=np.repeat(np.array([call.is_normal for call in calls], bool), counts),
    )


def _observations(model: Compiled, flat: Floats, sequence: Sequence) -> list[Observation]:
    parts, normal = sequence.parts.values(), dist.Normal | dist.LogNormal
    columns = (
        np.concatenate(each, axis=None)[sequence.present].tolist()
        for each in (
            [part.distribution.logpdf(part.values) for part in parts],
            [np.full(part.values.size, isinstance(part.distribution, normal)) for part in parts],
            [np.full(part.values.size, part.distribution.has_modes) for part in parts],
        )
    )
    rows = zip(_supports(model, flat, sequence), *columns, strict=True)
    return [Observation(*support, *rest) for support, *rest in rows]


def _at(distribution: Univariate, shape: tuple[int, ...], index: Any) -> Univariate:
    return distribution.map_parameters(lambda x: np.broadcast_to(x, shape)[index] if x.shape else x)


def _supports(model: Compiled, flat: Floats, sequence: Sequence) -> Iterator[Any]:
    if any(part.distribution.is_custom for part in sequence.parts.values()):
        theta, u = np.split(flat, [model.parameters.n_fixed])
        moved = u + np.random.default_rng(0).uniform(0.01, 0.02, len(u)) * (1 + abs(u))
        others = model.definition.plain(np.append(theta, moved))[1].observed
    for (name, call), (values, distribution, ranks) in sequence.parts.items():
        present = ~np.isnan(values)
        atoms = [np.broadcast_to(x, values.shape)[present] for x in distribution.atoms()]
        rows = np.reshape(atoms, (len(atoms), present.sum())).T.tolist()
        apart = (tuple({x for x in row if math.isfinite(x)}) for row in rows)
        if distribution.is_custom and not distribution.is_outermost:
            yield from supports(values, distribution, part_of(name, others[name][call], ranks)[1])
            continue
        low, high = (np.broadcast_to(x, values.shape)[present] for x in distribution.ends())
        if distribution.has_modes or distribution.is_custom:
            shares = _SHARES.reshape(-1, *[1] * values.ndim) + np.zeros(values.shape)
            typical: Any = np.moveaxis(distribution.ppf(shares), 0, -1)[present]
        else:
            indices = itertools.compress(np.ndindex(values.shape), present.ravel())
            typical = (functools.partial(_at, distribution, values.shape, x) for x in indices)
        for a, b, own, each in zip(low.tolist(), high.tolist(), apart, typical, strict=True):
            yield Support(a, b, distribution.discrete, own), each
