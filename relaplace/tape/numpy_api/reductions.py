"""Sums, products and extremes along axes, running totals, and totals by group."""

import functools
import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from relaplace.tape.numpy_api import ufuncs  # noqa: F401  It fills UFUNCS, which is read below.
from relaplace.tape.scalar.operations import DOT, SUM
from relaplace.tape.tracing import refusals, traced
from relaplace.tape.tracing.indices import check_groups
from relaplace.tape.tracing.traced import Mask, Traced, ids_of, lift, plain_index


def _rows(a: Traced, axis: Any, keepdims: bool) -> Traced:
    """`a` with the axes to be reduced made into one last axis."""
    axes = range(a.ndim) if axis is None else normalize_axis_tuple(axis, a.ndim)
    kept = [k for k in range(a.ndim) if k not in axes]
    shape = [1 if k in axes else n for k, n in enumerate(a.shape) if keepdims or k not in axes]
    return a.transpose([*kept, *axes]).reshape(*shape, math.prod(a.shape[k] for k in axes))


def _sum(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Traced:
    a = a if where is True else np.where(where, a, 0.0)
    if not a.shape and axis is None:
        return Traced(a.tape, a[()].ids)
    if axis is None and not keepdims:
        return a.sum()
    rows = _rows(a, axis, keepdims)
    return Traced(a.tape, a.tape.reduced(SUM, ids_of(a.tape, rows))[()])


def _fold(ufunc: np.ufunc, a: Traced, axis: Any = None, *, keepdims: bool = False) -> Any:
    """Reduce in pairs, which takes a logarithmic number of blocks."""
    rows: Any = _rows(a, axis, keepdims)
    if rows.shape[-1] == 0:
        return lift(ufunc.reduce(np.empty(rows.shape), axis=-1), a.tape)[()]
    while (half := rows.shape[-1] // 2) > 0:
        pairs = ufunc(rows[..., :half], rows[..., half : 2 * half])
        rows = np.concatenate([pairs, rows[..., 2 * half :]], axis=-1)
    return rows[..., 0][()].copy()


def _logical(ufunc: np.ufunc, a: Traced, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _fold(ufunc, a != 0, axis, keepdims=keepdims)


def _total(a: Any, axis: Any, keepdims: Any) -> Any:
    """Of plain values or traced ones."""
    return np.sum(a, axis, keepdims=keepdims)


def _mean(a: Traced, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    count = _total(np.broadcast_to(where, a.shape), axis, keepdims)
    return _sum(a, axis, keepdims=keepdims, where=where) / count


def _var(a: Traced, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = _rows((a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims)
    return _sum(squares, -1) / (squares.shape[-1] - ddof)


def _std(a: Traced, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims))


def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    a, weights = lift(a), lift(weights)
    if weights.shape != a.shape:
        if axis is None or weights.shape != (a.shape[axis],):
            raise ValueError(f"weights of shape {weights.shape} do not fit shape {a.shape}")
        weights = np.moveaxis(np.broadcast_to(weights, np.moveaxis(a, axis, -1).shape), -1, axis)
    return _total(a * weights, axis, keepdims) / _total(weights, axis, keepdims)


def _nansum(a: Traced, axis: Any = None, *, keepdims: bool = False) -> Traced:
    return _sum(np.where(np.isnan(a), 0.0, a), axis, keepdims=keepdims)


def _nanmean(a: Traced, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _mean(a, axis, keepdims=keepdims, where=~np.isnan(a))


def log_sum_exp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if b is None:
        return _fold(np.logaddexp, lift(a), axis, keepdims=keepdims)
    a, b = np.broadcast_arrays(lift(a), lift(b))
    shift = np.max(np.where(b == 0, -np.inf, a), axis, keepdims=True)
    total = _total(np.where(b == 0, 0.0, b * np.exp(a - shift)), axis, keepdims)
    return np.log(total) + shift.reshape(np.shape(total))


def log_softmax(x: Any, axis: Any = None) -> Any:
    return lift(x) - log_sum_exp(x, axis, keepdims=True)


def _running(op: int, a: Traced, axis: int | None = None) -> Traced:
    """Each node takes the one recorded a row earlier, so a running total is recorded at once."""
    tape = a.tape
    ids = np.ravel(a.ids) if axis is None else np.moveaxis(a.ids, axis, 0)
    totals = np.array(ids, np.int32)
    totals[1:] = len(tape) + np.arange(totals[1:].size).reshape(totals[1:].shape)
    tape.rows(op, np.stack([totals[:-1], ids[1:]], axis=-1))
    return Traced(tape, np.moveaxis(totals, 0, axis or 0))


def _prod(a: Traced, axis: Any = None, *, keepdims: bool = False) -> Any:
    """In NumPy's order, since another could overflow where that does not."""
    rows = _rows(a, axis, keepdims)
    if rows.shape[-1] == 0:
        return lift(np.ones(rows.shape[:-1]), a.tape)[()]
    return _running(DOT, rows, -1)[..., -1][()].copy()


def _accumulate(ufunc: np.ufunc, array: Any, axis: int = 0) -> Any:
    rows = list(np.moveaxis(array, axis, 0))
    for k in range(1, len(rows)):
        rows[k] = ufunc(rows[k - 1], rows[k])
    return np.stack(rows, axis) if rows else array.copy()


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = lift(a)
    if isinstance(a, Mask):
        raise refusals.unsupported("diff of a mask")
    edge = list(a.shape)
    edge[axis] = 1
    parts = [part for part in (prepend, a, append) if part is not None and (n or part is a)]
    a = np.concatenate([p if np.ndim(p) else np.broadcast_to(p, edge) for p in parts], axis)
    a = np.moveaxis(a, axis, 0)
    for _ in range(n):
        a = a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(lift(y), axis, -1)
    if x is not None:
        dx = np.diff(np.moveaxis(lift(x), axis, -1) if np.ndim(x) > 1 else lift(x))
    return np.sum(dx * (y[..., 1:] + y[..., :-1]), -1) / 2


def _totals(values: Traced, groups: Any, size: int) -> Traced:
    """The sum of the flat `values` in each group."""
    ends = np.cumsum(np.bincount(groups, minlength=size))
    ordered = values.ids[np.argsort(groups, kind="stable")]
    return Traced(values.tape, values.tape.ragged(SUM, ordered, ends, (len(ends),)))


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Traced:
    x, weights = plain_index(x), lift(weights)
    check_groups(weights.tape, x, minlength)
    groups = np.asarray(x)
    if groups.shape != weights.shape:
        raise ValueError(f"bincount has {groups.shape} groups and {weights.shape} weights")
    return _totals(weights, groups, minlength)


def _add_at(a: Any, indices: Any, b: Any) -> None:
    if not isinstance(a, Traced):
        raise refusals.plain_target()
    # The places are indexed as a traced array, for the sake of its checks.
    places = Traced(a.tape, np.arange(a.size).reshape(a.shape))[indices].ids
    touched, groups = np.unique(np.ravel(places), return_inverse=True)
    index = np.unravel_index(touched, a.shape)
    added: Any = np.broadcast_to(lift(b, a.tape), np.shape(places))
    a[index] += _totals(added.ravel(), groups, 0)


def _outer(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    a, b = lift(a), lift(b)
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b)


def _along_first(reduce: Any, array: Any, axis: Any = 0, **options: Any) -> Any:
    """A ufunc's methods take the first axis by default."""
    return reduce(array, axis, **options)


_REDUCTIONS: dict[np.ufunc, Any] = {
    np.add: _sum,
    np.multiply: _prod,
    **{f: functools.partial(_fold, f) for f in (np.maximum, np.minimum, np.logaddexp)},
    **{f: functools.partial(_logical, f) for f in (np.logical_and, np.logical_or)},
}
for _ufunc, _reduce in _REDUCTIONS.items():
    traced.UFUNC_METHODS[_ufunc, "reduce"] = functools.partial(_along_first, _reduce)
    traced.UFUNC_METHODS[_ufunc, "accumulate"] = functools.partial(_accumulate, _ufunc)
for _ufunc in [f for f in traced.UFUNCS if f.nin == 2 and f.signature is None]:
    traced.UFUNC_METHODS[_ufunc, "outer"] = functools.partial(_outer, _ufunc)
traced.UFUNC_METHODS[np.add, "at"] = _add_at
traced.UFUNC_METHODS[np.subtract, "at"] = lambda a, indices, b: _add_at(a, indices, -lift(b))

traced.FUNCTIONS |= {
    np.sum: _sum,
    np.prod: _prod,
    np.max: _REDUCTIONS[np.maximum],
    np.amax: _REDUCTIONS[np.maximum],
    np.min: _REDUCTIONS[np.minimum],
    np.amin: _REDUCTIONS[np.minimum],
    np.all: _REDUCTIONS[np.logical_and],
    np.any: _REDUCTIONS[np.logical_or],
    np.mean: _mean,
    np.var: _var,
    np.std: _std,
    np.average: _average,
    np.nansum: _nansum,
    np.nanmean: _nanmean,
    np.cumsum: functools.partial(_running, SUM),
    np.cumprod: functools.partial(_running, DOT),
    np.diff: _diff,
    np.trapezoid: _trapezoid,
    np.bincount: _bincount,
}
