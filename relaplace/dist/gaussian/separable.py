"""Gaussian arrays with one structure along each axis, such as space and time."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from relaplace.dist.continuous import LOG_ROOT_TWO_PI
from relaplace.dist.family import Family, Generator
from relaplace.dist.gaussian.vectors import Gaussian, no_length
from relaplace.support.types import Shape
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced


class Separable(Family):
    """An array whose covariance is the Kronecker product of its factors', one for each last axis.

    The `size` given to `sample` is the whole shape if an `AR1` is among them.
    """

    def __init__(self, *factors: "Gaussian | Separable") -> None:
        nested = [each.factors if isinstance(each, Separable) else (each,) for each in factors]
        self.factors: tuple[Gaussian, ...] = sum(nested, ())
        self.event_ndim = len(self.factors)
        if not factors or not all(isinstance(each, Gaussian) for each in self.factors):
            what = "Separable is given something that is not a Gaussian distribution."
            raise mistake(
                what, "It takes AR1, GMRF and MultivariateNormal, and their kin such as Matern."
            )
        for factor in self.factors:
            mean = getattr(factor, "mean", 0.0)
            moving = isinstance(mean, Traced) and not mean.is_constant()
            if factor.batch_shape() or moving or np.any(mean):
                raise mistake(
                    f"the {factor.name} in a Separable must be one distribution, with mean zero.",
                    "Give it one value of each parameter. Shift and scale the field in the model.",
                )

    def map_parameters(self, function: Callable[[Any], Any]) -> Self:
        mapped = super().map_parameters(function)
        mapped.factors = tuple(factor.map_parameters(function) for factor in self.factors)
        return mapped

    def map_by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        return self.map_parameters(lambda value: function(value, value.ndim))

    def batch_shape(self) -> Shape:
        return ()

    def log_density(self, x: Any) -> Any:
        count = self.event_ndim
        if x.ndim < count:
            what = f"Separable has {count} factors, for values of shape {x.shape}."
            raise mistake(what, "Give one factor for each axis.")
        ranks = [each.rank(n) for each, n in zip(self.factors, x.shape[-count:], strict=True)]
        weighted, log_determinant, size = x, 0.0, math.prod(ranks)
        for axis, factor in enumerate(self.factors, -count):
            moved = np.moveaxis(weighted, axis, -1)
            factor.check_length(moved)
            moved, own = factor.times_precision(moved)
            weighted = np.moveaxis(moved, -1, axis)
            log_determinant = log_determinant + own * (size // max(ranks[axis], 1))
        square = (x * weighted).sum(axis=tuple(range(-count, 0)))
        return 0.5 * (log_determinant - square) - size * LOG_ROOT_TWO_PI

    def draw(self, rng: Generator, shape: Shape) -> Any:
        lengths = [factor.length() for factor in self.factors]
        if None not in lengths:
            shape += tuple(length or 0 for length in lengths)
        elif len(shape) < len(lengths):
            raise no_length(self.factors[lengths.index(None)])
        x = rng.standard_normal(shape)
        for axis, factor in enumerate(self.factors, -len(lengths)):
            x = np.moveaxis(factor.colour(np.moveaxis(x, axis, -1)), -1, axis)
        return x

    def flat_part(self, x: Any) -> Any:
        rest = x
        for axis, factor in enumerate(self.factors, -self.event_ndim):
            moved = np.moveaxis(rest, axis, -1)
            rest = np.moveaxis(moved - factor.flat_part(moved), -1, axis)
        return x - rest

    def whiten(self, x: Any) -> Any:
        for axis, factor in enumerate(self.factors, -self.event_ndim):
            x = np.moveaxis(factor.whiten(np.moveaxis(x, axis, -1)), -1, axis)
        return x

    def __repr__(self) -> str:
        return f"Separable({', '.join(map(repr, self.factors))})"
