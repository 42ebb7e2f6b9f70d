"""A distribution that a user wrote, as the engine sees any other."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from relaplace.dist.base import Distribution
from relaplace.dist.family import Family, Generator, Univariate, broadcasts
from relaplace.support.types import Shape
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, lift


class Custom(Univariate):
    """Its parameters are all the numbers among its attributes, of whatever shape."""

    is_custom = True

    def __init__(self, own: Any, values: Any = None) -> None:
        """What `logpdf` makes of the `values` shows how many of their axes are one draw."""
        self.own, self.arrays, self.shape = own, list[Any](), tuple[int, ...]()
        _with_numbers(own, lambda number: self.arrays.append(lift(number)))
        self.discrete = self.has_atom_at_zero = bool(own.discrete)
        if values is not None:
            self.shape = np.shape(self.map_parameters(_plain).logpdf(_plain(values)))
            self.event_ndim = max(values.ndim - len(self.shape), 0)

    @property
    def name(self) -> str:
        return type(self.own).__name__

    def _call(self, method: str, *arguments: Any) -> Any:
        if not hasattr(self.own, method):
            remedy = "Define sample(self, rng, size) to simulate, and cdf(self, x) for residuals."
            raise mistake(f"{self.name} has no method {method}.", remedy)
        arrays = iter(self.arrays)

        def current(original: Any) -> Any:
            """Counts and indices keep their type, since no parameter enters them."""
            new = next(arrays)
            return new if getattr(original, "dtype", np.dtype(int)).kind == "f" else original

        return lift(getattr(_with_numbers(self.own, current), method)(*arguments))

    def log_density(self, x: Any) -> Any:
        return self._call("logpdf", x)

    def tail(self, x: Any, upper: bool) -> Any:
        lower = self._call("cdf", np.floor(x) if self.discrete else x)
        return 1 - lower if upper else lower

    def log_tail(self, x: Any, upper: bool) -> Any:
        return np.log(self.tail(x, upper))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        draws = self._call("sample", rng, shape)
        if draws.shape[: len(shape)] != shape or draws.ndim != len(shape) + self.event_ndim:
            what = f"{self.name}.sample gives shape {draws.shape} for the size {shape}."
            raise mistake(what, "Give one draw for each element of what logpdf returns.")
        return draws

    def batch_shape(self) -> Shape:
        return self.shape

    def map_parameters(self, function: Callable[[Any], Any]) -> Self:
        mapped = copy.copy(self)
        mapped.arrays = list(map(function, self.arrays))
        return mapped

    def map_by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        def own_axes(shape: Shape) -> int:
            counts = range(min(self.event_ndim, len(shape)), len(shape) + 1)
            return next(k for k in counts if broadcasts(shape[: len(shape) - k], self.shape))

        return self.map_parameters(lambda array: function(array, own_axes(array.shape)))


def as_family(distribution: Any, values: Any = None) -> Any:
    """Anything but a user's distribution is left as it is."""
    is_own = isinstance(distribution, Distribution) and not isinstance(distribution, Family)
    return Custom(distribution, values) if is_own else distribution


def _plain(value: Any) -> Any:
    return value.current()[()] if isinstance(value, Traced) else value


def _with_numbers(thing: Any, function: Callable[[Any], Any]) -> Any:
    """A copy in which `function` has replaced each number and each array of them."""
    if isinstance(thing, Traced | np.ndarray | np.number | float | int):
        return function(thing) if np.dtype(getattr(thing, "dtype", int)).kind in "biuf" else thing
    if type(thing) in (list, tuple):
        return type(thing)(_with_numbers(each, function) for each in thing)
    if type(thing) is dict:
        return {key: _with_numbers(each, function) for key, each in thing.items()}
    if isinstance(thing, Distribution):
        thing = copy.copy(thing)
        thing.__dict__.update(_with_numbers(vars(thing), function))
    return thing
