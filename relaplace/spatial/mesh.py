"""A triangular mesh: its checks, its linear finite elements, and interpolation on it."""

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse

from relaplace.spatial.lattice import cover, cross, edges_of
from relaplace.support.errors import ModelError
from relaplace.support.problems import listed
from relaplace.support.types import Floats, Indices

_MARGIN = 0.2  # of the points' extent
_ON_EDGE = 1e-7  # how far outside a triangle a point may be, in its heights


class Mesh:
    """Triangles over the convex hull of some points, and over a margin around it.

    Args:
        points: Coordinates, with a row for each point, in units that are the same both ways.
        max_edge: The length of an edge; a fifth of the field's range or less is good. Or a pair,
            whose second is the most for the margin, where coarser triangles will do.
        margin: How far the mesh reaches beyond the points. It should be about the field's range.
            By default it is a fifth of their extent, and at least two edges.
        triangles: In place of those two, rows of three numbers of `points`, counted from zero.

    Attributes:
        vertices: Their coordinates.
        triangles: The numbers of each one's vertices.
    """

    def __init__(
        self,
        points: Any = None,
        triangles: Any = None,
        *,
        max_edge: Any = None,
        margin: float | None = None,
        vertices: Any = None,
    ) -> None:
        is_given = triangles is not None
        if (points is None) == (vertices is None) or is_given != (max_edge is None is margin):
            raise ModelError(
                "a Mesh takes points and max_edge, or else vertices and triangles.\n"
                "Write rl.Mesh(points, max_edge=10.0), or rl.Mesh(vertices, triangles)."
            )
        places = _coordinates(vertices if points is None else points)
        if not len(places):
            raise ModelError("a Mesh is given no points.\nGive it a row for each.")
        if is_given:
            self.vertices, self.triangles = places.copy(), _checked(places, triangles)
        else:
            inner, outer = _edges(max_edge)
            if margin is None:
                margin = max(_MARGIN * float(np.ptp(places, axis=0).max()), 2 * inner)
            if not (isinstance(margin, int | float | np.number) and 0 <= margin < math.inf):
                raise ModelError(f"the margin of a Mesh is {margin!r}.\nGive a distance, or zero.")
            halvings = int(math.log2(max(min(outer, margin) / inner, 1.0)) + 1e-9)
            # Rounding must not leave an edge longer than was asked.
            found = cover(places, inner * (1 - 1e-7), halvings, float(margin))
            self.vertices, self.triangles = found
        self.vertices.flags.writeable = self.triangles.flags.writeable = False

    def __repr__(self) -> str:
        return f"<Mesh of {len(self.vertices):,} vertices and {len(self.triangles):,} triangles>"

    def project(self, points: Any) -> sparse.csr_array:
        """The sparse matrix that interpolates values on the vertices to these points."""
        from scipy import spatial

        points, corners = _coordinates(points), self.vertices[self.triangles]
        centres = corners.mean(axis=1)
        tree, reach = spatial.KDTree(centres), np.hypot(*(corners - centres[:, None]).T).max()
        owner, weights = np.full(len(points), -1), np.zeros((len(points), 3))
        waiting, tried = np.arange(len(points)), 0
        while len(waiting) and tried < len(centres):
            ranks = np.arange(tried, tried := min(2 * tried + 1, tried + 64, len(centres))) + 1
            distances, nearest = tree.query(points[waiting], ranks.tolist())
            for own in nearest.T:
                offsets = corners[own] - points[waiting, None]
                shares = cross(np.roll(offsets, -1, axis=1), np.roll(offsets, -2, axis=1))
                shares /= shares.sum(axis=1, keepdims=True)
                found = (shares.min(axis=1) >= -_ON_EDGE) & (owner[waiting] < 0)
                owner[waiting[found]], weights[waiting[found]] = own[found], shares[found]
            waiting = waiting[(owner[waiting] < 0) & (distances[:, -1] <= 1.001 * reach)]
        if len(outside := np.flatnonzero(owner < 0)):
            raise self._outside(points, outside)
        rows = weights.ravel(), self.triangles[owner].ravel(), 3 * np.arange(len(points) + 1)
        return sparse.csr_array(rows, (len(points), len(self.vertices)))

    def _outside(self, points: Floats, rows: Indices) -> ModelError:
        (x, y), low, high = points[rows[0]], self.vertices.min(axis=0), self.vertices.max(axis=0)
        return ModelError(
            f"the mesh does not cover {len(rows):,} of the {len(points):,} points: those in rows "
            f"{listed(map(str, rows[:12]), len(rows))}, counted from zero. The first is at "
            f"({x:.8g}, {y:.8g}), and the mesh lies between ({low[0]:.8g}, {low[1]:.8g}) and "
            f"({high[0]:.8g}, {high[1]:.8g}).\nBuild the mesh on these points too, or give it a "
            "wider margin. Check the units, and the order of the columns."
        )

    def matrices(self) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        """The lumped masses C₀, the stiffness G₁, and G₁ C₀⁻¹ G₁, for `dist.matern_precision`."""
        masses, (xx, _, yy) = elements_of(self)
        stiffness = xx + yy
        squared = stiffness @ sparse.diags_array(1 / masses) @ stiffness
        return sparse.diags_array(masses, format="csr"), stiffness, squared

    @functools.cached_property
    def _elements(self) -> tuple[Floats, list[sparse.csr_array]]:
        corners, n = self.vertices[self.triangles], len(self.vertices)
        sides = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
        areas = abs(cross(sides[:, 0], sides[:, 1])) / 2
        # A basis function's slope is its opposite side, turned square, over twice the area.
        x, y = -sides[..., 1], sides[..., 0]
        places = np.repeat(self.triangles, 3, axis=1).ravel(), np.tile(self.triangles, 3).ravel()

        def assembled(a: Floats, b: Floats) -> sparse.csr_array:
            entries = a[:, :, None] * b[:, None, :] / (4 * areas[:, None, None])
            return sparse.csr_array((entries.ravel(), places), (n, n))

        mixed, masses = (
            assembled(x, y),
            np.bincount(self.triangles.ravel(), np.repeat(areas / 3, 3)),
        )
        return masses.astype(float), [assembled(x, x), mixed + mixed.T, assembled(y, y)]


def elements_of(mesh: Mesh) -> tuple[Floats, list[sparse.csr_array]]:
    """The masses, and the parts of the stiffness ∫ ∇φᵀ H ∇φ that H₁₁, H₁₂ and H₂₂ multiply."""
    return mesh._elements  # noqa: SLF001


def _coordinates(points: Any) -> Floats:
    try:
        found: Floats = np.ma.filled(np.ma.asarray(points, float), np.nan)
    except (TypeError, ValueError):
        what = "the coordinates for a Mesh must be numbers."
        raise ModelError(f"{what}\nGive two columns, as table[['x', 'y']].") from None
    if found.ndim != 2 or found.shape[1] != 2:
        raise ModelError(
            f"the coordinates for a Mesh have shape {found.shape}.\nGive a row for each point and "
            "two columns, as np.column_stack([x, y]) does."
        )
    if len(rows := np.flatnonzero(~np.isfinite(found).all(axis=1))):
        what = f"the coordinates in rows {listed(map(str, rows[:12]), len(rows))} are not finite."
        raise ModelError(f"{what}\nLeave out the points that have no place.")
    return found


def _edges(max_edge: Any) -> tuple[float, float]:
    try:
        inner, outer = np.broadcast_to(np.asarray(max_edge, float), 2).tolist()
        if 0 < inner <= outer < math.inf:
            return inner, outer
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"max_edge is {max_edge!r}.\nGive a positive length, or two of them: one among the points, "
        "and a longer one for the margin."
    )


def _checked(vertices: Floats, given: Any) -> Indices:
    numbers, n = np.asarray(given), len(vertices)
    is_shaped = numbers.ndim == 2 and numbers.shape[1] == 3 and numbers.size
    if not (is_shaped and numbers.dtype.kind in "iuf" and (numbers == np.rint(numbers)).all()):
        what = f"the triangles of a Mesh are {numbers.dtype}, of shape {numbers.shape}."
        raise ModelError(f"{what}\nGive a row of three whole numbers for each.")
    if numbers.min() < 0 or numbers.max() >= n:
        raise ModelError(
            f"the triangles name vertices from {numbers.min():g} to {numbers.max():g}, and there "
            f"are {n}.\nCount from zero: subtract 1 from the triangles of a mesh that R made."
        )
    triangles = numbers.astype(np.int64)
    sides = vertices[triangles[:, 1:]] - vertices[triangles[:, :1]]
    areas, (ends, opposite) = cross(sides[:, 0], sides[:, 1]), edges_of(triangles)
    # Two triangles that share an edge lie on its two sides, so they go along it in opposite ways.
    ways = np.sign(areas)[:, None] * np.sign(np.roll(triangles, -1, 1) - np.roll(triangles, -2, 1))
    uses, net = (np.bincount(opposite.ravel(), x, len(ends)) for x in (None, ways.ravel()))
    faults = {
        "triangles {} have no area": abs(areas) <= 1e-12 * (sides**2).sum(axis=(1, 2)),
        "triangles {} overlap": ((uses > 2) | (abs(net) > 1))[opposite].any(axis=1),
        "vertices {} are in no triangle": np.bincount(triangles.ravel(), minlength=n) == 0,
    }
    for fault, mask in faults.items():
        if len(rows := np.flatnonzero(mask)):
            what = fault.format(listed(map(str, rows[:12]), len(rows)))
            raise ModelError(f"in this Mesh, the {what}.\nMend them, or let max_edge make a mesh.")
    return triangles
