"""Finite mixtures."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from relaplace.dist.base import Distribution
from relaplace.dist.family import SUM_TOLERANCE, Generator, Univariate, guards
from relaplace.dist.modified import part_of
from relaplace.support.types import Shape
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import lift


class Mixture(Univariate):
    """A draw from one of `components`, chosen with the probabilities in `weights`.

    The weights lie along a last axis, and add up to one.
    """

    arguments = ("components", "weights")
    has_modes = True

    def __init__(self, components: Sequence[Distribution], weights: Any) -> None:
        if not isinstance(components, list | tuple) or not components:
            what = "Mixture takes a list of distributions first."
            raise mistake(what, "Write dist.Mixture([first, second], [p, 1 - p]).")
        self.components = parts = tuple(part_of("Mixture", each) for each in components)
        if isinstance(weights, list | tuple) and len(weights) == len(parts):
            self.weights = tuple(map(lift, weights))
        elif (weights := lift(weights)).shape[-1:] == (len(parts),):
            self.weights = tuple(np.moveaxis(weights, -1, 0))
        else:
            what = f"Mixture has {len(parts)} components, and weights of shape {weights.shape}."
            raise mistake(what, "Give one for each along the last axis, as in [p, 1 - p].")
        if len({each.discrete for each in parts}) > 1:
            what = "Mixture has some components for counts, and some that are continuous."
            raise mistake(what, "For a mass at zero, use dist.ZeroInflated or dist.Hurdle.")
        self.discrete, self.is_custom = parts[0].discrete, any(each.is_custom for each in parts)
        self.is_circular = any(each.is_circular for each in parts)
        self.has_atom_at_zero = any(each.has_atom_at_zero for each in parts)
        self.support_text = ", or ".join(dict.fromkeys(each.support_text for each in parts))

    def _own_guards(self) -> list[Any]:
        terms = [term for weight in self.weights for term in guards(weight)]
        return terms + guards(SUM_TOLERANCE - abs(sum(self.weights) - 1))

    def guards(self) -> list[Any]:
        return [term for each in self.components for term in each.guards()] + self._own_guards()

    def require_valid(self) -> None:
        for each in self.components:
            each.require_valid()
        if np.isnan(sum(self._own_guards())).any():
            raise mistake("the weights of Mixture are not probabilities.", "They must add up to 1.")

    def ends(self) -> tuple[Any, Any]:
        lows, highs = zip(*(each.ends() for each in self.components), strict=True)
        return functools.reduce(np.minimum, lows), functools.reduce(np.maximum, highs)

    def atoms(self) -> list[Any]:
        return [x for each in self.components for x in each.atoms()]

    def outside(self, x: Any) -> Any:
        return functools.reduce(operator.and_, (each.outside(x) for each in self.components))

    def unobservable(self, x: Any) -> Any:
        return functools.reduce(operator.and_, (each.unobservable(x) for each in self.components))

    def _mixed(self, logs: list[Any]) -> Any:
        """log Σ weight · exp(log), which keeps its slopes where a weight is zero."""
        level = functools.reduce(np.logaddexp, logs)
        total = sum(w * np.exp(x - level) for w, x in zip(self.weights, logs, strict=True))
        return np.where(level == -np.inf, -np.inf, level + np.log(total))

    def log_density(self, x: Any) -> Any:
        logs = []
        for each in self.components:
            # Beside a mass at zero, a density there counts for nothing.
            is_void = (x == 0) & (self.has_atom_at_zero and not each.has_atom_at_zero)
            logs.append(np.where(is_void | each.outside(x), -np.inf, each.log_density(x)))
        return self._mixed(logs)

    def log_tail(self, x: Any, upper: bool) -> Any:
        return np.minimum(self._mixed([each.log_tail(x, upper) for each in self.components]), 0.0)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        chosen = rng.random(shape)
        is_reached = [chosen < total for total in itertools.accumulate(self.weights[:-1])]
        draws = [each.draw(rng, shape) for each in self.components]
        return np.select(is_reached, draws[:-1], draws[-1]) if is_reached else draws[0]
