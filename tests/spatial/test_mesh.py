"""Meshes: their shape, their matrices beside scikit-fem's, and their projections."""

import numpy as np
import pytest
import skfem
from scipy import spatial
from skfem.helpers import dot, grad

import relaplace as rl
from relaplace.spatial.lattice import edges_of
from relaplace.spatial.mesh import elements_of

RNG = np.random.default_rng(0)
CLOUD = RNG.normal(size=(200, 2)) * [3, 1]
POINTS = {
    "a cloud": (CLOUD, 1.0),
    "repeated": (np.repeat(CLOUD[:3], 20, axis=0), 1.0),
    "one": (CLOUD[:1], 1.0),
    "collinear": (np.outer(np.linspace(0, 9, 30), [1, 2]), 1.0),
    "nearly collinear": (np.outer(np.linspace(0, 9, 30), [1, 2]) + 1e-12 * CLOUD[:30], 1.0),
    "UTM metres": (CLOUD * 1e4 + [5e5, 6.4e6], 1e4),
    "a plot in UTM metres": (CLOUD + np.array([5e5, 6.4e6]), 1.0),
}


@pytest.mark.parametrize(("points", "unit"), POINTS.values(), ids=POINTS)
@pytest.mark.parametrize(
    ("edges", "margin"), [(0.7, 0.0), (0.7, 2.0), ((0.5, 1.2), 3.0), ((0.3, 3), 14.0)]
)
def test_a_mesh_covers_its_points_and_margin_with_good_triangles(points, unit, edges, margin):
    edges = unit * np.array(edges)
    mesh = rl.Mesh(points, max_edge=edges, margin=unit * margin)
    rl.Mesh(mesh.vertices, mesh.triangles)  # which checks it
    corners = mesh.vertices[mesh.triangles] @ [1, 1j]
    sides = np.roll(corners, -1, axis=1) - corners
    assert np.degrees(np.angle(-np.roll(sides, 1, axis=1) / sides)).min() > 29.99
    assert abs(sides).max() <= edges.max()
    # Euler's formula holds only if there are no holes, and no vertex lies on another's edge.
    assert len(mesh.vertices) - len(edges_of(mesh.triangles)[0]) + len(mesh.triangles) == 1
    own = mesh.project(points)
    assert abs(np.diff(mesh.vertices[own.indices.reshape(-1, 3)] @ [1, 1j])).max() <= edges.min()
    for angle in np.arange(7):
        moved = points + unit * margin * np.array([np.cos(angle), np.sin(angle)])
        np.testing.assert_allclose(mesh.project(moved) @ mesh.vertices, moved, 1e-13, 1e-12)
    assert own.min() > -1e-7


def meshes():
    yield rl.Mesh(CLOUD, max_edge=(0.8, 2), margin=3)
    triangles = spatial.Delaunay(CLOUD).simplices
    yield rl.Mesh(vertices=CLOUD, triangles=RNG.permuted(triangles, axis=1))


@pytest.mark.parametrize("mesh", list(meshes()))
def test_the_matrices_are_scikit_fems(mesh):
    basis = skfem.Basis(
        skfem.MeshTri(mesh.vertices.T.copy(), mesh.triangles.T.copy()), skfem.ElementTriP1()
    )

    def assembled(form):
        return skfem.BilinearForm(lambda u, v, _: form(u, v)).assemble(basis).toarray()

    masses, stiffness = (
        assembled(lambda u, v: u * v).sum(axis=1),
        assembled(lambda u, v: dot(grad(u), grad(v))),
    )
    for found, expected in zip(
        mesh.matrices(), (np.diag(masses), stiffness, stiffness / masses @ stiffness), strict=True
    ):
        np.testing.assert_allclose(found.toarray(), expected, 1e-10, 1e-11 * abs(expected).max())
    metric = np.array([[2.0, 0.6], [0.6, 0.7]])
    skewed = assembled(lambda u, v: np.einsum("i...,ij,j...", grad(u), metric, grad(v)))
    found = sum(h * part for h, part in zip([2.0, 0.6, 0.7], elements_of(mesh)[1], strict=True))
    np.testing.assert_allclose(found.toarray(), skewed, 1e-10, 1e-10)
    inside = np.vstack([CLOUD[:20] * 0.5 + CLOUD[20:40] * 0.5, [[0, 0]]])
    np.testing.assert_allclose(
        mesh.project(inside).toarray(), basis.probes(inside.T).toarray(), atol=1e-10
    )
    np.testing.assert_allclose(
        mesh.project(mesh.vertices).toarray(), np.eye(len(masses)), atol=1e-10
    )


SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rl.Mesh(CLOUD), "takes points and max_edge"),
        (lambda: rl.Mesh(SQUARE, [[0, 1, 2]], max_edge=1), "takes points and max_edge"),
        (lambda: rl.Mesh(CLOUD.T, max_edge=1), "two columns"),
        (lambda: rl.Mesh(CLOUD[:0], max_edge=1), "no points"),
        (lambda: rl.Mesh([["a", "b"]], max_edge=1), "must be numbers"),
        (lambda: rl.Mesh([[0, 1], [np.nan, 2]], max_edge=1), "rows 1 are not finite"),
        (lambda: rl.Mesh(CLOUD, max_edge=0), "positive length"),
        (lambda: rl.Mesh(CLOUD, max_edge=(1, 2, 3)), "positive length"),
        (lambda: rl.Mesh(CLOUD, max_edge=1, margin=-1), "Give a distance"),
        (lambda: rl.Mesh(CLOUD * 1e4, max_edge=10), "in the units of the coordinates"),
        (lambda: rl.Mesh(SQUARE, [[1, 2, 3], [1, 3, 4]]), "subtract 1"),
        (lambda: rl.Mesh(SQUARE, [0, 1, 2]), "three whole numbers"),
        (lambda: rl.Mesh(SQUARE, [[0, 1, 2]]), "vertices 3 are in no triangle"),
        (lambda: rl.Mesh(SQUARE, [[0, 1, 2], [0, 3, 3]]), "triangles 1 have no area"),
        (lambda: rl.Mesh(SQUARE, [[0, 1, 2], [0, 1, 3]]), "overlap"),
        (
            lambda: rl.Mesh(SQUARE, max_edge=1).project([[0, 0], [9, 9]]),
            "1 of the 2 points: those in rows 1",
        ),
        (lambda: rl.plot.field(rl.Mesh(SQUARE, max_edge=1), np.ones(3)), "Give one for each"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(rl.ModelError, match=message):
        make()


def test_a_map_shows_the_values_and_the_points():
    from matplotlib.figure import Figure

    mesh, (first, second) = rl.Mesh(CLOUD, max_edge=2), Figure().subplots(2)
    ax = rl.plot.field(mesh, mesh.vertices[:, 0], points=CLOUD, label="east", ax=first)
    np.testing.assert_array_equal(ax.collections[0].get_array(), mesh.vertices[:, 0])
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), CLOUD)
    assert rl.plot.field(mesh, ax=second).lines and ax.child_axes[0].get_ylabel() == "east"
