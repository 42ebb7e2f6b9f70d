"""What the engine asks of a distribution, and what ours share.

Each works on plain arrays and on a model's traced ones alike.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from relaplace.dist import quantiles
from relaplace.dist.base import Distribution
from relaplace.dist.counts import snapped
from relaplace.support.types import Shape
from relaplace.tape.numpy_api.special_functions import log_probability
from relaplace.tape.numpy_api.ufuncs import operation
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, lift

Generator = np.random.Generator

TINY = float(np.finfo(float).tiny)
SUM_TOLERANCE = 1e-6  # of shares that are to add up to one
# Attributes as the first release pickled them.
_FIRST_NAMES = {f"_{x}": x for x in ("discrete", "event_ndim", "has_atom_at_zero")}
_FIRST_NAMES["_support"] = "support_text"


class Bounds(NamedTuple):
    """The valid values of a parameter, ends included."""

    low: float
    high: float
    words: str


POSITIVE = Bounds(TINY, np.inf, "positive")
NONNEGATIVE = Bounds(0.0, np.inf, "zero or more")
PROBABILITY = Bounds(0.0, 1.0, "from 0 to 1")


class Family(Distribution):
    """Parameters broadcast against one another, and against the values."""

    arguments: tuple[str, ...] = ()  # the attributes that hold parameters, tuples of them, or None
    valid_ranges: tuple[Bounds | None, ...] = ()  # of each of those in turn; None allows any number
    guards_itself = False  # whether its log density is NaN, unaided, outside those
    event_ndim = 0  # how many trailing axes make one draw
    discrete: bool = False
    support_text = "finite numbers"
    is_custom = False  # whether a user wrote it or a part of it, so that it cannot be sliced
    is_plain = False  # whether it runs no code of a user's, and holds no other distribution

    def __init_subclass__(cls) -> None:
        modules = "continuous", "discrete", "positive"
        cls.is_plain = cls.__module__ in [f"{__package__}.{each}" for each in modules]

    @property
    def name(self) -> str:
        return type(self).__name__

    @np.errstate(all="ignore")
    def logpdf(self, x: Any) -> Any:
        """The log density, or log probability, of each draw in x.

        It is −∞ outside the support, and NaN if a parameter is out of its range.
        """
        return self.guarded_density(lift(x))

    def guarded_density(self, x: Any) -> Any:
        """The same, for a caller that has lifted x and silenced NumPy already."""
        if self.discrete and not self.event_ndim and isinstance(x, np.ndarray | np.floating):
            x = snapped(x)
        # Recorded first, a guard is what an error blames, and not the formula that it spoils.
        checks = [] if self.guards_itself else self.guards()
        density, outside = self.log_density(x), self.outside(x)
        if outside is not False and (isinstance(outside, Traced) or outside.any()):
            events = tuple(range(-self.event_ndim, 0))
            density = np.where(np.any(outside, events) if events else outside, -np.inf, density)
        density = sum(checks, density) if checks else density
        return density[()] if type(density) is np.ndarray else density

    def sample(self, rng: Any = None, size: int | Shape | None = None) -> Any:
        """Draws from a NumPy generator, or a seed. `size` is their shape, as in NumPy."""
        if any(isinstance(value, Traced) for value in self.parameter_arrays()):
            raise mistake("a model may not draw random numbers.", "Call rl.simulate on the fit.")
        shape = self.batch_shape() if size is None else tuple(np.atleast_1d(size).tolist())
        self.require_valid()
        # The size given to a series with no length of its own ends with that length.
        batch, wanted = self.batch_shape(), shape[: len(shape) - self.event_ndim]
        if broadcasts(batch, shape) or broadcasts(batch, wanted):
            draws = np.asarray(self.draw(np.random.default_rng(rng), shape))
            if shape in (draws.shape, draws.shape[: draws.ndim - self.event_ndim]):
                return draws[()]
        raise mistake(
            f"{self.name} has parameters for draws of shape {batch}, which does not "
            f"broadcast to the size {shape}.",
            "Give a size that ends in that shape, or leave it out.",
        )

    def _bounded(self) -> Iterator[tuple[str, Any, Bounds]]:
        for name, bounds in zip(self.arguments, self.valid_ranges, strict=False):
            if bounds and (value := getattr(self, name)) is not None:
                yield name, value, bounds

    def guards(self) -> list[Any]:
        """Terms that are zero, or NaN where a parameter is out of its range.

        They are added last, because the tape would cancel one that was also subtracted.
        """
        terms = []
        for _, value, (low, high, _) in self._bounded():
            terms += guards(value - low if low else value)
            terms += guards(high - value) if high < np.inf else []
        return terms

    def require_valid(self) -> None:
        """A scale that has underflowed to zero may still be drawn from."""
        for name, value, bounds in self._bounded():
            if np.any(wrong := (value < bounds.low - TINY) | (value > bounds.high)):
                what = f"{self.name} has {name} = {np.asarray(value)[wrong][0]:.6g}."
                raise mistake(what, f"It must be {bounds.words}.")

    @abstractmethod
    def log_density(self, x: Any) -> Any:
        """Needs to be right only within the support."""

    @abstractmethod
    def draw(self, rng: Generator, shape: Shape) -> Any: ...

    def outside(self, x: Any) -> Any:
        """Which elements are out of the support. NaN is not."""
        return False

    def unobservable(self, x: Any) -> Any:
        """Those, and any on an edge of it where the density is zero or infinite."""
        return self.outside(x)

    def flat_part(self, x: Any) -> Any:
        """The part of a value along which the density is flat, and which no draw has."""
        return 0.0

    def batch_shape(self) -> Shape:
        shape: Shape = ()
        for name in self.arguments:
            value = getattr(self, name)
            for each in () if value is None else value if type(value) is tuple else (value,):
                is_array = type(each) is Traced or not isinstance(each, Family)
                own = each.shape if is_array else each.batch_shape()
                if own and own != shape:
                    shape = np.broadcast_shapes(shape, own) if shape else own
        return shape

    def map_parameters(self, function: Callable[[Any], Any]) -> Self:
        """The same distribution, with `function` applied to each array of parameters."""

        def changed(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(changed, value))
            return value.map_parameters(function) if isinstance(value, Family) else function(value)

        mapped = copy.copy(self)
        for name in self.arguments:
            if (value := getattr(self, name)) is not None:
                setattr(mapped, name, changed(value))
        return mapped

    def map_by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        """The same, where `function` also gets how many of an array's last axes serve one draw."""
        return self.map_parameters(lambda value: function(value, 0))

    def parameter_arrays(self) -> list[Any]:
        arrays: list[Any] = []
        self.map_parameters(arrays.append)
        return arrays

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({_FIRST_NAMES.get(name, name): x for name, x in state.items()})

    def __repr__(self) -> str:
        given = ((name, getattr(self, name)) for name in self.arguments)
        listed = ", ".join(f"{name}={value}" for name, value in given if value is not None)
        return f"{self.name}({listed})"


class Univariate(Family):
    has_atom_at_zero = False
    has_modes = False  # whether it may have several
    is_circular = False  # whether a value past its ends is the same as one within them
    is_outermost = False  # whether no other distribution may be made from it

    def cdf(self, x: Any) -> Any:
        """P(X ≤ x)."""
        x = lift(x)
        with np.errstate(all="ignore"):
            x = snapped(x) if self.discrete else x
            return sum(self.guards(), self.tail(x, upper=False))[()]

    def ppf(self, p: Any) -> Any:
        """The least x with P(X ≤ x) ≥ p. It is NaN for a p that is not from 0 to 1."""
        with np.errstate(all="ignore"):
            checks, log_p = self.guards(), log_probability(p)
            return lift(sum(checks + guards(-log_p), self.quantile(log_p)))[()]

    def quantile(self, log_p: Any) -> Any:
        """The same from the log of p, which needs to be right only for valid arguments."""
        return quantiles.solved(self, log_p)

    def atoms(self) -> list[Any]:
        """The values whose probabilities stand apart from the smooth run of the others."""
        return [0.0] if self.has_atom_at_zero else []

    @abstractmethod
    def log_tail(self, x: Any, upper: bool) -> Any:
        """log P(X ≤ x), or log P(X > x), for any real x. Neither may underflow."""

    def tail(self, x: Any, upper: bool) -> Any:
        return np.exp(self.log_tail(x, upper))

    def ends(self) -> tuple[Any, Any]:
        """The ends of the support, but for an atom at zero."""
        return -np.inf, np.inf


def broadcasts(shape: Shape, to: Shape) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(length in (1, other) for length, other in pairs)


def guard(*values: Any) -> Any:
    """Zero, or NaN where a value is negative: for a formula that would not notice by itself."""
    return sum(
        operation("nonnegative", x) if isinstance(x, Traced) else np.where(x >= 0, 0.0, np.nan)
        for x in values
    )


def guards(x: Any) -> list[Any]:
    """That as a list of terms, which is empty for data that are nowhere negative."""
    return [guard(x)] if isinstance(x, Traced) or not np.all(x >= 0) else []


def one_of(distribution: str, **given: Any) -> list[Any]:
    """The alternative arguments, of which exactly one may be given."""
    if sum(value is not None for value in given.values()) != 1:
        what = f"{distribution} takes exactly one of {' and '.join(given)}."
        raise mistake(what, "Give it by name.")
    return [None if value is None else lift(value) for value in given.values()]
