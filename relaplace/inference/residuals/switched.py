"""The model with each observation as an input, and switches that drop terms and hold states."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace import dist
from relaplace.definition.compiled import Compiled, joint_of
from relaplace.dist.custom import plain
from relaplace.dist.family import Univariate
from relaplace.inference.residuals.barren import Draws, Needs, needs
from relaplace.inference.residuals.sequence import Key, Sequence, part_of
from relaplace.inference.residuals.support import supports
from relaplace.inference.residuals.variants import AtEstimates
from relaplace.laplace import Joint
from relaplace.support.types import Bools, Floats, Indices
from relaplace.tape.numpy_api.products import is_fixed_only

_SHORT = 50  # elements, up to which a vector of states can be dropped
_HELD = 2 * math.pi  # a curvature that adds nothing to the marginal


class Series(NamedTuple):
    joint: Joint
    theta: Floats
    values: Floats
    distributions: list[Any]  # of each value; for a user's own, its support and some quantiles
    order: Indices
    steps: Indices  # the place of each value in that order
    needs: Needs
    is_exact: Bools  # the draws that the Laplace approximation integrates with no error
    ridge: Floats  # a precision on its own scale, for each state that may have no proper prior

    def inputs(self, step: int, kept: int, firmness: float = 0.0) -> Floats:
        """With the first `kept` observations, and the states that those up to `step` need."""
        ridge = np.where(self.needs.states > step, _HELD, firmness * self.ridge)
        switches = self.steps < kept, self.needs.draws <= step
        return np.concatenate([self.theta, self.values, *switches, ridge])


class _Switched(AtEstimates):
    """`extra` is each observation, then the switch of each and of each draw, and then a ridge."""

    def __init__(self, model: Compiled, flat: Floats, sequence: Sequence) -> None:
        super().__init__(model, flat, sequence)
        counts = [np.count_nonzero(~np.isnan(part.values)) for part in sequence.parts.values()]
        self._first = dict(zip(sequence.parts, np.cumsum([0, *counts]).tolist(), strict=False))
        self._mode, self._n = flat[model.parameters.n_fixed :], len(sequence.values)
        room = sum(np.size(term.log_densities) for term in model.definition.plain(flat)[1].latent)
        self.extra = np.concatenate([sequence.values, np.ones(self._n + room), 0 * self._mode])
        self.densities: dict[Key, Any] = {}
        self.draws: list[tuple[Any, Any, Any, bool]] = []
        self._used = 0

    def observation(self, key: Key, values: Floats, distribution: Any) -> Any:
        present, first = ~np.isnan(values), self._first[key]
        if not (count := np.count_nonzero(present)):
            return np.float64(0.0)
        # A neighbour stands in for each missing value, and is then left out.
        places = np.maximum(np.cumsum(present) - 1, 0).reshape(values.shape)
        self.densities[key] = density = distribution.logpdf(self.extra[first + places])[present]
        return self._cost(density, self._n + first, count)

    def process(self, cost: Any) -> Any:
        values, own, _, _, densities = self.latent[-1]
        if not 0 < values.size <= _SHORT * (count := np.size(densities)):
            return cost
        scale = {dist.Normal: "sd", dist.MultivariateNormal: "cov"}.get(type(own))
        is_exact = scale is not None and is_fixed_only(getattr(own, scale))
        self.draws.append((values, densities, own.logpdf(plain(values)), is_exact))
        self._used += count
        return self._cost(np.ravel(densities), 2 * self._n + self._used - count, count)

    def _cost(self, densities: Any, first: int, count: int) -> Any:
        return -np.where(self.extra[first : first + count] > 0, densities, 0.0).sum()

    def objective(self, result: Any, flat: Any) -> Any:
        m = len(self._mode)
        return result + 0.5 * (self.extra[-m:] * (flat[-m:] - self._mode) ** 2).sum()


def series_of(model: Compiled, flat: Floats, sequence: Sequence, variances: Floats) -> Series:
    """`variances` are those of the states, given all the data."""
    theta, mode = np.split(flat, [model.parameters.n_fixed])
    recorded = model.definition.record(flat, said := _Switched(model, flat, sequence))
    trace, steps = recorded.trace, np.argsort(sequence.order)
    values, densities, given = (recorded.ids(x[k] for x in said.draws) for k in range(3))
    counts = np.array([np.size(x[1]) for x in said.draws], np.int64)
    sizes = np.repeat([x[0].size for x in said.draws], counts) // np.repeat(counts, counts)
    draws = Draws(values, np.repeat(np.arange(len(sizes)), sizes.astype(int)), densities, given)
    seen = recorded.ids(said.densities[x] for x in sequence.parts if x in said.densities)
    found = needs(trace, recorded.objective, seen, steps, draws)
    found.states[model.joint.unused] = np.inf
    # Switches that no draw took are at the end.
    spare = trace.n_fixed - len(theta) - 2 * len(steps) - len(mode) - len(densities)
    found = found._replace(draws=np.append(found.draws, np.full(spare, np.inf)))
    is_exact = np.repeat([x[3] for x in said.draws], counts).astype(bool)
    ridge = np.where(found.unowned & (found.states < np.inf), 1 / variances, 0.0)
    observations = (
        sequence.values,
        list(_distributions(model, flat, sequence)),
        sequence.order,
        steps,
    )
    return Series(joint_of(recorded, mode), theta, *observations, found, is_exact, ridge)


def _at(distribution: Univariate, shape: tuple[int, ...], index: Any) -> Univariate:
    return distribution.map_parameters(lambda x: np.broadcast_to(x, shape)[index] if x.shape else x)


def _distributions(model: Compiled, flat: Floats, sequence: Sequence) -> Iterator[Any]:
    if any(part.distribution.is_custom for part in sequence.parts.values()):
        theta, u = np.split(flat, [model.parameters.n_fixed])
        moved = u + np.random.default_rng(0).uniform(0.01, 0.02, len(u)) * (1 + abs(u))
        others = model.definition.plain(np.append(theta, moved))[1].observed
    for (name, call), (values, distribution, ranks) in sequence.parts.items():
        if distribution.is_custom:
            yield from supports(values, distribution, part_of(name, others[name][call], ranks)[1])
        else:
            indices = itertools.compress(np.ndindex(values.shape), ~np.isnan(values).ravel())
            yield from (_at(distribution, values.shape, index) for index in indices)
