"""A field on its mesh."""

from typing import Any

import numpy as np

from relaplace.plot import style
from relaplace.spatial.mesh import Mesh
from relaplace.support.errors import ModelError
from relaplace.tape.tracing.data import as_floats


def field(
    mesh: Mesh,
    values: Any = None,
    *,
    points: Any = None,
    label: str | None = None,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """A map of one value for each vertex, such as `fit.estimate[name]`. With none, the triangles.

    Args:
        points: Places to mark, such as those of the data. A DataFrame's columns name the axes.
        label: That of the colour bar.
        limits: The ends of the colour bar, so that several maps can share one scale.
    """
    style.require(mesh, Mesh, "field", "a Mesh first")
    (x, y), shown = mesh.vertices.T, None if values is None else as_floats(values)
    if shown is not None and (shown.shape != x.shape or not np.isfinite(shown).any()):
        raise ModelError(
            f"the mesh has {len(x):,} vertices, and the values have shape {shown.shape}, with "
            f"{np.isfinite(shown).sum():,} that are finite.\nGive one for each, as in field[year]."
        )
    ax = style.axes(ax, (6.4, float(np.clip(5.4 * np.ptp(y) / np.ptp(x) + 0.6, 2.4, 6.4))))
    if shown is None:
        ax.triplot(x, y, mesh.triangles, color=style.GREY, linewidth=0.4)
    else:
        low, high = limits or (np.min(known := shown[np.isfinite(shown)]), np.max(known))
        is_signed = low < 0 < high and max(-low, high) < 5 * min(-low, high)
        low, high = (-max(-low, high), max(-low, high)) if is_signed and not limits else (low, high)
        look = {"cmap": "RdBu_r" if is_signed and low == -high else "viridis", "shading": "gouraud"}
        drawn = mesh.triangles[np.isfinite(shown)[mesh.triangles].all(axis=1)]
        image = ax.tripcolor(x, y, drawn, shown, vmin=low, vmax=high, **look)
        if look["cmap"] == "RdBu_r":  # Dashed below zero, so that grey print keeps the sign.
            lines = {"levels": [low / 3, high / 3], "colors": "black", "linewidths": 0.4}
            ax.tricontour(x, y, drawn, np.nan_to_num(shown), **lines)
        bar = ax.inset_axes([1.03, 0, 0.035, 1])  # so that it is as tall as the map
        ax.figure.colorbar(image, cax=bar, label=style.plain(label or ""))
    if points is not None:
        mesh.project(points)  # for its checks
        marks = {"markersize": 2.5, "markeredgewidth": 0.3, "markeredgecolor": "white"}
        ax.plot(*np.asarray(points, float).T, "o", color="black", **marks)
    across, up = (style.plain(str(name)) for name in getattr(points, "columns", "xy"))
    ax.set(aspect="equal", xlabel=across, ylabel=up)
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=5)
    ax.grid(False)
    return ax
