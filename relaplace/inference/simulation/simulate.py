"""Simulate from a model's own `latent` and `observe` statements."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.function import Recorded
from relaplace.definition.statements import Term, joined
from relaplace.dist.compositions import Counts
from relaplace.fit import Fit
from relaplace.inference.arguments import at_estimates, generator
from relaplace.inference.simulation.data_dependence import require_no_data_dependence
from relaplace.inference.simulation.states import CANNOT, StateSampler, draw
from relaplace.inference.simulation.weights import require_unweighted
from relaplace.support.errors import ModelError, warn
from relaplace.support.problems import listed
from relaplace.support.types import Floats
from relaplace.tape.tracing.traced import Traced

_RUN_OFF = (
    "The states have run off to extremes, as they may from a vague prior on the first of them. "
    'Narrow that prior, or pass states="hold".'
)


@dataclass(frozen=True)
class Simulator:
    model: Compiled
    estimate: Floats
    states: StateSampler | None  # if they are redrawn

    def __call__(self, rng: np.random.Generator) -> tuple[Floats, dict[str, list[Floats]]]:
        """The free values, and new values for each call to `observe`. All of them are finite."""
        flat, observations, fault = self.draw(rng)
        if fault:
            raise ModelError(f"a simulation failed: {fault}")
        return flat, observations

    def draw(self, rng: np.random.Generator) -> tuple[Floats, dict[str, list[Floats]], str]:
        """The same, and which of them are not finite, if any are."""
        flat, faults = self.estimate.copy(), []
        if self.states:
            with np.errstate(all="ignore"):
                flat[self.model.parameters.n_fixed :] = self.states(flat, rng)
        if len(slots := np.flatnonzero(~np.isfinite(flat))):
            faults.append(listed(map(self.model.slot_name, slots[:12]), len(slots)))
        observed = self.model.definition.plain(flat)[1].observed
        new = {name: [_observation(x, rng) for x in observed[name]] for name in observed}
        for name, terms in observed.items():
            if lost := np.sum(
                ~np.isfinite(joined(new[name])) & ~np.isnan(joined([x.values for x in terms]))
            ):
                faults.append(f"{lost:,} of the values of {name}")
        return flat, new, f"{listed(faults)} came out infinite or NaN. {_RUN_OFF}" if faults else ""


def _observation(term: Term, rng: np.random.Generator) -> Floats:
    """Missing values stay missing, and a composition keeps its total."""
    values, distribution = np.asarray(term.values), term.distribution
    events, missing = distribution.event_ndim, np.isnan(values)
    rows = np.nonzero(np.atleast_1d(~missing.all(axis=tuple(range(-events, 0)))))
    shape = values.shape if values.ndim > events else (1, *values.shape)
    new = np.full(shape, np.nan)
    totals = values.reshape(shape)[rows].sum(axis=-1) if isinstance(distribution, Counts) else None
    new[rows] = draw(term._replace(values=new), distribution, rows, rng, totals=totals)
    return np.where(missing, np.nan, new.reshape(values.shape))[()]


def simulator(fit: Fit, function: str, states: str) -> Simulator:
    model, flat = at_estimates(fit, function)
    if states not in ("redraw", "hold"):
        raise ModelError(f'states must be "redraw" or "hold", and not {states!r}.')
    recorded = model.record_again(flat)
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
        require_unweighted(model, flat, name, CANNOT, or_absent=True)
    require_no_data_dependence(model, flat, CANNOT, observed)
    if states == "hold" or not len(model.joint.start):
        return Simulator(model, flat, None)
    require_unweighted(model, flat, "", CANNOT)
    sampler = StateSampler(model, recorded)
    _require_latent(model, recorded, sampler.drawn)
    return Simulator(model, flat, sampler)


def _require_latent(model: Compiled, recorded: Recorded, drawn: np.ndarray) -> None:
    """Bare arithmetic on a random effect is a part of its density that no draw would follow."""
    n = model.parameters.n_fixed
    if not (bare := recorded.read_outside_statements()[n:]).any():
        return
    undrawn = bare & ~drawn
    slots = n + np.flatnonzero(undrawn if undrawn.any() else bare)
    names = listed(map(model.slot_name, slots[:12]), len(slots))
    if undrawn.any():
        raise ModelError(
            f"{CANNOT}: the density of {names} is not given through rl.latent.\n"
            'Write it as rl.latent(values, distribution), or pass states="hold".'
        )
    raise ModelError(
        f"{CANNOT}: a term in bare arithmetic, such as a penalty or a likelihood, depends on "
        f"{names}, and draws from the density in rl.latent would ignore it.\n"
        'Write that term through rl.observe or rl.latent, or pass states="hold".'
    )


def simulate(fit: Fit, seed: Any = None, *, states: str = "redraw") -> dict[str, Any]:
    """New data from the fitted model: name → array, for each observed name and random effect.

    Args:
        states: "redraw" draws the random effects first, and "hold" keeps them at their estimates.
            An element that `rl.latent` gives no density always stays at its estimate.
    """
    own = simulator(fit, "simulate", states)
    flat, observations, fault = own.draw(generator(seed))
    if fault:
        warn(f"In this simulation, {fault}")
    parameters = own.model.parameters
    for name in observations.keys() & set(parameters.random):
        raise ModelError(f"{name} is both observed and a random effect.\nRename one of them.")
    values = parameters.unflatten(flat)
    data = {name: joined(calls)[()] for name, calls in observations.items()}
    return {name: values[name] for name in parameters.random} | data
