"""Clipping, choosing and interpolating."""

import functools
from typing import Any

import numpy as np

from relaplace.tape.tracing.traced import FUNCTIONS, lift, tape_of


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    choices = np.maximum, np.maximum, np.minimum, np.minimum
    for bound, choose in zip((a_min, min, a_max, max), choices, strict=True):
        a = a if bound is None else choose(a, bound)
    return a.copy()


def _round(a: Any, decimals: int = 0) -> Any:
    power = 10.0 ** abs(decimals)
    return np.rint(a * power) / power if decimals >= 0 else np.rint(a / power) * power


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = lift(x), lift(xp), lift(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError("interp needs xp and fp of one length")
    slopes = np.append(np.diff(fp) / np.diff(xp), 0.0)
    if tape_of(x, xp):
        # The pieces' masks exclude each other, so the slope at a knot is that to its right.
        at, ends = x[..., None], np.append(xp[1:], np.inf)
        inside = np.sum(np.where((at >= xp) & (at < ends), fp + slopes * (at - xp), 0.0), -1)
    else:
        piece = np.clip(np.searchsorted(xp, x, "right") - 1, 0, None)
        inside = fp[piece] + slopes[piece] * (np.clip(x, xp[0], xp[-1]) - xp[piece])
    inside = np.where(x > xp[-1], fp[-1] if right is None else right, inside)
    inside = np.where(x < xp[0], fp[0] if left is None else left, inside)
    return np.where(np.isnan(x), np.nan, inside)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _polyval(p: Any, x: Any) -> Any:
    x = lift(x)
    return functools.reduce(lambda total, coef: total * x + coef, lift(p), np.zeros(x.shape))


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    start, stop = np.broadcast_arrays(lift(start), lift(stop))
    steps = num - 1 if endpoint else num
    points = np.multiply.outer(np.arange(num), (stop - start) / max(steps, 1)) + start
    if endpoint and num > 1:
        points[-1] = stop
    return points


FUNCTIONS |= {
    np.clip: _clip,
    np.round: _round,
    np.interp: _interp,
    np.select: _select,
    np.polyval: _polyval,
    np.linspace: _linspace,
}
