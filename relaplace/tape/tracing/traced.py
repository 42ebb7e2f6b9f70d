"""The array that a model computes with while it is recorded.

It wraps an array of ids, so indexing, views, assignment and broadcasting are NumPy's own. The
tables that give NumPy's functions their meaning are filled by the modules beside this one.
"""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NoReturn

import numpy as np
from numpy import float64, ndarray  # since `np.` is slow to look into while a model is recorded

from relaplace.support.errors import ModelError
from relaplace.support.types import Floats
from relaplace.tape.scalar.operations import DOT, SUBTRACT, SUM
from relaplace.tape.tracing import indices, refusals
from relaplace.tape.tracing.data import as_floats, has_masked
from relaplace.tape.tracing.listing import RECIPROCAL
from relaplace.tape.tracing.sites import package_of
from relaplace.tape.tracing.trace import LONG, Trace

Implementation = Callable[..., Any]

UFUNCS: dict[np.ufunc, Implementation] = {}
UFUNC_METHODS: dict[tuple[np.ufunc, str], Implementation] = {}
FUNCTIONS: dict[Any, Implementation] = {}

_FLOATS = frozenset([float, int, float64, np.int64])
_BASIC = frozenset([int, np.int64, slice, type(None), type(...)])  # as parts of an index
_OBJECT, _new, _frame = np.dtype(object), object.__new__, sys._getframe
_REFLECTED: dict[np.ufunc, Implementation] = {}
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)
# Methods of an array that are the NumPy function of the same name.
_METHODS = {
    *("all", "any", "clip", "cumprod", "cumsum", "diagonal", "dot", "max", "mean", "min", "prod"),
    *("ravel", "repeat", "round", "squeeze", "std", "swapaxes", "take", "trace", "var"),
}


def _is_short(ids: Any) -> bool:
    return ids.ndim > 0 and ids.size < LONG


def _binary(ufunc: np.ufunc, op: int | None = None) -> tuple[Implementation, ...]:
    """An operator, its reflection, and its form in place.

    With the `op` that it records, scalars and short arrays take a short cut, for loops' sake.
    """

    def forward(self: "Traced", other: Any) -> Any:
        tape, a, kind = self.tape, self.ids, type(other)
        if op is None or type(self) is not Traced:
            return UFUNCS[ufunc](self, other)
        if kind is Traced and other.tape is tape:
            b = other.ids
        elif kind in _FLOATS and tape.open:
            b = tape.constant(other)
        else:
            return UFUNCS[ufunc](self, other)
        frame, result = _frame(1), _new(Traced)
        if type(b) is int and (type(a) is int or _is_short(a)):
            b = tape.scalar(RECIPROCAL, b, None, frame) if divides else b
            result.ids = (
                tape.scalar(op, a, b, frame) if type(a) is int else tape.short(op, a, b, a, frame)
            )
        elif (
            type(b) is not int
            and not divides
            and _is_short(b)
            and (type(a) is int or a.shape == b.shape)
        ):
            result.ids = tape.short(op, a, b, b, frame)
        else:
            return UFUNCS[ufunc](self, other)
        result.tape = tape
        return result

    def reflected(self: "Traced", other: Any) -> Any:
        if op is None or type(other) not in _FLOATS or type(self) is not Traced:
            return UFUNCS[ufunc](other, self)
        tape, b, frame, result = self.tape, self.ids, _frame(1), _new(Traced)
        if type(b) is int:
            b = tape.scalar(RECIPROCAL, b, None, frame) if divides else b
            result.ids = tape.scalar(op, tape.constant(other), b, frame)
        elif not divides and _is_short(b):
            result.ids = tape.short(op, tape.constant(other), b, b, frame)
        else:
            return UFUNCS[ufunc](other, self)
        result.tape = tape
        return result

    def in_place(self: "Traced", other: Any) -> Any:
        a, tape = self.ids, self.tape
        if type(a) is not int:
            self[...] = UFUNCS[ufunc](self, other)
            return self
        if (
            op == SUM
            and type(self) is type(other) is Traced
            and type(other.ids) is int
            and other.tape is tape
        ):
            result = _new(Traced)
            result.tape, result.ids = tape, tape.scalar(SUM, a, other.ids, _frame(1))
            return result
        return forward(self, other)

    divides = ufunc is np.divide
    if op is not None:
        _REFLECTED[ufunc] = reflected
    return forward, reflected, in_place


class Traced:
    """A scalar, whose `ids` is an int, or an array of values that may depend on parameters."""

    __slots__ = ("ids", "tape")
    __array_priority__ = 1000.0
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]
    dtype: np.dtype[Any] = np.dtype(float)

    def __init__(self, tape: Trace, ids: Any) -> None:
        self.tape = tape
        self.ids: Any = ids if type(ids) is int or type(ids) is ndarray else int(ids)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if type(self.ids) is int else self.ids.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> "Traced":  # noqa: N802
        return self.transpose()

    @property
    def mT(self) -> Any:  # noqa: N802
        return self.swapaxes(-1, -2)

    @property
    def real(self) -> "Traced":
        return self

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of a scalar")
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        if not self.shape:
            raise TypeError("iteration over a scalar")
        return (type(self)(self.tape, row) for row in self.ids)

    def __getitem__(self, index: Any) -> "Traced":
        try:
            if type(index) is int and type(self.ids) is ndarray:
                ids, row = self.ids, _new(type(self))
                row.tape, row.ids = self.tape, ids.item(index) if ids.ndim == 1 else ids[index]
                return row
            if (
                type(index) is tuple
                and _BASIC.issuperset(map(type, index))
                and type(self.ids) is ndarray
            ):
                return type(self)(self.tape, self.ids[index])
            index = plain_index(index)
            chosen = np.asarray(self.ids, np.int32)[index]
        except IndexError as error:
            raise indices.explain(error, self.shape, index) from None
        if _may_hold_codes(index):
            indices.notice_missing(self.tape, self.shape, index)
        return type(self)(self.tape, chosen)

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(self.ids) is int:
            raise TypeError("a scalar does not support item assignment")
        if isinstance(index, Mask) and not index.is_constant() and np.ndim(value) == 0:
            chosen = index.reshape(index.shape + (1,) * (self.ndim - index.ndim))
            index, value = ..., FUNCTIONS[np.where](chosen, value, self)
        index, ids = plain_index(index), ids_of(self.tape, value)
        try:
            self.ids[index] = ids
        except IndexError as error:
            raise indices.explain(error, self.shape, index) from None
        if _may_hold_codes(index):
            indices.notice_missing(self.tape, self.shape, index)

    __add__, __radd__, __iadd__ = _binary(np.add, SUM)
    __sub__, __rsub__, __isub__ = _binary(np.subtract, SUBTRACT)
    __mul__, __rmul__, __imul__ = _binary(np.multiply, DOT)
    __truediv__, __rtruediv__, __itruediv__ = _binary(np.divide, DOT)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _binary(np.floor_divide)
    __mod__, __rmod__, __imod__ = _binary(np.remainder)
    __pow__, __rpow__, __ipow__ = _binary(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _binary(np.matmul)
    __and__, __rand__, __iand__ = _binary(np.bitwise_and)
    __or__, __ror__, __ior__ = _binary(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _binary(np.bitwise_xor)
    __lt__, __gt__ = _binary(np.less)[:2]
    __le__, __ge__ = _binary(np.less_equal)[:2]
    __eq__ = _binary(np.equal)[0]
    __ne__ = _binary(np.not_equal)[0]

    def __neg__(self) -> Any:
        return self * -1.0

    def __pos__(self) -> "Traced":
        return self.copy()

    def __abs__(self) -> Any:
        return UFUNCS[np.absolute](self)

    def __invert__(self) -> Any:
        return UFUNCS[np.invert](self)

    def __round__(self, digits: int = 0) -> Any:
        return self.round(digits)

    def is_constant(self) -> bool:
        """Whether no free parameter enters, as when all those that do are frozen."""
        return not self.tape.kinds(self.ids).any()

    def current(self) -> Floats:
        """The values at the point of recording."""
        return self.tape.values(self.ids)

    def plain(self, refusal: Callable[[], ModelError]) -> Any:
        """The values, if they are constants. Any other would freeze a branch or lose a slope."""
        if not self.is_constant():
            raise refusal()
        return self.current().astype(self.dtype)

    def __bool__(self) -> bool:
        return bool(self.plain(refusals.branch))

    def __float__(self) -> float:
        return float(self.plain(refusals.conversion))

    def __int__(self) -> int:
        return int(self.plain(refusals.conversion))

    def __index__(self) -> NoReturn:
        raise refusals.index()

    def item(self, *index: Any) -> Any:
        return self.plain(refusals.conversion).item(*index)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        caller = sys._getframe(1)
        if refusals.in_sparse_operator(caller):
            return np.empty((), object)  # which makes SciPy hand the operation to this class
        if self.is_constant():
            return np.asarray(self.plain(refusals.conversion), dtype)
        if package_of(caller) == "scipy":
            raise refusals.library_call(caller)
        if isinstance(self, Mask):
            raise refusals.selection()
        if dtype is not None and np.dtype(dtype) != object:
            raise refusals.conversion()
        scalars = np.empty(self.size, object)
        for at, scalar in enumerate(self.reshape(-1)):
            scalars[at] = scalar
        return scalars.reshape(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__":
            if type(inputs[0]) is float64 and ufunc in _REFLECTED and not options:
                return _REFLECTED[ufunc](inputs[1], inputs[0])  # as NumPy's scalars come this way
            name, implementation = ufunc.__name__, UFUNCS.get(ufunc)
            if implementation and not options:
                return implementation(*inputs)
        else:
            name, implementation = f"{ufunc.__name__}.{method}", UFUNC_METHODS.get((ufunc, method))
        return dispatch(name, implementation, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function in CREATORS:
            return CREATORS[function](self.tape, *inputs, **options)
        return dispatch(function.__name__, FUNCTIONS.get(function), inputs, dict(options))

    def reshape(self, *shape: Any, order: Any = "C") -> "Traced":
        return type(self)(self.tape, np.asarray(self.ids, np.int32).reshape(*shape, order=order))

    def transpose(self, *axes: Any) -> "Traced":
        return type(self)(self.tape, self.ids.transpose(*axes)) if self.shape else self

    def flatten(self, order: Any = "C") -> "Traced":
        return self.reshape(-1, order=order).copy()

    def copy(self, order: Any = "C") -> "Traced":
        return type(self)(self.tape, self.ids if type(self.ids) is int else self.ids.copy(order))

    def __copy__(self) -> "Traced":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "Traced":
        return self.copy()

    def sum(self, *axis: Any, **options: Any) -> Any:
        if axis or options or not self.shape:
            return np.sum(self, *axis, **options)
        return Traced(self.tape, self.tape.total(ids_of(self.tape, self), _frame(1)))

    def fill(self, value: Any) -> None:
        self[...] = value

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.shape else self

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        kind = np.dtype(dtype)
        if kind.kind == "b":
            return self != 0
        if kind not in (float, object) and not isinstance(self, Mask):
            return self.plain(refusals.conversion).astype(kind)
        return Traced(self.tape, (self.copy() if copy or kind != self.dtype else self).ids)

    def view(self, kind: Any = ndarray) -> "Traced":
        if kind is not ndarray:
            raise refusals.unsupported("a view as another type")
        return self[...]

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return functools.partial(vars(np)[name], self)
        raise refusals.attribute(name)

    def __repr__(self) -> str:
        return f"traced({np.array2string(self.current())})"

    def __format__(self, specification: str) -> str:
        return format(self.current()[()], specification) if specification else repr(self)


class Mask(Traced):
    """The result of a comparison, held as zeros and ones."""

    __slots__ = ()
    dtype = np.dtype(bool)

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, value if is_boolean(value) else lift(value, self.tape) != 0)


def is_boolean(value: Any) -> bool:
    """Whether NumPy would make an array of booleans of it."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_boolean, value))
    return isinstance(value, bool) or getattr(value, "dtype", None) == Mask.dtype


# Functions that make an array `like=` a traced one. They take its trace first.
CREATORS: dict[Any, Implementation] = {}


def dispatch(name: str, implementation: Any, inputs: Any, options: dict[str, Any]) -> Any:
    """Call an implementation with every keyword, or say which one it lacks."""
    if implementation is None:
        raise refusals.unsupported(name)
    is_default = options.get("dtype", 0) in (None, float, float64, "float", "float64")
    is_moot = is_default and "dtype" not in inspect.signature(implementation).parameters
    if is_moot and options.pop("dtype") is not None:
        inputs = [each.astype(float) if type(each) is Mask else each for each in inputs]
    out = options.pop("out", None)
    try:
        result = implementation(*inputs, **options)
    except TypeError:
        try:
            inspect.signature(implementation).bind(*inputs, **options)
        except TypeError as mismatch:
            raise refusals.arguments(name, mismatch) from None
        raise
    if out is None:
        return result
    target = out[0] if isinstance(out, tuple) else out
    if not isinstance(target, Traced):
        raise refusals.plain_target()
    target[...] = result
    return target


def _may_hold_codes(index: Any) -> bool:
    if type(index) is tuple:
        return not _BASIC.issuperset(map(type, index))
    return type(index) not in _BASIC


def plain_index(index: Any) -> Any:
    if type(index) in _BASIC:
        return index
    if isinstance(index, tuple):
        return tuple(map(plain_index, index))
    if isinstance(index, Traced):
        return index.plain(refusals.selection if isinstance(index, Mask) else refusals.index)
    if has_masked(index):
        indices.notice_masked(index)
    return index


def tape_of(*values: Any) -> Trace | None:
    """The trace of the first traced value, looking inside lists and arrays of objects."""
    for value in values:
        if isinstance(value, Traced):
            return value.tape
        if type(value) in _FLOATS:
            continue
        if isinstance(value, list | tuple):
            if tape := tape_of(*value):
                return tape
        elif getattr(value, "dtype", None) is _OBJECT and (
            tape := tape_of(*np.asarray(value).flat)
        ):
            return tape
    return None


def ids_of(tape: Trace, value: Any) -> Any:
    """The id of a scalar, or the ids of anything like an array. Plain numbers become constants."""
    if isinstance(value, Traced):
        if value.tape is not tape or not tape.open:
            raise refusals.stale()
        return value.ids
    if isinstance(value, _NUMBERS):
        return tape.constant(float(value))
    is_traced = tape_of(value)
    if is_traced and isinstance(value, list | tuple):
        return np.array([ids_of(tape, each) for each in value], np.int32)
    if has_masked(value):
        raise refusals.masked()
    if is_traced:
        return np.asarray(ids_of(tape, np.asarray(value).tolist()), np.int32)
    return tape.constants(as_floats(value))


def lift(value: Any, tape: Trace | None = None) -> Any:
    """A traced array if there is a trace, given or within `value`; otherwise an array of floats."""
    if (kind := type(value)) is Traced or (kind is float64 and tape is None):
        return value
    if kind in _FLOATS and tape is None:
        return float64(value)
    if isinstance(value, Traced) or kind.__name__ == "ArrayBox":  # which is autograd's
        return value
    tape = tape or tape_of(value)
    if not tape:
        return as_floats(value)
    is_mask = isinstance(value, list | tuple) and is_boolean(value)
    return (Mask if is_mask else Traced)(tape, ids_of(tape, value))


def plain(value: Any) -> Any:
    """Its value at the point of recording, if it is traced."""
    return value.current()[()] if isinstance(value, Traced) else value


def of_short(op: int, x: Traced, frame: FrameType) -> Traced | None:
    """A function of a scalar or of a short array, for code that runs in a frame."""
    tape, ids, result = x.tape, x.ids, _new(Traced)
    if type(ids) is int:
        result.ids = tape.scalar(op, ids, None, frame)
    elif _is_short(ids):
        result.ids = tape.short(op, ids, None, ids, frame)
    else:
        return None
    result.tape = tape
    return result


def elementwise(op: int, *operands: Any) -> Any:
    """Record one node for each element of the broadcast operands."""
    is_unary = len(operands) == 1 and type(operands[0]) is Traced
    if is_unary and (result := of_short(op, operands[0], _frame(2))) is not None:
        return result
    tape = tape_of(*operands)
    assert tape is not None
    ids = [ids_of(tape, operand) for operand in operands]
    if not (shapes := {each.shape for each in ids if type(each) is not int} - {()}):
        if len(ids) > 2:
            return Traced(tape, tape.rows(op, np.array(ids, np.int32))[()])
        return Traced(tape, tape.scalar(op, ids[0], ids[1] if ids[1:] else None, _frame(1)))
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    return Traced(tape, tape.elementwise(op, ids, shape))
