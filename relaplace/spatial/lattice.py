"""Cover the convex hull of some points with equilateral triangles, coarser in a margin around it.

The vertices do not follow the points, so repeated, clustered and collinear ones need no care, and
no angle is under 30°.
"""

import math

import numpy as np

from relaplace.support import memory
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats, Indices

_HEIGHT = math.sqrt(3) / 2  # of a triangle with unit sides
_BYTES_PER_VERTEX, _MOST_VERTICES = 600, 5e6


def cover(points: Floats, edge: float, halvings: int, margin: float) -> tuple[Floats, Indices]:
    """Vertices and triangles. Edges have this length over the hull, and double so many times."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    hull, coarse = _hull(points - centre), edge * 2**halvings
    # With the rows along the hull's longest chord, a thin one wastes none of the lattice.
    far = hull[np.argmax(np.hypot(*(hull - hull[0]).T))]
    chord = hull[np.argmax(np.hypot(*(hull - far).T))] - far
    angle = math.atan2(chord[1], chord[0]) if _area(hull) < 0.1 * chord @ chord else 0.0
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    hull = hull @ turn
    low, high = hull.min(axis=0) - margin - coarse, hull.max(axis=0) + margin + coarse
    _require_room(
        np.ptp(points, axis=0), edge, np.prod(high - low) / coarse**2 + _area(hull) / edge**2
    )
    vertices, triangles = _lattice(low, high, coarse)
    triangles = triangles[
        _distance(vertices[triangles].mean(axis=1), hull) <= margin + 0.578 * coarse
    ]
    for level in range(halvings, 0, -1):
        # Each level lies well within the last, so that no triangle is halved across twice.
        reach = (0.578 + 2.4 * (level > 1)) * edge * 2**level
        near = _distance(vertices[triangles].mean(axis=1), hull) <= reach
        vertices, triangles = _refined(vertices, triangles, near)
    used, triangles = np.unique(triangles, return_inverse=True)
    return vertices[used] @ turn.T + centre, triangles.reshape(-1, 3)


def _require_room(extent: Floats, edge: float, squares: float) -> None:
    what = f"a mesh with edges of {edge:g}, over points that span {extent[0]:,g} by {extent[1]:,g},"
    remedy = "Give max_edge and margin in the units of the coordinates, and look for a stray point."
    if (count := squares / _HEIGHT) > _MOST_VERTICES:
        raise ModelError(f"{what} would have about {count:.2g} vertices.\n{remedy}")
    memory.require(count * _BYTES_PER_VERTEX, what, remedy)


def _hull(points: Floats) -> Floats:
    """Its corners anticlockwise, or the two ends of points that lie on a line."""
    from scipy import spatial

    try:
        return points[spatial.ConvexHull(points).vertices]
    except spatial.QhullError:
        along = points[:, np.argmax(np.ptp(points, axis=0))]
        return points[[np.argmin(along), np.argmax(along)]]


def _area(hull: Floats) -> float:
    return float(cross(hull, np.roll(hull, -1, axis=0)).sum() / 2)


def cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _distance(points: Floats, hull: Floats) -> Floats:
    nearest, inside = np.full(len(points), np.inf), np.full(len(points), len(hull) > 2)
    for corner, side in zip(hull, np.roll(hull, -1, axis=0) - hull, strict=True):
        offset = points - corner
        along = np.clip(offset @ side / (side @ side or 1.0), 0.0, 1.0)
        nearest = np.minimum(nearest, np.hypot(*(offset - along[:, None] * side).T))
        inside &= cross(side, offset) >= 0
    return np.where(inside, 0.0, nearest)


def _lattice(low: Floats, high: Floats, edge: float) -> tuple[Floats, Indices]:
    columns, rows = np.ceil((high - low) / [edge, edge * _HEIGHT]).astype(int) + 2
    i, j = np.meshgrid(np.arange(columns), np.arange(rows))
    vertices = np.column_stack([(i + j % 2 / 2).ravel(), _HEIGHT * j.ravel()]) * edge
    here, is_odd = (i + columns * j)[:-1, :-1].ravel(), j[:-1, :-1].ravel() % 2
    up = here, here + 1, here + columns + is_odd
    down = here + 1 - is_odd, here + columns + 1, here + columns
    vertices += (low + high - vertices.max(axis=0)) / 2
    return vertices, np.vstack([np.column_stack(up), np.column_stack(down)])


def edges_of(triangles: Indices) -> tuple[Indices, Indices]:
    """The two ends of each edge, and for each triangle the edge opposite each corner."""
    pairs = np.sort(triangles[:, [[1, 2], [2, 0], [0, 1]]], axis=-1)
    count = int(triangles.max()) + 1
    keys, opposite = np.unique(pairs[..., 0] * count + pairs[..., 1], return_inverse=True)
    return np.column_stack(np.divmod(keys, count)), opposite.reshape(-1, 3)


def _refined(vertices: Floats, triangles: Indices, chosen: np.ndarray) -> tuple[Floats, Indices]:
    """Each chosen triangle becomes four. A neighbour with one edge divided becomes two."""
    ends, opposite = edges_of(triangles)
    divided = np.zeros(len(ends), np.bool_)
    while not divided[opposite[chosen]].all():
        divided[opposite[chosen]] = True
        chosen = divided[opposite].sum(axis=1) > 1
    middles = (len(vertices) + np.cumsum(divided) - 1)[opposite]
    (a, b, c), (d, e, f) = triangles[chosen].T, middles[chosen].T
    parts = [
        (a, f, e),
        (b, d, f),
        (c, e, d),
        (d, e, f),
        tuple(triangles[~divided[opposite].any(axis=1)].T),
    ]
    for k in range(3):
        own = divided[opposite[:, k]] & ~chosen
        (a, b, c), middle = np.roll(triangles[own], -k, axis=1).T, middles[own, k]
        parts += (a, b, middle), (a, middle, c)
    vertices = np.vstack([vertices, vertices[ends[divided]].mean(axis=1)])
    return vertices, np.vstack([np.column_stack(part) for part in parts])
