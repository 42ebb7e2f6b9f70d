"""Simulate from a model's own `latent` and `observe` statements."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaplace.compiled import Compiled
from relaplace.dist.compositions import Counts
from relaplace.errors import ModelError
from relaplace.fit import Fit
from relaplace.inference.arguments import generator, require_unweighted, standing
from relaplace.inference.feedback import require_no_feedback
from relaplace.inference.states import CANNOT, StateSampler, draw
from relaplace.parameters import Floats
from relaplace.statements import Statements, Term, joined
from relaplace.tape.traced import Traced


@dataclass(frozen=True)
class Simulator:
    model: Compiled
    estimate: Floats
    states: StateSampler | None  # if they are redrawn

    def __call__(self, rng: np.random.Generator) -> tuple[Floats, dict[str, list[Floats]]]:
        """The free values, and new values for each call to `observe`."""
        flat = self.estimate.copy()
        if self.states:
            flat[self.model.parameters.n_fixed :] = self.states(flat, rng)
        observed = self.model.definition.plain(flat, keeping=True)[1].observed
        return flat, {name: [_observation(x, rng) for x in observed[name]] for name in observed}


def _observation(term: Term, rng: np.random.Generator) -> Floats:
    """Missing values stay missing, and a composition keeps its total."""
    values, distribution = np.asarray(term.values), term.distribution
    events, missing = distribution._event_ndim, np.isnan(values)
    rows = np.nonzero(np.atleast_1d(~missing.all(axis=tuple(range(-events, 0)))))
    shape = values.shape if values.ndim > events else (1, *values.shape)
    new = np.full(shape, np.nan)
    totals = values.reshape(shape)[rows].sum(axis=-1) if isinstance(distribution, Counts) else None
    new[rows] = draw(term._replace(values=new), distribution, rows, rng, totals=totals)
    return np.where(missing, np.nan, new.reshape(values.shape))[()]


def simulator(fit: Fit, function: str, states: str) -> Simulator:
    model, flat = standing(fit, function)
    if states not in ("redraw", "hold"):
        raise ModelError(f'states must be "redraw" or "hold", and not {states!r}.')
    recorded = model.record_again(flat, Statements(keeping=True))
    observed = recorded.statements.observed
    if not observed:
        raise ModelError(
            f"{CANNOT}: it never calls rl.observe, so its data are unknown.\n"
            'Write each likelihood term as rl.observe("name", values, distribution).'
        )
    for name, terms in observed.items():
        for term in terms:
            if isinstance(term.values, Traced) and not term.values.is_constant():
                raise ModelError(
                    f"{CANNOT}: the values of {name} depend on parameters.\n  {term.site}\n"
                    "Observe the data themselves, and move the rest into the distribution."
                )
    require_no_feedback(model, flat, CANNOT, observed)
    if states == "hold" or not len(model.joint.start):
        return Simulator(model, flat, None)
    require_unweighted(model, flat, "", CANNOT)
    sampler = StateSampler(model, recorded)
    _require_latent(model, flat, sampler.drawn)
    return Simulator(model, flat, sampler)


def _require_latent(model: Compiled, flat: Floats, drawn: np.ndarray) -> None:
    """A random effect whose density is bare arithmetic must not pass for one that has none."""

    def remainder(at: Floats) -> float:
        value, statements = model.definition.plain(at, keeping=True)
        return value - math.fsum(term.cost for term in statements.terms)

    for name in model.parameters.random:
        slots = np.unique(model.parameters.slots[name])
        if len(slots := slots[slots >= 0]) and not drawn[slots - model.parameters.n_fixed].any():
            moved = flat.copy()
            moved[slots] += np.random.default_rng(0).uniform(0.05, 0.1, len(slots))
            if abs(remainder(moved) - remainder(flat)) > 1e-7:
                raise ModelError(
                    f"{CANNOT}: the density of {name} is not given through rl.latent.\n"
                    f'Write it as rl.latent(p.{name}, distribution), or pass states="hold".'
                )


def simulate(fit: Fit, seed: Any = None, *, states: str = "redraw") -> dict[str, Any]:
    """New data from the fitted model: name → array, for each observed name and random effect.

    Args:
        states: "redraw" draws the random effects first, and "hold" keeps them at their estimates.
            An element that `rl.latent` gives no density always stays at its estimate.
    """
    own = simulator(fit, "simulate", states)
    flat, observations = own(generator(seed))
    parameters = own.model.parameters
    for name in observations.keys() & set(parameters.random):
        raise ModelError(f"{name} is both observed and a random effect.\nRename one of them.")
    values = parameters.unflatten(flat)
    return {name: values[name] for name in parameters.random} | {
        name: joined(calls)[()] for name, calls in observations.items()
    }
