"""Values of which only a limit is known."""

import functools
import operator
from typing import Any

import numpy as np

from relaplace.dist.base import Distribution
from relaplace.dist.counts import as_counts, snapped
from relaplace.dist.family import TINY, Generator
from relaplace.dist.formulas import choose
from relaplace.dist.modified import Limited, tail_to
from relaplace.support.types import Shape
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, lift, plain

_ROUNDING = 1e-13


class Censored(Limited):
    """`base`, where a value at a limit stands for all beyond it. None is no limit.

    Limits are data, and may differ by row. An infinite one censors nothing.
    """

    is_outermost = True

    def __init__(self, base: Distribution, lower: Any = None, upper: Any = None) -> None:
        given = [x if x is None else lift(x) for x in (lower, upper)]
        if any(isinstance(x, Traced) and not x.is_constant() for x in given):
            what = "a limit of Censored depends on a parameter."
            raise mistake(what, "Give limits that are data, such as a limit of detection.")
        super().__init__(base, *map(plain, given))
        self.support_text = (
            f"{self.base.support_text}, from the lower limit to the upper. Record a censored "
            "value as its limit, as np.clip does"
        )
        limits = [x for x in (self.lower, self.upper) if x is not None]
        if self.discrete and any(np.any(np.floor(x) < x) for x in limits):
            what = f"Censored has a limit that is not a whole number, for a {self.base.name}."
            raise mistake(what, "Give the count that stands for all beyond it.")

    def atoms(self) -> list[Any]:
        return super().atoms() + [x for x in (self.lower, self.upper) if x is not None]

    def snapped(self, x: Any) -> Any:
        """x, with any value that is a limit but for rounding, or in single precision, made so."""
        if self.discrete or isinstance(x, Traced):
            return snapped(x) if self.discrete else x
        with np.errstate(all="ignore"):
            for limit in (each for each in (self.lower, self.upper) if each is not None):
                is_near = abs(x - limit) < _ROUNDING * abs(limit)
                is_near = is_near | (x == np.float32(limit)) | (np.float32(x) == limit)
                x = np.where(is_near & np.isfinite(limit), limit, x)[()] if np.any(is_near) else x
        return x

    def _at_limit(self, x: Any) -> Any:
        at = [x == limit for limit in (self.lower, self.upper) if limit is not None]
        return functools.reduce(operator.or_, at, np.False_)

    def outside(self, x: Any) -> Any:
        return self._beyond(x := self.snapped(x)) | (self.base.outside(x) & ~self._at_limit(x))

    def unobservable(self, x: Any) -> Any:
        return self._beyond(x := self.snapped(x)) | (self.base.unobservable(x) & ~self._at_limit(x))

    def log_density(self, x: Any) -> Any:
        x = self.snapped(x)
        density, lower, upper = self.base.log_density(x), self.lower, self.upper
        if upper is not None:
            before = np.where(upper == 0, -TINY, upper) if self.has_atom_at_zero else upper
            before = upper - 1 if self.discrete else before
            density = choose(x == upper, lambda: tail_to(self.base, before, True), lambda: density)
        if lower is not None:
            is_whole = False if upper is None else lower == upper
            density = choose(
                x == lower,
                lambda: np.where(is_whole, 0.0, tail_to(self.base, lower, False)),
                lambda: density,
            )
        return density

    def log_tail(self, x: Any, upper: bool) -> Any:
        tail = self.base.log_tail(x, upper)
        for limit, side in ((self.lower, False), (self.upper, True)):
            if limit is not None:
                tail = np.where(
                    (x >= limit) if side else (x < limit), -np.inf if side == upper else 0.0, tail
                )
        return tail

    def draw(self, rng: Generator, shape: Shape) -> Any:
        draws = np.clip(self.base.draw(rng, shape), self.lower, self.upper)
        return as_counts(draws) if self.discrete else draws
