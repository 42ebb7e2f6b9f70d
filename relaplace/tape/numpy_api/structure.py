"""Functions that only move elements about. NumPy's own do the work, on the ids."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from relaplace.tape.tracing import refusals, traced
from relaplace.tape.tracing.indices import explain, notice_missing
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import (
    Mask,
    Traced,
    ids_of,
    is_boolean,
    lift,
    plain_index,
    tape_of,
)

_ONE_ARRAY = (
    "array_split broadcast_to copy delete diag diagflat diagonal expand_dims flip fliplr flipud "
    "hsplit matrix_transpose moveaxis ravel repeat reshape resize roll rot90 split squeeze "
    "swapaxes tile transpose tril triu unstack vsplit"
)
_MANY_ARRAYS = "atleast_1d atleast_2d atleast_3d broadcast_arrays meshgrid"
OF_SEQUENCES = ("column_stack", "concatenate", "dstack", "hstack", "stack", "vstack")


def _array_ids(tape: Trace, value: Any) -> Any:
    return np.asarray(ids_of(tape, value), np.int32)


def _wrap(tape: Trace, ids: Any, sources: Any) -> Any:
    if isinstance(ids, list | tuple):
        return type(ids)(_wrap(tape, each, sources) for each in ids)
    return (Mask if all(map(is_boolean, sources)) else Traced)(tape, ids)


def _rearrange(
    function: Any, arrays: Any, call: Callable[..., Any], *rest: Any, **options: Any
) -> Any:
    """Apply `call` to the ids of `arrays`. Every other argument is NumPy's to check."""
    if "dtype" in options:
        raise refusals.unsupported(f"{function.__name__} with dtype={options['dtype']}")
    rest = plain_index(rest)
    options = {key: plain_index(value) for key, value in options.items()}
    tape = tape_of(*arrays)
    if tape is None:
        return call(arrays, *rest, **options)
    return _wrap(tape, call([_array_ids(tape, each) for each in arrays], *rest, **options), arrays)


def _of_one(function: Any, array: Any, *rest: Any, **options: Any) -> Any:
    def call(ids: Any, *rest: Any, **options: Any) -> Any:
        return function(ids[0], *rest, **options)

    return _rearrange(function, [array], call, *rest, **options)


def _of_many(function: Any, *arrays: Any, **options: Any) -> Any:
    return _rearrange(function, arrays, lambda ids, **given: function(*ids, **given), **options)


def _of_sequence(function: Any, arrays: Any, *rest: Any, **options: Any) -> Any:
    return _rearrange(function, list(arrays), function, *rest, **options)


def _take(a: Any, indices: Any, axis: int | None = None, *, mode: str = "raise") -> Any:
    return _taken(np.take, a, indices, axis, mode=mode)


def _take_along_axis(arr: Any, indices: Any, axis: int | None = -1) -> Any:
    return _taken(np.take_along_axis, arr, indices, axis)


def _taken(function: Any, array: Any, codes: Any, axis: int | None, **options: Any) -> Any:
    array, codes = lift(array), plain_index(codes)
    shape = (array.size if axis is None else array.shape[normalize_axis_index(axis, array.ndim)],)
    given = np.asarray(codes)
    # NumPy would cut the fractions off a list or a column, though it refuses them in an array.
    has_fractions = given.dtype.kind == "f" and (given % 1).any()
    try:
        result = _of_one(function, array, given if has_fractions else codes, axis, **options)
    except (IndexError, TypeError, ValueError) as error:
        raise explain(error, shape, (codes,)) from None
    if isinstance(array, Traced) and options.get("mode", "raise") == "raise":
        notice_missing(array.tape, shape, (codes,))
    return result


def _append(arr: Any, values: Any, axis: int | None = None) -> Any:
    return _rearrange(np.append, [arr, values], lambda ids: np.append(ids[0], ids[1], axis))


def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    return _rearrange(
        np.insert, [arr, values], lambda ids: np.insert(ids[0], plain_index(obj), ids[1], axis)
    )


def _block(arrays: Any) -> Any:
    tape = tape_of(arrays)
    assert tape is not None

    def nested(part: Any) -> Any:
        return [nested(each) for each in part] if isinstance(part, list) else _array_ids(tape, part)

    return _wrap(tape, np.block(nested(arrays)), [arrays])


def _pad(array: Traced, pad_width: Any, mode: Any = "constant", constant_values: Any = 0.0) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise refusals.unsupported(f"pad with mode={mode!r}")
    options = {"constant_values": ids_of(array.tape, constant_values)} if mode == "constant" else {}
    padded = Traced(array.tape, np.pad(array.ids, pad_width, mode, **options))
    return padded != 0 if isinstance(array, Mask) else padded


def _fill_diagonal(a: Traced, val: Any, wrap: bool = False) -> None:
    np.fill_diagonal(a.ids, ids_of(a.tape, val), wrap)


def _full(tape: Trace, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    if dtype is not None and np.dtype(dtype).kind in "biu":
        return np.full(shape, fill_value, dtype)
    if dtype is not None and np.dtype(dtype) not in (float, object):
        raise refusals.unsupported(f"an array of dtype {np.dtype(dtype)}")
    return Traced(tape, np.full(shape, ids_of(tape, fill_value), np.int32))


def full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    tape = tape_of(a, fill_value)
    assert tape is not None
    filled = _full(tape, lift(a).shape if shape is None else shape, fill_value, dtype)
    return filled != 0 if dtype is None and isinstance(a, Mask) else filled


def _filled_like(value: float) -> Callable[..., Any]:
    return lambda a, dtype=None, *, shape=None: full_like(a, value, dtype, shape=shape)


def _created(function: Any, tape: Trace, *inputs: Any, **options: Any) -> Any:
    made = function(*inputs, **options)
    return lift(made, tape) if made.dtype.kind in "fO" else made


def array(value: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0) -> Any:
    """`np.array` of something that holds traced values."""
    lifted = lift(value)
    if dtype is not None and np.dtype(dtype) != lifted.dtype:
        lifted = lifted.astype(dtype)
    lifted = lifted.copy() if copy else lifted
    return lifted[(None,) * (ndmin - lifted.ndim)] if ndmin > lifted.ndim else lifted


def full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return _full(lift(fill_value).tape, shape, fill_value, dtype)


for _names, _adapter in (
    (_ONE_ARRAY, _of_one),
    (_MANY_ARRAYS, _of_many),
    (" ".join(OF_SEQUENCES), _of_sequence),
):
    for _name in _names.split():
        if hasattr(np, _name):
            traced.FUNCTIONS[getattr(np, _name)] = functools.partial(_adapter, getattr(np, _name))

traced.FUNCTIONS |= {
    np.take: _take,
    np.take_along_axis: _take_along_axis,
    np.append: _append,
    np.insert: _insert,
    np.block: _block,
    np.pad: _pad,
    np.fill_diagonal: _fill_diagonal,
    np.full_like: full_like,
    np.zeros_like: _filled_like(0.0),
    np.ones_like: _filled_like(1.0),
    np.empty_like: _filled_like(np.nan),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: np.size(a.ids, axis),
    np.real: lambda val: val,
    np.iscomplexobj: lambda x: False,
    np.result_type: lambda *values: np.result_type(*(getattr(v, "dtype", v) for v in values)),
    np.tril_indices_from: lambda arr, k=0: np.tril_indices_from(arr.ids, k),
    np.triu_indices_from: lambda arr, k=0: np.triu_indices_from(arr.ids, k),
    np.diag_indices_from: lambda arr: np.diag_indices_from(arr.ids),
}
for _function in (np.zeros, np.ones, np.empty, np.full, np.eye, np.identity, np.array, np.asarray):
    traced.CREATORS[_function] = functools.partial(_created, _function)
