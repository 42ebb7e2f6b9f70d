"""Notice a model whose distributions are built from its own observations.

An autoregression on the data is one, and so is a catchability worked out from the index. New values
for the observations would leave those distributions as they were, and the result quietly wrong.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from relaplace.compiled import Compiled
from relaplace.errors import ModelError
from relaplace.parameters import Floats
from relaplace.statements import Statements, joined

Rebuild = Callable[[Any], Any]


def _arrays(data: Any) -> Iterator[tuple[Floats, Rebuild]]:
    """Each array of numbers in the data, and how to make a copy of the data with another."""
    if isinstance(data, np.ndarray | list) or type(data).__name__ == "Series":
        try:
            array = np.asarray(data)
        except ValueError:
            return
        if array.dtype.kind in "iuf":
            yield array, lambda new: _with_item(data, slice(None), new)
    elif isinstance(data, Mapping) or hasattr(data, "columns"):
        for key in data:
            for array, rebuild in _arrays(data[key]):
                yield array, lambda new, k=key, r=rebuild: _with_item(data, k, r(new))  # type: ignore[misc]
    elif isinstance(data, tuple) or hasattr(data, "__dict__"):
        for key, part in enumerate(data) if isinstance(data, tuple) else vars(data).items():
            for array, rebuild in _arrays(part) if not hasattr(part, "__dict__") else ():
                yield array, lambda new, k=key, r=rebuild: _with_field(data, k, r(new))  # type: ignore[misc]


def _with_item(data: Any, key: Any, value: Any) -> Any:
    changed = copy.copy(data)
    changed[key] = value
    return changed


def _with_field(data: Any, key: Any, value: Any) -> Any:
    if isinstance(data, tuple):
        return getattr(data, "_make", tuple)([*data[:key], value, *data[key + 1 :]])
    changed = copy.copy(data)
    vars(changed)[key] = value
    return changed


def _values(statements: Statements, name: str) -> Floats:
    return np.ravel(joined([term.values for term in statements.observed[name]]))


def require_no_feedback(model: Compiled, flat: Floats, refusal: str, names: Iterable[str]) -> None:
    """Change the observations where the data holds them, or their exponentials, and run again."""
    before = model.definition.plain(flat, keeping=True)[1]
    for name in names:
        values = _values(before, name)
        for array, rebuild in _arrays(model.definition.data):
            with np.errstate(all="ignore"):
                held = max(np.isin(array, values), np.isin(np.log(array), values), key=np.sum)
            if held.sum() < max(2, np.isfinite(values).sum() / 2):
                continue
            try:
                data = rebuild(np.where(held, array[held].min(), array))
                after = dataclasses.replace(model.definition, data=data).plain(flat, keeping=True)[
                    1
                ]
                pairs = list(zip(before.terms, after.terms, strict=True))
            except Exception:  # The array is not the observations, or not only those.
                continue
            if np.array_equal(values, _values(after, name), equal_nan=True):
                continue
            for old, new in pairs:
                leaves = zip(old.distribution._leaves(), new.distribution._leaves(), strict=True)
                if not all(np.array_equal(a, b, equal_nan=True) for a, b in leaves):
                    raise ModelError(
                        f"{refusal}: this distribution is built from the observed values of "
                        f"{name}, so it would not follow new ones.\n  {old.site}\nPut a state or a "
                        "parameter in their place, or write a simulator for rl.simulation_study."
                    )
