"""Discrete Fourier transforms, and the complex arrays that they give."""

import functools
import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from relaplace.support.types import Floats
from relaplace.tape.numpy_api.products import call, is_fixed_only
from relaplace.tape.scalar.operations import CODES
from relaplace.tape.tracing import refusals
from relaplace.tape.tracing.blocks import compact, spread
from relaplace.tape.tracing.calls import Call, Pullback
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import FUNCTIONS, UFUNCS, Traced, dispatch, lift, tape_of

_LARGE = 32  # the length from which a call is quicker than butterflies on the tape
# These move the elements of an array, or add them up, and so act on each part alone.
_BY_PARTS = [np.sum, np.mean, np.cumsum, np.reshape, np.ravel, np.transpose, np.swapaxes, np.flip]
_BY_PARTS += [np.moveaxis, np.roll, np.take, np.copy, np.fft.fftshift, np.fft.ifftshift]


class Complex(np.lib.mixins.NDArrayOperatorsMixin):
    """Two real arrays of one shape, which may be traced."""

    __array_priority__ = 2000.0
    dtype = np.dtype(complex)

    def __init__(self, real: Any, imag: Any) -> None:
        tape = tape_of(real, imag)
        self.real, self.imag = np.broadcast_arrays(lift(real, tape), lift(imag, tape))
        self.shape, self.ndim, self.size = self.real.shape, self.real.ndim, self.real.size

    def each(self, function: Callable[..., Any], *given: Any, **options: Any) -> "Complex":
        return Complex(*(function(part, *given, **options) for part in (self.real, self.imag)))

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, index: Any) -> "Complex":
        return Complex(self.real[index], self.imag[index])

    @property
    def T(self) -> "Complex":  # noqa: N802
        return self.each(np.transpose)

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    conjugate = conj

    def reshape(self, *shape: Any) -> "Complex":
        return self.each(lambda part: part.reshape(*shape))

    def __getattr__(self, name: str) -> Any:
        if name in ("sum", "mean", "ravel", "copy"):
            return functools.partial(vars(np)[name], self)
        raise refusals.attribute(name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        raise _not_real("used where a real one is needed")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # which `z *= x` passes
        if method != "__call__" or options or ufunc not in _ARITHMETIC:
            raise _not_real(f"given to {ufunc.__name__}")
        return _ARITHMETIC[ufunc](*inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function in _BY_PARTS:
            return self.each(function, *inputs[1:], **options)
        if function not in _FUNCTIONS:
            raise _not_real(f"given to {function.__name__}")
        return dispatch(function.__name__, _FUNCTIONS[function], inputs, dict(options))


class Modulus(Traced):
    """The absolute value of a complex array. Its square is smooth where it is zero."""

    __slots__ = ()

    def __pow__(self, exponent: Any) -> Any:
        is_square = isinstance(exponent, int | float) and exponent == 2 and np.min(self.ids) > 0
        found = self.tape.operation(compact(np.ravel(self.ids))) if is_square else None
        if not found or found[0] != CODES["hypot"]:
            return Traced(self.tape, self.ids) ** exponent
        real, imag = (Traced(self.tape, spread(each, self.size)) for each in found[1])
        return (real * real + imag * imag).reshape(self.shape)[()]


def _modulus(z: Complex) -> Modulus:
    size = np.hypot(z.real, z.imag)
    return Modulus(size.tape, size.ids)


def _not_real(use: str) -> Exception:
    what = f"a complex value that depends on a parameter is {use}."
    return mistake(what, "Take its .real, its .imag or its abs first.")


def _parts(z: Any) -> tuple[Any, Any]:
    z = z if isinstance(z, Complex) or np.iscomplexobj(z) else lift(z)
    return (z, 0.0) if isinstance(z, Traced) else (np.real(z), np.imag(z))


def _is_complex(value: Any) -> bool:
    return type(value) is complex or getattr(getattr(value, "dtype", None), "kind", "") == "c"


def _multiply(y: Any, z: Any) -> Complex:
    (a, b), (c, d) = _parts(y), _parts(z)
    if not (_is_complex(y) and _is_complex(z)):
        return Complex(a * c, b * c if _is_complex(y) else a * d)
    return Complex(a * c - b * d, a * d + b * c)


def _divide(y: Any, z: Any) -> Complex:
    c, d = _parts(z)
    if not _is_complex(z):
        return _multiply(y, 1 / c)
    return _multiply(y, Complex(c, -d).each(np.divide, c * c + d * d))


def _power(z: Any, exponent: Any) -> Complex:
    if isinstance(exponent, int) and exponent > 0:
        return functools.reduce(_multiply, [z] * exponent)
    real, imag = _parts(z)
    return _exp(_multiply(exponent, Complex(np.log(np.hypot(real, imag)), np.arctan2(imag, real))))


def _exp(z: Complex) -> Complex:
    size = np.exp(z.real)
    return Complex(size * np.cos(z.imag), size * np.sin(z.imag))


def _sum(sign: float, y: Any, z: Any) -> Complex:
    return Complex(*(a + sign * b for a, b in zip(_parts(y), _parts(z), strict=True)))


class _Fourier(Call):
    """Of each row, from the real parts and then the imaginary ones."""

    name = "a Fourier transform"

    def __init__(self, length: int) -> None:
        self._length = length

    def _applied(self, x: Floats, transform: Callable[..., Any], norm: str) -> Floats:
        real, imag = x.reshape(2, -1, self._length)
        found = transform(real + 1j * imag, norm=norm)
        return np.append(found.real, found.imag)

    def linearise(self, x: Floats) -> tuple[Floats, Pullback]:
        return self.push(x, x), lambda weights: self._applied(weights, np.fft.ifft, "forward")

    def push(self, x: Floats, direction: Floats) -> Floats:
        return self._applied(direction, np.fft.fft, "backward")


def _transform(z: Complex) -> Complex:
    """Along the last axis. On the tape it is split by the least prime factor of the length."""
    if (n := z.shape[-1]) == 1:
        return z
    if n >= _LARGE and is_fixed_only(z.real, z.imag):
        return Complex(*call(_Fourier(n), [z.real, z.imag]).reshape(2, *z.shape))
    p = next((k for k in range(2, math.isqrt(n) + 1) if n % k == 0), n)
    parts = _transform(z.reshape(*z.shape[:-1], n // p, p).each(np.swapaxes, -1, -2))
    parts = _multiply(parts, _roots(p, n // p, n)) if n > p else parts
    a, b, roots = parts.real, parts.imag, _roots(p, p, p)
    return Complex(roots.real @ a - roots.imag @ b, roots.real @ b + roots.imag @ a).reshape(
        z.shape
    )


def _roots(rows: int, columns: int, n: int) -> Any:
    """exp(−2πi j k / n), with its zeros exact."""
    found = np.exp(-2j * np.pi * (np.outer(np.arange(rows), np.arange(columns)) % n) / n)
    found.real[abs(found.real) < 1e-15], found.imag[abs(found.imag) < 1e-15] = 0.0, 0.0
    return found


def _resized(part: Any, n: int) -> Any:
    extra = np.zeros((*part.shape[:-1], max(n - part.shape[-1], 0)))
    return np.concatenate([part[..., :n], extra], axis=-1)


def _along(kind: str, a: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Any:
    """`kind` is the name of one of NumPy's four transforms along an axis."""
    z = Complex(*_parts(a)).each(np.moveaxis, axis, -1)
    n = (2 * z.shape[-1] - 2 if kind == "irfft" else z.shape[-1]) if n is None else n
    getattr(np.fft, kind)(np.zeros(1), n, norm=norm)  # for NumPy's own checks
    z, is_inverse = z.each(_resized, n // 2 + 1 if kind == "irfft" else n), kind[0] == "i"
    if kind == "irfft":
        k = np.arange(n)
        z = z[..., np.minimum(k, n - k)]
        z = Complex(z.real, z.imag * np.sign(n - 2 * k) * (k > 0))
    z = _transform(z.conj()).conj() if is_inverse else _transform(z)
    if power := 0.5 if norm == "ortho" else float(is_inverse != (norm == "forward")):
        z = _multiply(z, n**-power)
    z = (z[..., : n // 2 + 1] if kind == "rfft" else z).each(np.moveaxis, -1, axis)
    return z.real if kind == "irfft" else z


def _over(
    kind: str, default: Any, a: Any, s: Any = None, axes: Any = None, norm: Any = None
) -> Any:
    """The same along several axes. Only the last of them is halved for real values."""
    axes = (default or range(-len(a.shape if s is None else s), 0)) if axes is None else axes
    steps = list(zip(axes, [None] * len(axes) if s is None else s, strict=True))
    kinds = [kind.replace("r", "")] * (len(steps) - 1) + [kind]
    for own, (axis, n) in list(zip(kinds, steps, strict=True))[:: 1 if kind == "irfft" else -1]:
        a = _along(own, a, n, axis, norm)
    return a


def _shifted(sign: int, x: Any, axes: Any = None) -> Any:
    axes = tuple(np.atleast_1d(range(x.ndim) if axes is None else axes))
    return np.roll(x, [sign * (x.shape[axis] // 2) for axis in axes], axes)


TRANSFORMS: dict[str, Callable[..., Any]] = {}
for _kind in ("fft", "ifft", "rfft", "irfft"):
    TRANSFORMS[_kind] = functools.partial(_along, _kind)
    TRANSFORMS[f"{_kind}2"] = functools.partial(_over, _kind, (-2, -1))
    TRANSFORMS[f"{_kind}n"] = functools.partial(_over, _kind, None)
_FUNCTIONS = {getattr(np.fft, name): own for name, own in TRANSFORMS.items()}
FUNCTIONS |= _FUNCTIONS | {np.imag: np.zeros_like}
FUNCTIONS[np.fft.fftshift], FUNCTIONS[np.fft.ifftshift] = (
    functools.partial(_shifted, x) for x in (1, -1)
)
_FUNCTIONS |= {
    np.real: lambda val: val.real,
    np.imag: lambda val: val.imag,
    np.angle: lambda z: np.arctan2(z.imag, z.real),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.iscomplexobj: lambda x: True,
}
_ARITHMETIC: dict[np.ufunc, Callable[..., Any]] = {
    np.add: functools.partial(_sum, 1.0),
    np.subtract: functools.partial(_sum, -1.0),
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.square: lambda z: _multiply(z, z),
    np.sqrt: lambda z: _power(z, 0.5),
    np.exp: _exp,
    np.log: lambda z: Complex(np.log(abs(z)), np.angle(z)),
    np.negative: lambda z: z.each(np.negative),
    np.conjugate: Complex.conj,
    np.absolute: _modulus,
}


def _promoting(real: Callable[[Any, Any], Any], ufunc: np.ufunc, a: Any, b: Any) -> Any:
    return _ARITHMETIC[ufunc](a, b) if _is_complex(a) or _is_complex(b) else real(a, b)


for _ufunc in (np.add, np.subtract, np.multiply, np.divide):
    UFUNCS[_ufunc] = functools.partial(_promoting, UFUNCS[_ufunc], _ufunc)
