"""Ordered categories, as the intervals of a hidden number."""

import itertools
from typing import Any

import numpy as np
from scipy import special

from relaplace.dist.counts import not_counts, snapped
from relaplace.dist.family import Generator, Univariate, guards
from relaplace.dist.formulas import log1mexp, log_failure
from relaplace.support.types import Shape
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, lift

# For each link, the log of the lower tail and of the upper one.
_LINKS = {
    "logit": (special.log_expit, lambda z: special.log_expit(-z)),
    "probit": (special.log_ndtr, lambda z: special.log_ndtr(-z)),
    "cloglog": (log_failure, lambda z: -np.exp(z)),
}


class Ordinal(Univariate):
    """Categories from 0 to K, with P(X ≤ k) = F(cutpoints[k] − loc), for K increasing cutpoints.

    F is the inverse of the `link`: "logit", "probit" or "cloglog".
    """

    arguments = ("cutpoints", "loc")
    discrete = has_atom_at_zero = True

    def __init__(self, cutpoints: Any, loc: Any = 0.0, *, link: str = "logit") -> None:
        if not isinstance(link, str) or link not in _LINKS:
            raise mistake(f"Ordinal has the link {link!r}.", f"Give one of {', '.join(_LINKS)}.")
        if not (cutpoints := lift(cutpoints)).ndim or not cutpoints.shape[-1]:
            what = f"the cutpoints of Ordinal have shape {cutpoints.shape}."
            raise mistake(
                what, "Give them first, along a last axis: one fewer than the categories."
            )
        self.cutpoints, self.loc, self.link = tuple(np.moveaxis(cutpoints, -1, 0)), lift(loc), link
        self.support_text = f"the categories from 0 to {len(self.cutpoints)}"
        is_start = isinstance(cutpoints, Traced) and cutpoints.tape.warns
        if is_start and not (np.diff(cutpoints.current()) > 0).all():
            raise self._disordered()

    def _disordered(self) -> Exception:
        return mistake(
            "the cutpoints of Ordinal do not increase.",
            "Build them with np.cumsum, from the first and positive steps like np.exp(p.log_step).",
        )

    def guards(self) -> list[Any]:
        return [term for a, b in itertools.pairwise(self.cutpoints) for term in guards(b - a)]

    def require_valid(self) -> None:
        if np.isnan(sum(self.guards())).any():
            raise self._disordered()

    def ends(self) -> tuple[Any, Any]:
        return 0.0, float(len(self.cutpoints))

    def atoms(self) -> list[Any]:
        return list(map(float, range(len(self.cutpoints) + 1)))

    def outside(self, x: Any) -> Any:
        return not_counts(x) | (snapped(x) > len(self.cutpoints))

    def _above(self, k: Any) -> Any:
        """The cutpoint above a category, or the nearest that there is."""
        chosen = self.cutpoints[0]
        for place, each in enumerate(self.cutpoints[1:], 1):
            chosen = np.where(k >= place, each, chosen)
        return chosen

    def log_density(self, x: Any) -> Any:
        (below, above), low, high = _LINKS[self.link], self._above(x - 1), self._above(x)
        a, b = low - self.loc, high - self.loc
        first, last = below(b), above(a)
        if self.link == "logit":
            between = first + last + log1mexp(low - high)
        else:  # from the side on which the two tails are small
            left, right = first + log1mexp(below(a) - first), last + log1mexp(above(b) - last)
            between = np.where(a + b < 0, left, right)
        return np.where(x == 0, first, np.where(x == len(self.cutpoints), last, between))

    def log_tail(self, x: Any, upper: bool) -> Any:
        inner = _LINKS[self.link][upper](self._above(x) - self.loc)
        ends = np.where((x < 0) == upper, 0.0, -np.inf)
        return np.where((x < 0) | (x >= len(self.cutpoints)), ends, inner + 0 * np.sign(x))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        log_share, below = np.log(rng.random(shape)), _LINKS[self.link][False]
        return sum(below(each - self.loc) < log_share for each in self.cutpoints)
