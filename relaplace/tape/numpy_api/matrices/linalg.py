"""Factorisations and solves: in LAPACK where only fixed inputs enter, and on the tape otherwise."""

import collections
import functools
from typing import Any

import numpy as np
import scipy.linalg

from relaplace.tape.numpy_api.external import call_whole
from relaplace.tape.numpy_api.matrices import elimination
from relaplace.tape.numpy_api.products import is_fixed_only
from relaplace.tape.tracing import refusals
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import FUNCTIONS, Traced, lift, tape_of

_SMALL = 8  # up to this order, scalar nodes are faster than a call through autograd
_LARGEST_ON_TAPE = 100

_LogDeterminant = collections.namedtuple("_LogDeterminant", "sign logabsdet")
_Spectrum = collections.namedtuple("_Spectrum", "eigenvalues eigenvectors")


def _square(name: str, a: Any) -> Any:
    a = lift(a)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise mistake(f"{name} needs a square matrix, not shape {a.shape}.", "Check its shape.")
    return a


def _leaves_tape(name: str, a: Traced, small: int = _SMALL) -> bool:
    if is_fixed_only(a):
        return a.shape[-1] > small
    if a.shape[-1] > _LARGEST_ON_TAPE:
        raise mistake(
            f"{name} of a matrix that depends on random effects is limited to "
            f"{_LARGEST_ON_TAPE} rows, and this one has {a.shape[-1]}.",
            "Build the matrix from fixed effects and data alone, or split it into small blocks.",
        )
    return False


def _whole(name: str, a: Any) -> Any:
    """The function of this name in autograd, always giving a tuple."""
    import autograd.numpy as anp

    result = _expm_primitive()(a) if name == "expm" else getattr(anp.linalg, name)(a)
    return tuple(result) if name in ("slogdet", "eigh") else (result,)


def _in_lapack(name: str, a: Traced, *shapes: tuple[int, ...]) -> Any:
    return call_whole(name, functools.partial(_whole, name), [a], list(shapes))


@functools.cache
def _expm_primitive() -> Any:
    from autograd.extend import defvjp, primitive

    @primitive
    def slope(a: Any, direction: Any) -> Any:
        pairs = zip(*(x.reshape(-1, *a.shape[-2:]) for x in (a, direction)), strict=True)
        each = [scipy.linalg.expm_frechet(*pair, compute_expm=False) for pair in pairs]
        return np.reshape(each, a.shape)

    # The slope at A and the slope at Aᵀ are each other's transposes.
    function = primitive(lambda a: scipy.linalg.expm(a))
    defvjp(function, lambda result, a: functools.partial(slope, a.mT))
    defvjp(slope, None, lambda result, a, direction: functools.partial(slope, a.mT))
    return function


def _from_lower(a: Traced) -> Any:
    """The symmetric matrix that LAPACK sees."""
    return np.where(np.tri(a.shape[-1], dtype=bool), a, a.mT)


def cholesky(a: Any, *, upper: bool = False) -> Any:
    a = _square("cholesky", a)
    if upper:
        return cholesky(a.mT).mT
    if _leaves_tape("cholesky", a):
        return np.tril(_in_lapack("cholesky", _from_lower(a), a.shape)[0])
    return elimination.cholesky(a)


def inv(a: Any) -> Any:
    a = _square("inv", a)
    if not isinstance(a, Traced):
        return np.linalg.inv(a)
    if _leaves_tape("inv", a):
        return _in_lapack("inv", a, a.shape)[0]
    return elimination.solve(a, lift(np.eye(a.shape[-1]), a.tape))


def _right_side(name: str, a: Any, b: Any) -> Any:
    """b as a matrix on the tape."""
    b = lift(b, tape_of(a))
    if not b.ndim or b.shape[-min(2, b.ndim)] != a.shape[-1]:
        raise mistake(f"{name} is given shapes {a.shape} and {b.shape}.", "Their rows must match.")
    return b[:, None] if b.ndim == 1 else b


def solve(a: Any, b: Any) -> Any:
    a = _square("solve", a)
    columns = _right_side("solve", a, b)
    if not isinstance(a, Traced) or _leaves_tape("solve", a):
        x = inv(a) @ columns
    else:
        x = elimination.solve(a, columns)
    return x[..., 0] if np.ndim(lift(b)) == 1 else x


def solve_triangular(
    a: Any,
    b: Any,
    trans: Any = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
    check_finite: bool = True,
) -> Any:
    """`check_finite` is moot: a value that is not finite is always caught."""
    a = _square("solve_triangular", a)
    if trans not in (0, "N"):
        a, lower = np.swapaxes(a, -1, -2), not lower
    if unit_diagonal:
        a = np.where(np.eye(a.shape[-1], dtype=bool), 1.0, a)
    columns = _right_side("solve_triangular", a, b)
    if not lower:
        a, columns = a[..., ::-1, ::-1], columns[..., ::-1, :]
    if a.shape[-1] > _SMALL and is_fixed_only(a):
        x = np.tril(inv(np.tril(a))) @ columns
    else:
        x = elimination.substitute(a, columns)
    x = x if lower else x[..., ::-1, :]
    return x[..., 0] if np.ndim(lift(b)) == 1 else x


def cho_solve(c_and_lower: Any, b: Any, check_finite: bool = True) -> Any:
    factor, lower = c_and_lower
    factor = lift(factor) if lower else np.swapaxes(lift(factor), -1, -2)
    return solve_triangular(factor, solve_triangular(factor, b, lower=True), "T", lower=True)


def slogdet(a: Any) -> Any:
    a = _square("slogdet", a)
    if _leaves_tape("slogdet", a):
        return _LogDeterminant(*_in_lapack("slogdet", a, a.shape[:-2], a.shape[:-2]))
    rows, sign = elimination.triangulate(a)
    pivots = np.diagonal(rows, 0, -2, -1)
    return _LogDeterminant(sign * np.sign(pivots).prod(axis=-1), np.log(abs(pivots)).sum(axis=-1))


def det(a: Any) -> Any:
    a = _square("det", a)
    if a.shape[-1] > 3:
        sign, size = slogdet(a)
        return sign * np.exp(size)
    # Cofactors are polynomials, and so keep their derivatives at a singular matrix.
    if a.shape[-1] <= 1:
        return np.prod(a, axis=(-1, -2))
    minors = (np.delete(a[..., 1:, :], j, axis=-1) for j in range(a.shape[-1]))
    return sum((-1) ** j * a[..., 0, j] * det(minor) for j, minor in enumerate(minors))


def eigh(a: Any, UPLO: str = "L") -> Any:  # noqa: N803
    a = _square("eigh", a)
    if not is_fixed_only(a):
        what = "eigh is not supported on a matrix that depends on random effects."
        raise mistake(what, "cholesky, solve, inv, slogdet and expm are, for small matrices.")
    symmetric = _from_lower(a if UPLO == "L" else a.mT)
    return _Spectrum(*_in_lapack("eigh", symmetric, a.shape[:-1], a.shape))


def expm(A: Any) -> Any:  # noqa: N803
    a = _square("expm", A)
    return _in_lapack("expm", a, a.shape)[0] if _leaves_tape("expm", a, 0) else elimination.expm(a)


def _matrix_power(a: Any, n: int) -> Any:
    a = _square("matrix_power", a)
    if n <= 1:
        identity = np.broadcast_to(lift(np.eye(a.shape[-1]), a.tape), a.shape).copy()
        return a if n == 1 else _matrix_power(inv(a), -n) if n else identity
    half = _matrix_power(a @ a, n // 2)
    return half @ a if n % 2 else half


def _norm(x: Traced, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (None, "fro"):
        return np.sqrt((x * x).sum(axis, keepdims=keepdims))
    if not (isinstance(axis, int) or x.ndim == 1) or not 0 < ord < np.inf:
        raise refusals.unsupported(f"norm with ord={ord}")
    return (abs(x) ** ord).sum(axis, keepdims=keepdims) ** (1 / ord)


def toeplitz(c: Any, r: Any = None) -> Any:
    column, row = (_vector("toeplitz", x) for x in (c, c if r is None else r))
    lags = np.subtract.outer(np.arange(len(column)), np.arange(len(row)))
    return np.concatenate([row[:0:-1], column])[lags + len(row) - 1]


def circulant(c: Any) -> Any:
    places = np.arange(len(column := _vector("circulant", c)))
    return column[np.subtract.outer(places, places) % len(places)]


def _vector(name: str, values: Any) -> Any:
    if (values := lift(values)).ndim != 1:
        raise mistake(f"{name} needs a vector, not shape {values.shape}.", "Give one at a time.")
    return values


def block_diag(*arrs: Any) -> Any:
    blocks = [np.atleast_2d(lift(each)) for each in arrs]
    zeros = [[np.zeros((len(row), column.shape[1])) for column in blocks] for row in blocks]
    return np.block([[*row[:k], blocks[k], *row[k + 1 :]] for k, row in enumerate(zeros)])


FUNCTIONS |= {
    np.linalg.cholesky: cholesky,
    np.linalg.inv: inv,
    np.linalg.solve: solve,
    np.linalg.slogdet: slogdet,
    np.linalg.det: det,
    np.linalg.eigh: eigh,
    np.linalg.eigvalsh: lambda a, UPLO="L": eigh(a, UPLO)[0],  # noqa: N803
    np.linalg.matrix_power: _matrix_power,
    np.linalg.multi_dot: lambda arrays: functools.reduce(np.dot, arrays),
    np.linalg.norm: _norm,
}
