"""One draw of the states given the data.

If the model is right, the data and such a draw together are a draw from the model itself
(Waagepetersen 2006). So each observation, and each step of a process, can be judged by its own
distribution.
"""

import math

import numpy as np

from relaplace import dist
from relaplace.definition.compiled import Compiled
from relaplace.definition.parameters import FROZEN
from relaplace.definition.statements import Term
from relaplace.dist.gaussian.vectors import Gaussian
from relaplace.dist.sequential import one_at_a_time
from relaplace.inference.residuals.barren import owned_states, slopes_of
from relaplace.inference.residuals.direct import normal_shares, shares_of
from relaplace.inference.simulation.weights import require_unweighted
from relaplace.laplace import Marginal
from relaplace.support.errors import ModelError, warn
from relaplace.support.types import Floats

_MOVES = 4  # each of which would give an independent draw, if the states were Gaussian
_EFFORT = 3000  # gradients


def draw_states(marginal: Marginal, rng: np.random.Generator) -> Floats:
    """A draw from the Gaussian approximation, corrected by a few Hamiltonian moves.

    The Gaussian part of each is followed exactly, as a rotation, so few steps are needed.
    """
    factor, replay, mode = marginal.factor, marginal.replay, marginal.inner.u
    z = rng.standard_normal(len(mode))
    if marginal.joint.program.has_constant_hessian:
        return mode + factor.colour(z)
    centre = mode + marginal.mean_shift()

    def potential(z: Floats) -> tuple[float, Floats]:
        """With the part of its gradient that the rotation leaves out."""
        replay.set_random(centre + factor.colour(z))
        return float(replay.outputs()[0]), factor.whiten(replay.gradient()) - z

    for _ in range(30):
        if math.isfinite((here := potential(z))[0]):
            break
        z, centre = z / 2, (centre + mode) / 2
    steps, moves, spent = 4, 0, 0
    while moves < _MOVES and (spent := spent + steps) < _EFFORT:
        momentum, angle = rng.standard_normal(len(z)), rng.uniform(0.8, 1.2) * math.pi / 2 / steps
        energy = here[0] + momentum @ momentum / 2
        trial = z
        there = here
        c = math.cos(angle)
        s = math.sin(angle)
        for _ in range(steps):
            momentum = momentum - angle / 2 * there[1]
            trial, momentum = c * trial + s * momentum, c * momentum - s * trial
            momentum -= angle / 2 * (there := potential(trial))[1]
        error = there[0] + momentum @ momentum / 2 - energy
        if error < rng.exponential():
            # A move that falls far began from where no draw should be.
            moves += here[0] - there[0] < 3 + 2 * math.sqrt(len(z))
            z, here = trial, there
        elif not error < 0.5:
            steps *= 2
    if moves < _MOVES:
        warn(
            "The states given the data are far from Gaussian, and no good draw of them was found, "
            'so the residuals need not be standard normal. Use method="generic" or "gaussian".'
        )
    return centre + factor.colour(z)


def state_shares(model: Compiled, flat: Floats, name: str) -> Floats:
    """Those of each element of a random effect, in the draw of `rl.latent` that sets it."""
    refusal, n = f"there are no residuals for {name}", model.parameters.n_fixed
    require_unweighted(model, flat, "", refusal)
    recorded, slots = model.definition.record(flat), model.parameters.slots[name]
    values = recorded.ids(term.values for term in recorded.statements.latent)
    owned, first = n + owned_states(slopes_of(recorded.trace, values)[0]), 0
    wanted, shares = np.isin(owned, slots), np.full((len(flat) + 1, 3), np.nan)
    if not wanted.any():
        what = f"{refusal}: no call of rl.latent gives its elements a density, and only one."
        raise ModelError(f"{what}\nWrite it as rl.latent(values, distribution).")
    for term in model.definition.plain(flat)[1].latent:
        span = slice(first, first := first + term.values.size)
        if wanted[span].any():
            shares[owned[span][wanted[span]]] = _of_term(term, refusal).reshape(-1, 3)[wanted[span]]
    return shares[np.where(slots == FROZEN, -1, slots)]


def _of_term(term: Term, refusal: str) -> Floats:
    values, own = np.asarray(term.values), term.distribution
    if isinstance(own, Gaussian | dist.Separable):
        return normal_shares(own.whiten(values - getattr(own, "mean", 0.0)))
    if (found := one_at_a_time(values, own)) is None:
        what = f"{refusal}: its values cannot be taken one at a time from this {own.name}."
        raise ModelError(f"{what}\n  {term.site}")
    return shares_of(*found)
