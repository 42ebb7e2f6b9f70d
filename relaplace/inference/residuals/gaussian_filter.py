"""The residuals of a linear Gaussian model, by a square-root information filter.

Each standardised observation is a row of a least-squares problem in the states, and so is each step
of a normal process. Rows keep their accuracy as a process variance goes to zero, where a Hessian
would not. Whatever else the objective holds is taken as a quadratic.
"""

from typing import Any

import numpy as np
from scipy import sparse

from relaplace import dist
from relaplace.definition.compiled import Compiled
from relaplace.inference.residuals.sequence import Key, Sequence
from relaplace.inference.residuals.variants import AtEstimates
from relaplace.sparse.updating import LeastSquares
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import compile_program
from relaplace.tape.runtime.branches import switches
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.tracing.traced import plain

_SHORT = 50  # elements, up to which a normal vector is whitened into rows


class _Rows(AtEstimates):
    """Terms that become rows leave the objective."""

    def __init__(self, model: Compiled, flat: Floats, sequence: Sequence) -> None:
        super().__init__(model, flat, sequence)
        self.steps: list[Any] = []
        self.scores: dict[Key, Any] = {}

    def observation(self, key: Key, values: Floats, distribution: Any) -> Any:
        if isinstance(distribution, dist.LogNormal):
            scores = (np.log(values) - distribution.meanlog) / distribution.sdlog
        else:
            scores = (values - distribution.mean) / distribution.sd
        self.scores[key] = scores[~np.isnan(values)]
        return np.float64(0.0)

    def process(self, cost: Any) -> Any:
        values, own = self.latent[-1].values, self.latent[-1].distribution
        if type(own) is dist.Normal:
            self.steps.append((values - own.mean) / own.sd)
        elif type(own) is dist.AR1:
            self.steps.append(own.whiten(values))
        elif type(own) is dist.RandomWalk:
            self.steps.append(np.diff(values, own.order) / own.sd)
        elif type(own) is dist.MultivariateNormal and own.length() <= _SHORT:
            self.steps.append(own.map_parameters(plain).whiten(values - own.mean))
        else:
            return cost
        return np.float64(0.0)


def innovations(model: Compiled, flat: Floats, sequence: Sequence) -> Floats | None:
    """One for each value that is present, or None if the model is not linear and Gaussian."""
    kinds = {type(part.distribution) for part in sequence.parts.values()}
    program = model.joint.program
    if not (program.has_constant_hessian and kinds <= {dist.Normal, dist.LogNormal}):
        return None
    recorded = model.definition.record(flat, said := _Rows(model, flat, sequence))
    steps, scores = recorded.ids(said.steps), recorded.ids(said.scores[x] for x in sequence.parts)
    roots, root = np.append(steps, scores[sequence.order]), np.array([recorded.objective], np.int32)
    rows = Replay(compile_program(recorded.trace, roots)).at(flat)
    rest = Replay(compile_program(recorded.trace, root, hessian=True)).at(flat)
    if len(switches(rows.program)) or not rest.program.has_constant_hessian:
        return None
    places, m = (rest.program.rows, rest.program.columns), program.n_random
    lower = sparse.coo_array((rest.hessian(), places), (m, m))
    problem = LeastSquares(lower, -rows.whole_jacobian(), model.joint.analysis.position)
    if not problem.begin():
        return None
    found, first = np.full(len(scores), np.nan), len(steps) + sequence.n_given
    found[sequence.order[sequence.n_given :]] = problem.add(rest.gradient(), rows.outputs(), first)
    return found
