"""Wald intervals that are symmetric on a chosen scale, and then brought back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from relaplace.definition.traits.scales import ATANH, LOG, LOGIT, NATURAL, RANGES, SCALES
from relaplace.support.errors import ModelError
from relaplace.support.types import Bools, Floats


def normal_quantile(level: float) -> float:
    """How many standard errors an interval reaches on each side."""
    if not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, as 0.95 is, and not {level!r}.")
    return float(special.ndtri(0.5 + level / 2))


def is_outside(estimate: Any, se: Any, scale: Any) -> Bools:
    """Where an estimate has an error, and is not within the range of its scale."""
    return (se > 0) & ((estimate <= RANGES[scale, 0]) | (estimate >= RANGES[scale, 1]))


@np.errstate(all="ignore")
def limits(estimate: Any, se: Any, scale: Any, level: float) -> Floats:
    """The lower and upper ends, along a first axis. The error on a scale is by the delta method."""
    x, moves = np.asarray(estimate), np.multiply.outer([-1, 1], normal_quantile(level) * se)
    ends = np.clip(x + moves, np.minimum(RANGES[scale, 0], x), np.maximum(RANGES[scale, 1], x))
    scale = np.where((se > 0) & ~is_outside(x, se, scale), scale, NATURAL)
    if (scale == LOG).any():
        ends = np.where(scale == LOG, x * np.exp(moves / x), ends)
    if (scale > LOG).any():
        ends = np.where(scale == LOGIT, special.expit(special.logit(x) + moves / x / (1 - x)), ends)
        ends = np.where(scale == ATANH, np.tanh(np.arctanh(x) + moves / (1 - x * x)), ends)
    return ends


def chosen_scale(scale: Any, name: str) -> int | None:
    """What a user's `scale` gives one name, or None for "auto"."""
    own = scale.get(name) if isinstance(scale, Mapping) else scale
    if own is None:
        return NATURAL
    if not isinstance(own, str) or own not in ("auto", *SCALES[1:]):
        what = f'a scale must be "log", "logit", "atanh" or "auto", and not {own!r}.'
        raise ModelError(f'{what}\nWrite scale="auto", or scale={{"biomass": "log"}}.')
    return None if own == "auto" else SCALES.index(own)
