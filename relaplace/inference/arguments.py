"""Checks of the arguments that functions of a fit share."""

import numbers
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fitting import Solution
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats


def opened(fit: Any, function: str) -> tuple[Compiled, Solution]:
    if not isinstance(fit, Fit):
        what = f"rl.{function} takes a Fit, and not a {type(fit).__name__}."
        raise ModelError(f"{what}\nPass model.fit().")
    return details_of(fit).opened()


def at_estimates(fit: Any, function: str) -> tuple[Compiled, Floats]:
    """The model, and its free values at the estimates, of a fit that found a minimum."""
    model, solution = opened(fit, function)
    if not solution.at_minimum:
        lines = [f"rl.{function} needs a fit that found a minimum, and this one did not."]
        raise ModelError("\n".join(lines + fit.problems))
    return model, solution.values[: model.parameters.size]


def count(name: str, value: Any, least: int = 1, most: float = np.inf) -> int:
    if isinstance(value, numbers.Integral) and least <= int(value) <= most:
        return int(value)
    allowed = f"from {least} to {most}" if most < np.inf else f"of at least {least}"
    raise ModelError(f"{name} must be a whole number {allowed}, and not {value!r}.")


def share(name: str, value: Any) -> float:
    if isinstance(value, numbers.Real) and 0 < float(value) < 1:
        return float(value)
    raise ModelError(f"{name} must be between 0 and 1, and not {value!r}.")


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed must be a whole number from 0, a NumPy generator or None, and not {seed!r}."
        ) from None


def seeds(seed: Any, number: int) -> list[np.random.SeedSequence]:
    """Independent streams. The first few are the same however many are asked for."""
    return np.random.SeedSequence(generator(seed).integers(2**63, size=4).tolist()).spawn(number)
