"""A distribution that a user wrote, as the engine sees any other."""

import copy
from collections.abc import Callable
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from relaplace.dist.base import Distribution
from relaplace.dist.family import Family, Generator, Univariate, broadcasts
from relaplace.support.types import Shape
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, lift, plain


class Custom(Univariate):
    """Its parameters are all the numbers among its attributes, of whatever shape."""

    is_custom, _hides_parameters = True, False

    def __init__(self, own: Any, values: Any = None) -> None:
        """What `logpdf` makes of the `values` shows how many of their axes are one draw."""
        self.own, self.arrays, self.shape = own, list[Any](), tuple[int, ...]()
        _with_numbers(own, lambda number: self.arrays.append(lift(number)))
        self.discrete = self.has_atom_at_zero = bool(own.discrete)
        if values is not None:
            probe = self.map_parameters(plain).logpdf(plain(values))
            self.shape, self._hides_parameters = np.shape(probe), isinstance(probe, Traced)
            self.event_ndim = max(values.ndim - len(self.shape), 0)

    @property
    def name(self) -> str:
        return type(self.own).__name__

    def _member(self, name: str) -> Any:
        """Of the user's object, with the parameters as they are now."""
        arrays = iter(self.arrays)

        def current(original: Any) -> Any:
            """Counts and indices keep their type, since no parameter enters them."""
            new = next(arrays)
            return new if getattr(original, "dtype", np.dtype(int)).kind == "f" else original

        if not hasattr(own := _with_numbers(self.own, current), name):
            remedy = "Define sample(self, rng, size) to simulate, and cdf(self, x) for residuals."
            raise mistake(f"{self.name} has no method {name}.", remedy)
        return getattr(own, name)

    def _within(self, x: Any) -> Any:
        """A user's formula sees no missing value, and none outside the support that it states."""
        if isinstance(x, np.ndarray | np.floating):
            x = np.where(np.isnan(x), np.fmax.reduce(x, None, initial=0.0), x)[()]
        return np.clip(x, *self.ends()) if self.own.support else x

    def ends(self) -> tuple[Any, Any]:
        return self._member("support") if self.own.support else super().ends()

    def outside(self, x: Any) -> Any:
        return (x < self.ends()[0]) | (x > self.ends()[1]) if self.own.support else False

    def log_density(self, x: Any) -> Any:
        return lift(self._member("logpdf")(self._within(x)))

    def tail(self, x: Any, upper: bool) -> Any:
        lower = lift(self._member("cdf")(self._within(np.floor(x) if self.discrete else x)))
        lower = np.where(self.outside(x), x > self.ends()[1], lower)
        return 1 - lower if upper else lower

    def log_tail(self, x: Any, upper: bool) -> Any:
        return np.log(self.tail(x, upper))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        if self._hides_parameters:
            what = f"{self.name} has a parameter that is not found among its attributes."
            raise mistake(what, "Keep each as an attribute, and not in a closure or other object.")
        draws = lift(self._member("sample")(rng, shape))
        if draws.shape[: len(shape)] != shape or draws.ndim != len(shape) + self.event_ndim:
            what = f"{self.name}.sample gives shape {draws.shape} for the size {shape}."
            raise mistake(what, "Give `size` draws, and leave the sum over draws out of logpdf.")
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


def _with_numbers(thing: Any, function: Callable[[Any], Any]) -> Any:
    """A copy in which `function` has replaced each number and each array of them."""
    if isinstance(thing, Traced | np.ndarray | np.number | float | int):
        return function(thing) if np.dtype(getattr(thing, "dtype", int)).kind in "biuf" else thing
    if isinstance(thing, list | tuple):
        return getattr(thing, "_make", type(thing))(_with_numbers(x, function) for x in thing)
    if type(thing) is dict:
        return {key: _with_numbers(each, function) for key, each in thing.items()}
    if isinstance(thing, Distribution | SimpleNamespace) or is_dataclass(type(thing)):
        state, thing = object.__getstate__(thing) or {}, copy.copy(thing)
        for attributes in state if isinstance(state, tuple) else [state]:  # the second are slots
            for name, value in _with_numbers(attributes or {}, function).items():
                object.__setattr__(thing, name, value)
    return thing
