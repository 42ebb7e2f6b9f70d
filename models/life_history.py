"""A prior on the rate of growth r, from life history (McAllister, Pikitch and Babcock 2001).

For each draw, r solves Σₐ exp(−r a) lₐ α wₐ matₐ = 1, where lₐ is survival to age a,
α = 4h / (SBPR (1 − h)), and SBPR = Σₐ lₐ wₐ matₐ.
"""

from typing import Any

import numpy as np
from scipy import special

import relaplace as rl
from relaplace import dist


def r_draws(
    *,
    mortality: Any,
    steepness: Any,
    growth_rate: Any,
    age_at_maturity: Any,
    max_age: int,
    maturity_spread: Any = 0.5,
    age_at_zero_length: Any = 0.0,
    weight_power: Any = 3.0,
    draws: int = 10_000,
    seed: Any = 0,
) -> Any:
    """Draws of r. Each argument but `max_age` is a number, or a distribution to draw it from.

    Length follows von Bertalanffy's curve, weight is a power of length, and maturity is logistic in
    age. The largest length and the scale of weight cancel.
    """
    rng, age = np.random.default_rng(seed), np.arange(1, max_age + 1)

    def drawn(name: str, value: Any, low: float, high: float = np.inf) -> Any:
        values = value.sample(rng, draws) if hasattr(value, "sample") else np.full(draws, value)
        if not ((values > low) & (values < high)).all():
            raise rl.ModelError(
                f"{name} must lie between {low:g} and {high:g}. Use dist.Truncated to keep it "
                "there."
            )
        return values[:, None]

    survival = np.exp(-drawn("mortality", mortality, 0) * age)
    grown_for = np.maximum(
        age - drawn("age_at_zero_length", age_at_zero_length, -np.inf, max_age), 0
    )
    length = -np.expm1(-drawn("growth_rate", growth_rate, 0) * grown_for)
    past_maturity = age - drawn("age_at_maturity", age_at_maturity, 0, max_age)
    maturity = special.expit(past_maturity / drawn("maturity_spread", maturity_spread, 0))
    spawn = survival * length ** drawn("weight_power", weight_power, 0) * maturity
    h = drawn("steepness", steepness, 0.2, 1)
    offspring = 4 * h / (1 - h) * spawn / spawn.sum(axis=1, keepdims=True)

    # The log of the sum is convex and falling in r, so Newton's steps close in from below.
    r = np.zeros(draws)
    for _ in range(50):
        terms = offspring * np.exp(-r[:, None] * age)
        total = terms.sum(axis=1)
        r += np.log(total) * total / (terms @ age)
    return r


def r_prior(**life_history: Any) -> dist.LogNormal:
    """The lognormal that fits `r_draws` of the same arguments, for `biomass_dynamic.build`."""
    logs = np.log(r_draws(**life_history))
    if logs.std() < 1e-9:
        raise rl.ModelError("nothing in the life history is uncertain. Give some distributions.")
    return dist.LogNormal(logs.mean(), logs.std())
