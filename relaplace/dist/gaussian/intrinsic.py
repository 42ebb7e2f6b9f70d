"""Gaussian series and fields whose precision is singular by design."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from relaplace.dist.family import POSITIVE, Generator, guard
from relaplace.dist.gaussian.fields import GMRF, Field, applied
from relaplace.dist.gaussian.precision import Form, form_of, of_definite, precision_of
from relaplace.dist.gaussian.vectors import no_length
from relaplace.support.types import Floats, Indices, Shape
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, lift, plain

_LARGEST_DENSE = 3000
_GIVE_IT = "Give its null space, as the columns of null_space=."


class Improper(Field):
    """Its density is flat along a null space, whose basis is orthonormal.

    The constant has the rank, and the product of the eigenvalues that are not zero, as in mgcv. A
    draw has no part in that space.
    """

    @abstractmethod
    def null_space(self, n: int) -> Any: ...

    def rank(self, n: int) -> int:
        return n - int(self.null_space(n).shape[1])

    def flat_part(self, x: Any) -> Any:
        basis = self.null_space(x.shape[-1])
        return applied(basis, applied(basis.T, x)) if basis.shape[1] else np.zeros(x.shape)


class RandomWalk(Improper):
    """A series whose differences of an `order` are independent normals with this `sd`.

    Its level is free, and for order 2 its slope too. On a B-spline's coefficients it gives a
    P-spline. It has no length of its own, so the `size` given to `sample` is the whole shape.
    """

    arguments = ("sd",)
    valid_ranges = (POSITIVE,)

    def __init__(self, sd: Any = 1.0, *, order: int = 1) -> None:
        if not isinstance(order, int | np.integer) or order not in (1, 2, 3):
            raise mistake(f"RandomWalk has the order {order!r}.", "Give 1, 2 or 3.")
        self.sd, self.order = self.scalar("sd", sd), int(order)

    def length(self) -> None:
        return None

    def check_length(self, x: Any) -> None:
        if not x.ndim or x.shape[-1] <= self.order:
            what = f"a RandomWalk of order {self.order} is given values of shape {x.shape}."
            raise mistake(what, f"It needs more than {self.order} along the last axis.")

    def rank(self, n: int) -> int:
        return n - self.order

    def null_space(self, n: int) -> Any:
        return np.linalg.qr(np.vander(np.linspace(-1, 1, n), self.order, increasing=True))[0]

    def _log_determinant(self, n: int) -> Any:
        """The structure's is that of the Gram matrix of the polynomials C(t, j) for j < order."""
        logs = (
            2 * math.lgamma(j + 1) - math.lgamma(2 * j + 1) - math.lgamma(2 * j + 2)
            + sum(math.log(n + i) for i in range(-j, j + 1))
            for j in range(self.order)
        )  # fmt: skip
        return sum(logs) - 2 * (n - self.order) * np.log(self.sd)

    def log_density(self, x: Any) -> Any:
        self.check_length(x)
        steps, n = np.diff(x, self.order) / self.sd, x.shape[-1]
        constant = self._log_determinant(n) - (n - self.order) * math.log(2 * math.pi)
        return 0.5 * (constant - (steps * steps).sum(axis=-1))

    def times_precision(self, x: Any) -> tuple[Any, Any]:
        steps = np.pad(np.diff(x, self.order), [(0, 0)] * (x.ndim - 1) + [(self.order,) * 2])
        weighted = np.diff(steps, self.order) * ((-1) ** self.order / self.sd**2)
        return weighted, self._log_determinant(x.shape[-1])

    def colour(self, z: Any) -> Any:
        self.check_length(z)
        for _ in range(self.order):
            z = np.cumsum(z, axis=-1)
        return self.sd * (z - self.flat_part(z))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        if not shape:
            raise no_length(self)
        return self.colour(rng.standard_normal(shape))

    def whiten(self, x: Any) -> Any:
        first = np.full((*x.shape[:-1], self.order), np.nan)
        return np.concatenate([first, np.diff(x, self.order) / self.sd], axis=-1)


class _Null(NamedTuple):
    basis: Any
    pinned: Indices  # places at which a vector of the space may have any values, and no more
    log_size: float  # log |det| of those rows of the basis


class Intrinsic(Improper):
    """A field whose precision is singular by design, such as a spline's penalty times a parameter.

    The null space must be the same at all values of the parameters. It is found from the matrix,
    unless it is given as the columns of `null_space`.
    """

    arguments = ("_weights",)

    def __init__(self, precision: Any, null_space: Any = None) -> None:
        self._form, self._weights = precision_of(self.name, precision)
        structure = _structure(self._form, plain(self._weights))
        self._null = _null_of(structure, null_space)
        if null_space is not None and np.isfinite(structure.data).all():
            rest = np.setdiff1d(np.arange(self.length()), self._null.pinned)
            if np.isnan(of_definite(*form_of(self.name, structure[rest][:, rest]))):
                what = "the precision of Intrinsic is singular in more than its null_space."
                raise mistake(what, "Give every vector that it takes to zero.")

    def length(self) -> int:
        return self._form.order

    def null_space(self, n: int) -> Any:
        return self._null.basis

    def _rest(self) -> tuple[Indices, Any]:
        """The places that are left once those are pinned at zero, and their precision."""
        rest = np.setdiff1d(np.arange(self.length()), self._null.pinned)
        choice = sparse.eye_array(self.length(), format="csr")[rest]
        return rest, choice @ self._form.at(self._weights) @ choice.T

    def times_precision(self, x: Any) -> tuple[Any, Any]:
        proper = of_definite(*form_of(self.name, self._rest()[1]))
        return applied(self._form.at(self._weights), x), proper - 2 * self._null.log_size

    def colour(self, z: Any) -> Any:
        (rest, precision), x = self._rest(), np.zeros(z.shape)
        x[..., rest] = GMRF(precision).colour(z[..., rest])
        return x - self.flat_part(x)

    def whiten(self, x: Any) -> Any:
        (rest, precision), (basis, pinned, _) = self._rest(), self._null
        rows, found = x.reshape(-1, x.shape[-1]), np.full(x.shape, np.nan)
        corner = sparse.csr_array(basis[pinned]).toarray()
        level = (basis @ np.linalg.solve(corner, rows[:, pinned].T)).T.reshape(x.shape)
        found[..., rest] = GMRF(precision).whiten((x - level)[..., rest])
        return found

    def __repr__(self) -> str:
        return (
            f"{self.name}(precision of order {self.length()} and rank {self.rank(self.length())})"
        )


class ICAR(Intrinsic):
    """Besag's field on areas: each is normal about the mean of its k neighbours, with sd / √k.

    `neighbours` is a symmetric matrix, dense or sparse, of ones or other weights. The level of each
    connected group of areas is free.
    """

    def __init__(self, neighbours: Any, sd: Any = 1.0) -> None:
        form, weights = precision_of(self.name, neighbours)
        if isinstance(weights, Traced) and not weights.is_constant():
            what = "the neighbours of ICAR depend on parameters."
            raise mistake(what, "Build its precision, and give that to dist.Intrinsic.")
        links = sparse.csr_array(form.at(plain(weights)))
        if not (links.min() >= 0 < links.max()) or links.diagonal().any():
            what = (
                "the neighbours of ICAR have an entry that is negative or on the diagonal, or none."
            )
            raise mistake(what, "Give a matrix with a one for each pair of neighbours, both ways.")
        sd = self.scalar("sd", sd)
        super().__init__((sd**-2.0 + guard(sd)) * (sparse.diags_array(links.sum(axis=1)) - links))


def _structure(form: Form, weights: Floats) -> Any:
    """A matrix with the same null space. Penalties are put on one scale, so that none is lost."""
    sizes = np.array([each.diagonal().max() for each in form.matrices])
    is_sum = len(sizes) and (sizes > 0).all() and (len(sizes) == 1 or (weights >= 0).all())
    return sparse.csr_array(form.at(1 / sizes if is_sum else weights))


def _null_of(matrix: Any, given: Any) -> _Null:
    n, size = matrix.shape[0], abs(matrix).max()
    if not 0 < size < np.inf:  # The density is NaN there, whatever is said here.
        return _Null(np.empty((n, 0)), np.empty(0, np.int64), 0.0)
    is_graph = sparse.triu(matrix, 1).max() <= 0 and abs(matrix.sum(axis=1)).max() < 1e-13 * size
    if given is None and is_graph:
        from scipy.sparse import csgraph

        labels = csgraph.connected_components(matrix != 0, directed=False)[1]
        _, pinned, counts = np.unique(labels, return_index=True, return_counts=True)
        basis = sparse.csr_array((counts[labels] ** -0.5, (np.arange(n), labels)))
        return _Null(basis, pinned, -0.5 * float(np.log(counts).sum()))
    basis = _least_eigenvectors(matrix) if given is None else _checked(matrix, given)
    triangle, order = linalg.qr(basis.T, mode="r", pivoting=True)
    return _Null(basis, order[: basis.shape[1]], float(np.log(abs(np.diag(triangle))).sum()))


def _checked(matrix: Any, given: Any) -> Floats:
    columns = lift(given.toarray() if sparse.issparse(given) else given)
    columns = columns[:, None] if columns.ndim == 1 else columns
    if not isinstance(columns, Traced) and columns.ndim == 2 and len(columns) == matrix.shape[0]:
        basis = linalg.orth(np.nan_to_num(columns / np.linalg.norm(columns, axis=0)))
        if abs(matrix @ basis).max(initial=0.0) <= 1e-6 * abs(matrix).max():
            return basis
    what = f"the null_space of Intrinsic, of shape {columns.shape}, is not one of its precision."
    raise mistake(
        what, "Give data, with a column for each vector that the precision takes to zero."
    )


def _least_eigenvectors(matrix: Any) -> Floats:
    if (n := matrix.shape[0]) > _LARGEST_DENSE:
        raise mistake(f"Intrinsic cannot search a precision of order {n:,} for its rank.", _GIVE_IT)
    values, vectors = np.linalg.eigh(matrix.toarray())
    values, rounding = values / abs(values).max(), 1e-15 * max(n, 100)
    if values[0] < -1e-6:
        what = "the precision of Intrinsic has a negative eigenvalue."
        raise mistake(what, "It must be positive semi-definite, as D.T @ D is.")
    # Zeros must stand clear of the rest, and so must no others that are tiny.
    count = int(np.sum(abs(values) < rounding))
    leaps = (values[count:-1] < 1e-6) & (values[count + 1 :] > 1e3 * values[count:-1])
    if values[0] <= -rounding or values[count] < 100 * rounding or leaps.any():
        what = "the rank of the precision of Intrinsic is in doubt, as if it had been rounded."
        raise mistake(what, _GIVE_IT)
    return vectors[:, :count]
