"""Gaussian fields by their sparse precision."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse

from relaplace.dist.family import POSITIVE
from relaplace.dist.gaussian import precision as precisions
from relaplace.dist.gaussian.determinants import SparseLogDeterminant, run
from relaplace.dist.gaussian.matrices import MaternPrecision
from relaplace.dist.gaussian.precision import Form, of_definite, precision_of
from relaplace.dist.gaussian.vectors import Gaussian
from relaplace.spatial.mesh import Mesh, elements_of
from relaplace.support.types import Shape
from relaplace.tape.numpy_api.products import is_fixed_only
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.sparse_matrix import SparseSum
from relaplace.tape.tracing.traced import lift


class Field(Gaussian):
    """Its parameters make one distribution, and not one for each draw."""

    def batch_shape(self) -> Shape:
        return ()

    def map_by_draw(self, function: Callable[[Any, int], Any]) -> Self:
        return self.map_parameters(lambda value: function(value, value.ndim))

    def scalar(self, name: str, value: Any) -> Any:
        if (value := lift(value)).size != 1:
            what = f"the {name} of {self.name} has shape {value.shape}."
            raise mistake(what, "Give one number. To vary it, scale the field in the model.")
        return value.reshape(())[()]


def applied(matrix: Any, x: Any) -> Any:
    """A matrix times each vector along the last axis."""
    return (matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape((*x.shape[:-1], matrix.shape[0]))


class GMRF(Field):
    """A field with mean zero, by its sparse precision, whose entries may depend on parameters.

    The density is complete, with its log-determinant, so the precision must be positive definite.
    """

    arguments = ("_weights",)

    def __init__(self, precision: Any) -> None:
        self._form, self._weights = precision_of("GMRF", precision)
        self._root = precision.root() if isinstance(precision, MaternPrecision) else None
        self._product = None if is_fixed_only(self._weights) else precision

    def __setstate__(self, state: dict[str, Any]) -> None:
        if matrices := state.pop("_matrices", None):  # as earlier releases kept them
            state |= {"_form": Form(matrices[0].shape[0], matrices), "_product": None}
            state.pop("_determinant", None)
        super().__setstate__(state)

    @functools.cached_property
    def _determinant(self) -> SparseLogDeterminant:
        return self._form.determinant()

    def map_parameters(self, function: Callable[[Any], Any]) -> Self:
        mapped = super().map_parameters(function)
        vars(mapped).update(_root=None, _product=None)
        return mapped

    def _log_determinant(self) -> Any:
        if self._root is not None:
            weights, matrices, rest = self._root
            return 2 * of_definite(Form(self.length(), matrices), weights) + rest
        if is_fixed_only(self._weights):
            return run(self._determinant, self._weights)[0]
        found = precisions.of_product(self._product)
        return of_definite(self._form, self._weights) if found is None else found

    def length(self) -> int:
        return self._form.order

    def times_precision(self, x: Any) -> tuple[Any, Any]:
        return applied(self._form.at(self._weights), x), self._log_determinant()

    def colour(self, z: Any) -> Any:
        factor = self._factor()
        return np.reshape([factor.colour(row) for row in z.reshape(-1, z.shape[-1])], z.shape)

    def whiten(self, x: Any) -> Any:
        weighted = self._form.at(self._weights) @ x.reshape(-1, x.shape[-1]).T
        factor = self._factor()
        return factor.whiten(weighted)[factor.analysis.position].T.reshape(x.shape)

    def _factor(self) -> Any:
        if (factor := self._determinant.factor(self._weights)) is None:
            what = "the precision of a GMRF is not positive definite."
            raise mistake(what, "For one that is singular by design, use dist.Intrinsic.")
        return factor

    def __repr__(self) -> str:
        return f"GMRF(precision of order {self.length()})"


class Matern(Field):
    """The Matérn field of smoothness 1 on a mesh's vertices (Lindgren, Rue and Lindström 2011).

    It has the standard deviation `sd`, and a correlation of about 0.14 at the distance `range`,
    which is √8 / κ. Within a range of the mesh's edge, the sd is larger.

    `anisotropy` is two unbounded numbers (a, b), and zeros give none. Distances d are then measured
    as √(dᵀ H⁻¹ d), with H = [[eᵃ, b], [b, (1 + b²) / eᵃ]], whose determinant is 1.
    """

    arguments = ("range", "sd", "anisotropy")
    valid_ranges = (POSITIVE, POSITIVE)

    def __init__(self, mesh: Mesh, range: Any, sd: Any = 1.0, *, anisotropy: Any = None) -> None:
        if not isinstance(mesh, Mesh):
            what = f"Matern takes a mesh first, and not a {type(mesh).__name__}."
            raise mistake(what, "Make one with rl.Mesh(points, max_edge=...).")
        self.mesh, self.range, self.sd = mesh, self.scalar("range", range), self.scalar("sd", sd)
        self.anisotropy: Any = None if anisotropy is None else lift(anisotropy)
        if self.anisotropy is not None and self.anisotropy.shape != (2,):
            what = f"the anisotropy of Matern has shape {self.anisotropy.shape}."
            raise mistake(what, "Give two unbounded numbers, which may start at zero.")

    def _metric(self) -> tuple[Any, Any, Any]:
        a, b = (0.0, 0.0) if self.anisotropy is None else self.anisotropy
        return np.exp(a), b, (1 + b * b) * np.exp(-a)

    def ellipse(self) -> tuple[Any, Any, Any]:
        """The longest range, the shortest, and the angle of the longest from the x axis."""
        xx, xy, yy = self._metric()
        stretch = np.sqrt((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy))
        return self.range * stretch, self.range / stretch, 0.5 * np.arctan2(2 * xy, xx - yy)

    def _parts(self) -> tuple[Any, Form, Any, Any]:
        """Q = τ² K C⁻¹ K. Gives the masses C, the form and the weights of K = κ² C + G, and τ²."""
        masses, (xx, xy, yy) = elements_of(self.mesh)
        square, is_round = 8 / self.range**2, self.anisotropy is None
        matrices = [
            sparse.diags_array(masses, format="csr"),
            *([xx + yy] if is_round else [xx, xy, yy]),
        ]
        weights = lift([square, *([1.0] if is_round else self._metric())])
        return masses, Form(len(masses), matrices), weights, 1 / (4 * math.pi * square * self.sd**2)

    def _precision(self) -> Any:
        masses, form, weights, scale = self._parts()
        terms, inverse = [], sparse.diags_array(1 / masses)
        for j, k in zip(*np.tril_indices(len(weights)), strict=True):
            product = form.matrices[j] @ inverse @ form.matrices[k]
            terms.append((scale * weights[j] * weights[k], (product + product.T) / (1 + (j == k))))
        return SparseSum(terms) if len(terms) <= 3 else SparseSum(terms).entries()

    def length(self) -> int:
        return len(self.mesh.vertices)

    def times_precision(self, x: Any) -> tuple[Any, Any]:
        masses, form, weights, scale = self._parts()
        rest = len(masses) * np.log(scale) - np.log(masses).sum() + sum(self.guards())
        return applied(self._precision(), x), 2 * of_definite(form, weights) + rest

    def colour(self, z: Any) -> Any:
        masses, form, weights, scale = self._parts()
        if (factor := form.determinant().factor(weights)) is None:
            what = f"Matern cannot be drawn from with a range of {self.range:.3g} on this mesh."
            raise mistake(what, "Give a range in the units of its coordinates.")
        noise = (z * np.sqrt(masses / scale)).reshape(-1, len(masses))
        return factor.solve(noise.T.copy()).T.reshape(z.shape)

    def whiten(self, x: Any) -> Any:
        masses, form, weights, scale = self._parts()
        return applied(form.at(weights), x) * np.sqrt(scale / masses)
