"""Data, as people hold it, as arrays of floats."""

import sys
from typing import Any

import numpy as np

from relaplace.tape import refusals
from relaplace.tape.trace import Floats


def as_floats(value: Any) -> Floats:
    """Data as an array of floats, with NaN for what pandas or a masked array has as missing."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    values = np.asarray(value)
    try:
        if values.dtype == object and "pandas" in sys.modules and value is not None:
            values = np.where(sys.modules["pandas"].isna(values), np.nan, values)
        if values.dtype.kind in "biufO" and value is not None:
            return values.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise refusals.not_numbers(value)
