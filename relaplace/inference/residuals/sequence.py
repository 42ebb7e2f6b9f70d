"""The observations whose residuals are wanted, and the order in which they are to be predicted."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from relaplace.definition.observed import for_each, joined_shape, mask_of
from relaplace.definition.statements import Term
from relaplace.dist.family import Univariate
from relaplace.dist.sequential import one_at_a_time
from relaplace.support.errors import ModelError
from relaplace.support.flat import places_of
from relaplace.support.types import Floats, Shape
from relaplace.tape.tracing.traced import Traced

Key = tuple[str, int]  # a name, and the number of a call under it


class Part(NamedTuple):
    """One call of `rl.observe`, as values that can be predicted one at a time."""

    values: Floats  # NaN for one that is missing, or that the others fix
    distribution: Univariate
    ranks: Floats  # negative for a value that is given


def part_of(name: str, term: Term, ranks: Floats) -> Part:
    values = term.values
    if isinstance(values, Traced) and values.is_constant():
        values = values.current()
    if isinstance(values, Traced):
        fault = "depend on parameters, so they are not data"
    elif (found := one_at_a_time(np.asarray(values), term.distribution, ranks)) is None:
        fault = f"cannot be taken one at a time from this {term.distribution.name}"
    else:
        return Part(*found, ranks)
    raise ModelError(f"there are no residuals for {name}: its values {fault}.\n  {term.site}")


class Sequence:
    """Arrays over the values that are present run through the names and calls in turn."""

    has_densities = False  # whether the terms of rl.latent are known to be simply added

    def __init__(self, observed: dict[str, list[Term]], order: Any, given: Any) -> None:
        self.shapes = {name: joined_shape(terms) for name, terms in observed.items()}
        ranks, first = _ranks(self.shapes, order, given), 0
        self.parts: dict[Key, Part] = {}
        for name, terms in observed.items():
            for call, term in enumerate(terms):
                own = ranks[first : (first := first + term.values.size)].reshape(term.values.shape)
                self.parts[name, call] = part_of(name, term, own)
        values = np.concatenate([[], *(x.values for x in self.parts.values())], axis=None)
        self.present = ~np.isnan(values)
        self.values, ranks = values[self.present], ranks[self.present]
        if np.isnan(ranks).any():
            raise ModelError(
                "`order` has no time for an observation that is present.\nGive it one."
            )
        self.order = np.argsort(ranks)
        self.n_given = int(np.sum(ranks < 0))

    def by_name(self, found: Floats) -> dict[str, Floats]:
        """From a row for each value that is present. Those that are given become NaN."""
        whole, found = np.full((len(self.present), *found.shape[1:]), np.nan), found.copy()
        found[self.order[: self.n_given]] = np.nan
        whole[self.present] = found
        return {name: whole[at, ...] for name, at in places_of(self.shapes).items()}


def _ranks(shapes: dict[str, Shape], order: Any, given: Any) -> Floats:
    """Equal times go by the order of the names, and then row by row."""
    if isinstance(order, str):
        if order not in ("C", "F"):
            raise ModelError(
                f'order must be "C", "F" or the time of each value, and not {order!r}.'
            )
        way: Any = order
        times = [np.ravel(at).reshape(at.shape, order=way) for at in places_of(shapes).values()]
    else:
        own = _by_name("order", order, shapes)
        for name in shapes.keys() - own.keys():
            raise ModelError(f"`order` has no times for {name}.\nGive them for every name.")
        if len({np.asarray(x).dtype.kind in "biuf" for x in own.values()}) > 1:
            raise ModelError(
                "`order` has dates for one name and numbers for another.\nUse one kind."
            )
        times = [for_each("`order`", _numbers(own[x]), x, shape) for x, shape in shapes.items()]
    masks = _by_name("given", given, shapes) if given is not None else {}
    known = [mask_of("`given`", masks.get(x, False), x, shape) for x, shape in shapes.items()]
    when, is_given = (np.concatenate([[], *each], axis=None) for each in (times, known))
    ranks = np.argsort(np.argsort(when, stable=True)) - len(when) * is_given
    return np.where(np.isnan(when) & (is_given == 0), np.nan, ranks)


def _numbers(times: Any) -> Floats:
    try:
        if (array := np.asarray(times)).dtype.kind in "biuf":
            return array.astype(float)
        dates = array.astype("datetime64[ms]")
    except (TypeError, ValueError):
        raise ModelError(f"`order` must hold numbers or dates, and not {times!r:.80}.") from None
    return np.where(np.isnat(dates), np.nan, dates.astype(float))


def _by_name(argument: str, given: Any, shapes: dict[str, Shape]) -> Mapping[str, Any]:
    """From a dict, a list with an array for each name, one array for all, or all end to end."""
    if isinstance(given, Mapping):
        for name in given.keys() - shapes.keys():
            raise ModelError(
                f"`{argument}` names {name!r}, which is not among the residuals' names."
            )
        return given
    if isinstance(given, list | tuple) and len(given) == len(shapes) and any(map(np.ndim, given)):
        if len(shapes) > 1 or np.ndim(given[0]) >= len(*shapes.values()):
            return dict(zip(shapes, given, strict=True))
    elif np.ndim(given) == 1 < len(shapes) and len(given) == sum(map(math.prod, shapes.values())):
        flat = np.asarray(given)
        return {name: flat[at, ...] for name, at in places_of(shapes).items()}
    return dict.fromkeys(shapes, given)
