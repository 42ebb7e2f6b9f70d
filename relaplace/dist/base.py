"""What every distribution shares. Each works on plain arrays and on a model's traced ones alike."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from relaplace.tape.sites import mistake
from relaplace.tape.traced import Traced, lift
from relaplace.tape.ufuncs import operation

Shape = tuple[int, ...]
Generator = np.random.Generator


class Distribution(ABC):
    """Parameters broadcast against one another, and against the values."""

    _arguments: tuple[str, ...] = ()  # the attributes that hold parameters; some may be None
    _event_ndim = 0  # how many trailing axes make one draw
    _discrete = False
    _support = "finite numbers"

    @np.errstate(all="ignore")
    def logpdf(self, x: Any) -> Any:
        """The log density, or log probability, of each draw in x. Outside the support it is −∞."""
        x = lift(x)
        density, outside = self._log_density(x), self._outside(x)
        if outside is not False and (isinstance(outside, Traced) or outside.any()):
            events = tuple(range(-self._event_ndim, 0))
            density = np.where(np.any(outside, events) if events else outside, -np.inf, density)
        return density[()] if type(density) is np.ndarray else density

    def sample(self, rng: Any = None, size: int | Shape | None = None) -> Any:
        """Draws from a NumPy generator, or a seed. `size` is their shape, as in NumPy."""
        if any(isinstance(value, Traced) for value in self._leaves()):
            raise mistake("a model may not draw random numbers.", "Call rl.simulate on the fit.")
        shape = self._batch_shape() if size is None else tuple(np.atleast_1d(size).tolist())
        return np.asarray(self._draw(np.random.default_rng(rng), shape))[()]

    @abstractmethod
    def _log_density(self, x: Any) -> Any:
        """Needs to be right only within the support."""

    @abstractmethod
    def _draw(self, rng: Generator, shape: Shape) -> Any: ...

    def _outside(self, x: Any) -> Any:
        """Which elements are out of the support. NaN is not."""
        return False

    def _unobservable(self, x: Any) -> Any:
        """Those, and any on an edge of it where the density is zero or infinite."""
        return self._outside(x)

    def _batch_shape(self) -> Shape:
        shapes = {
            value._batch_shape() if isinstance(value, Distribution) else value.shape
            for name in self._arguments
            if (value := getattr(self, name)) is not None
        }
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)

    def _map(self, function: Callable[[Any], Any]) -> Self:
        """The same distribution, with `function` applied to each array of parameters."""
        mapped = copy.copy(self)
        for name in self._arguments:
            if (value := getattr(self, name)) is not None:
                nested = isinstance(value, Distribution)
                setattr(mapped, name, value._map(function) if nested else function(value))
        return mapped

    def _by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        """As `_map`, but `function` also gets how many of an array's last axes serve one draw."""
        return self._map(lambda value: function(value, 0))

    def _leaves(self) -> list[Any]:
        leaves: list[Any] = []
        self._map(leaves.append)
        return leaves

    def __repr__(self) -> str:
        given = ((name, getattr(self, name)) for name in self._arguments)
        listed = ", ".join(f"{name}={value}" for name, value in given if value is not None)
        return f"{type(self).__name__}({listed})"


class Univariate(Distribution):
    _has_atom_at_zero = False

    def cdf(self, x: Any) -> Any:
        """P(X ≤ x)."""
        with np.errstate(all="ignore"):
            return self._tail(lift(x), upper=False)[()]

    @abstractmethod
    def _tail(self, x: Any, upper: bool) -> Any:
        """P(X ≤ x), or P(X > x), for any real x."""

    def _range(self) -> tuple[Any, Any]:
        """The ends of the support, but for an atom at zero."""
        return -np.inf, np.inf

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return np.log(self._tail(x, upper))


def guard(*values: Any) -> Any:
    """Zero, or NaN where a value is negative: for a formula that would not notice by itself."""
    return sum(
        operation("nonnegative", x) if isinstance(x, Traced) else np.where(x >= 0, 0.0, np.nan)
        for x in values
    )


def one_of(distribution: str, **given: Any) -> list[Any]:
    """The alternative arguments, of which exactly one may be given."""
    if sum(value is not None for value in given.values()) != 1:
        what = f"{distribution} takes exactly one of {' and '.join(given)}."
        raise mistake(what, "Give it by name.")
    return [None if value is None else lift(value) for value in given.values()]


def log_rising(size: Any, count: Any) -> Any:
    """log(Γ(size + count) / (Γ(size) size^count)), which goes smoothly to zero as size grows."""
    errors = operation("stirling_error", 0.0, size + count) - operation("stirling_error", 0.0, size)
    growth = operation("scaled_log1p", size, count) - count
    return growth + (count - 0.5) * np.log1p(count / size) + errors
