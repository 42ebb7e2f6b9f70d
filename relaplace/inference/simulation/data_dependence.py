"""Notice a model whose distributions are built from its own observations.

An autoregression on the data is one, and so is a catchability worked out from the index. New values
for the observations would leave those distributions as they were, and the result quietly wrong.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.function import Definition
from relaplace.definition.statements import Statements, Term, joined
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats
from relaplace.tape.tracing.sites import Site

Rebuild = Callable[[Any], Any]

_PARTS = 10  # how many series of a list or a matrix are tried
_PAIRS = 5  # how many pairs of neighbouring observations are


def _arrays(data: Any, outermost: bool = False) -> Iterator[tuple[Floats, Rebuild]]:
    """Each array of numbers in the data, and how to make a copy of the data with another."""
    if isinstance(data, list) and not all(map(np.isscalar, data[:_PARTS])):
        for key, part in enumerate(data[:_PARTS]):
            for array, rebuild in _arrays(part):
                yield array, functools.partial(_with_item, data, key, rebuild)
    elif isinstance(data, np.ndarray | list) or type(data).__name__ == "Series":
        if (array := np.asarray(data)).dtype.kind in "iuf" and array.ndim:
            # In a matrix, each line along the longer axis may be another variable.
            places: list[Any] = [slice(None)]
            if array.ndim == 2:
                lines = range(min(*array.shape, _PARTS))
                places = [np.s_[:, k] if len(array) > array.shape[1] else k for k in lines]
            for place in places:
                yield array[place], functools.partial(_with_item, data, place, np.asarray)
    elif isinstance(data, Mapping) or hasattr(data, "columns"):
        for key in data:
            for array, rebuild in _arrays(data[key]):
                yield array, functools.partial(_with_item, data, key, rebuild)
    elif isinstance(data, tuple) or (outermost and hasattr(data, "__dict__")):
        for key, part in enumerate(data) if isinstance(data, tuple) else vars(data).items():
            for array, rebuild in _arrays(part):
                yield array, functools.partial(_with_field, data, key, rebuild)


def _with_item(data: Any, key: Any, rebuild: Rebuild, new: Floats) -> Any:
    changed = copy.copy(data)
    changed[key] = rebuild(new)
    return changed


def _with_field(data: Any, key: Any, rebuild: Rebuild, new: Floats) -> Any:
    if isinstance(data, tuple):
        return getattr(data, "_make", tuple)([*data[:key], rebuild(new), *data[key + 1 :]])
    changed = copy.copy(data)
    vars(changed)[key] = rebuild(new)
    return changed


def _values(statements: Statements, name: str) -> Floats:
    return np.ravel(joined([term.values for term in statements.observed[name]]))


def _parameters(old: Term, new: Term) -> Iterator[tuple[Any, Any]]:
    return zip(*(term.distribution.parameter_arrays() for term in (old, new)), strict=True)


def _holders(model: Compiled, values: Floats) -> Iterator[tuple[Floats, np.ndarray, Rebuild]]:
    """The arrays of the data that seem to hold these values or their exponentials, and where."""
    for array, rebuild in _arrays(model.definition.data, outermost=True):
        with np.errstate(all="ignore"):
            held = max(np.isin(array, values), np.isin(np.log(array), values), key=np.sum)
        if held.sum() >= max(2, min(np.isfinite(values).sum(), np.isfinite(array).sum()) / 2):
            yield array, held, rebuild


def require_no_data_dependence(
    model: Compiled, flat: Floats, refusal: str, names: Iterable[str]
) -> None:
    """Change the observations where the data holds them, or their exponentials, and run again."""
    before, own = model.definition.plain(flat)[1], _bare_change(model, model.definition, flat)
    remedy = "or write a simulator for rl.simulation_study."
    for name in names:
        values = _values(before, name)
        for array, held, rebuild in _holders(model, values):
            try:
                data = rebuild(np.where(held, least := array[held].min(), array))
                changed = dataclasses.replace(model.definition, data=data)
                after = changed.plain(flat)[1]
                pairs = list(zip(before.terms, after.terms, strict=True))
                moved = _values(after, name)[np.abs(_values(after, name) - values) > 0]
                other = _bare_change(model, changed, flat)
            except Exception:  # The array is not the observations, or not only those.
                continue
            if not len(moved) or np.ptp(moved):
                continue
            if not (moved[0] == least or np.isclose(np.exp(min(moved[0], 700)), least)):
                continue
            for old, new in pairs:
                if not all(np.array_equal(a, b, equal_nan=True) for a, b in _parameters(old, new)):
                    raise ModelError(
                        f"{refusal}: this distribution is built from the observed values of "
                        f"{name}, so it would not follow new ones.\n  {old.site}\nPut a state or a "
                        f"parameter in their place, {remedy} In an assessment, estimate the "
                        'catchability, as catchability="free" does in the bundled biomass model.'
                    )
            # A constant, such as a Jacobian, may change with the data.
            if abs(own[0] - other[0]) > 1e-6 + 1e-10 * max(own[1], other[1]):
                raise ModelError(
                    f"{refusal}: a part of the likelihood of {name} is bare arithmetic, which "
                    f"would not follow new values.\nPut all its density in rl.observe, {remedy}"
                )


def _bare_change(model: Compiled, definition: Definition, flat: Floats) -> tuple[float, float]:
    """How the bare arithmetic changes between two points, and the size of the objective there."""
    places = (definition, flat), model.witness.place(definition)
    runs = [each.plain(point) for each, point in places]
    a, b = (value - math.fsum(term.cost for term in said.terms) for value, said in runs)
    return a - b, max(abs(value) for value, _ in runs)


def circular_term(model: Compiled, flat: Floats, name: str) -> Site | None:
    """The line of an observation whose distribution depends, through any others, on itself.

    Two observations are changed. If there is an order to predict them in, the distribution of the
    first stays as it was.
    """
    before = model.definition.plain(flat)[1]
    values, terms = _values(before, name), before.observed[name]
    if any(term.distribution.event_ndim for term in terms):
        return None
    for array, held, rebuild in _holders(model, values):
        places, (low, high) = np.flatnonzero(held), np.sort(array[held])[[0, -1]]
        for k in np.unique(np.linspace(0, len(places) - 2, _PAIRS).astype(int)):
            new, pair = array.copy(), places[k : k + 2]
            new.flat[pair] = np.where(array.flat[pair] == low, high, low)
            try:
                changed = dataclasses.replace(model.definition, data=rebuild(new))
                after = changed.plain(flat)[1]
                moved = np.abs(_values(after, name) - values) > 0
                rebuilt = np.concatenate(list(map(_rebuilt, terms, after.observed[name])))
            except Exception:  # The array is not the observations, or not only those.
                continue
            if moved.sum() == 2 and rebuilt[moved].all():
                ends = np.cumsum([np.size(term.values) for term in terms])
                return terms[np.searchsorted(ends, np.argmax(moved), "right")].site
    return None


def _rebuilt(old: Term, new: Term) -> np.ndarray:
    """Which values have another distribution, but for trials, which may be a sum of the data."""
    differs = np.zeros(np.shape(old.values), np.bool_)
    trials = getattr(getattr(old.distribution, "base", old.distribution), "n", None)
    for a, b in _parameters(old, new):
        differs |= (a is not trials) & (np.abs(a - b) > 1e-12 * np.abs(a))
    return differs.ravel()
