"""Data, as people hold it, as arrays of floats."""

import collections
import sys
from typing import Any

import numpy as np

from relaplace.support.types import Floats
from relaplace.tape.tracing import refusals

_OBJECT = np.dtype(object)
_PLAIN = frozenset([float, int, bool, np.float64, np.int64])


def has_masked(value: Any) -> bool:
    """Whether an element is masked, at any depth. `np.asarray` would expose what lies under it."""
    if isinstance(value, np.ma.MaskedArray):
        return bool(np.ma.is_masked(value))
    if isinstance(value, list | tuple | collections.deque):
        return not _PLAIN.issuperset(map(type, value)) and any(map(has_masked, value))
    return getattr(value, "dtype", None) is _OBJECT and has_masked(list(np.asarray(value).flat))


def as_floats(value: Any) -> Floats:
    """Data as an array of floats, with NaN for what pandas or a masked array has as missing."""
    if isinstance(value, np.ma.MaskedArray):
        numbers, present = np.full(value.shape, np.nan), ~np.ma.getmaskarray(value)
        numbers[present] = as_floats(np.asarray(value)[present])
        return numbers
    if has_masked(value):
        if hasattr(value, "dtype"):
            return as_floats(np.asarray(value).tolist())
        return np.array([as_floats(each) for each in value])
    values = np.asarray(value)
    try:
        if values.dtype == object and "pandas" in sys.modules and value is not None:
            values = np.where(sys.modules["pandas"].isna(values), np.nan, values)
        if values.dtype.kind in "biufO" and value is not None:
            return values.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise refusals.not_numbers(value)
