"""Independent draws from the joint normal approximation, through the sparse factor.

θ = θ̂ + D z,    u = û + (dû/dθ) D z + Pᵀ L⁻ᵀ z′
"""

from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.traits.scales import bounds_of
from relaplace.fit import Fit, Named
from relaplace.fit.details import details_of
from relaplace.inference.arguments import at_estimates
from relaplace.inference.posterior.result import Posterior
from relaplace.support.problems import Problem, listed
from relaplace.support.types import Floats
from relaplace.tape.runtime.replay import Replay

_STRAY = 0.01  # the share of draws out of range from which the approximation is said to be poor


def gaussian_posterior(fit: Fit, draws: int, streams: list[Any]) -> Posterior:
    model, flat = at_estimates(fit, "sample")
    marginal, solution = details_of(fit).marginal(), details_of(fit).opened()[1]
    n, size, replay = model.parameters.n_fixed, len(flat), Replay(model.reports)
    moves = [
        np.append(direction, marginal.mode_slope(direction)) for direction in solution.spread.T
    ]
    values = np.empty((len(streams), draws, len(solution.values)))
    log_density, fixed = np.empty(values.shape[:2]), len(moves)
    for chain, own, stream in zip(values, log_density, streams, strict=True):
        z = np.random.default_rng(stream).standard_normal((draws, fixed + size - n))
        own[:] = -0.5 * np.einsum("ij,ij->i", z, z)
        chain[:, :size] = flat + z[:, :fixed] @ np.reshape(moves, (fixed, size))
        for first in range(0, draws if size > n else 0, 250):
            chain[first : first + 250, n:size] += marginal.factor.colour(
                z[first : first + 250, fixed:].T
            ).T
        for row in chain if len(solution.values) > size else ():
            row[size:] = replay.at(row[:size]).outputs()
    stats = Named({"lp": log_density, "diverging": np.zeros(log_density.shape, np.bool_)})
    problems = _doubts(model, solution.errors[:size], values[..., :size])
    return Posterior("gaussian", fit.converged, Named(model.by_name(values)), stats, problems, fit)


def _doubts(model: Compiled, errors: Floats, values: Floats) -> tuple[Problem, ...]:
    parameters, problems = model.parameters, []
    if held := list(map(model.slot_name, np.flatnonzero(np.isnan(errors))[:100].tolist())):
        sentence = (
            f"The fit has no standard error for {listed(held)}, so the draws leave out that part "
            "of the uncertainty. The fit's problems say why."
        )
        problems.append(Problem(sentence, "approximation", held))
    lower, upper = bounds_of(parameters, model.scales).T
    stray = ((values < lower) | (values > upper)).mean(axis=(0, 1))
    if names := list(map(model.slot_name, np.flatnonzero(stray > _STRAY).tolist())):
        sentence = (
            f"Up to {stray.max():.0%} of the draws of {listed(names)} are out of range, so the "
            'normal approximation is poor. Estimate a log or a logit, or use method="laplace".'
        )
        problems.append(Problem(sentence, "approximation", names))
    return tuple(problems)
