"""A fit's estimates, their correlations, and the pattern of its Hessian."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.estimates import Estimates
from relaplace.fit.named import chosen_rows
from relaplace.inference.posterior import Posterior
from relaplace.model import Model, compiled_of
from relaplace.plot import style
from relaplace.plot.series import band, scale_note

_CELLS = 500  # along each side of a pattern
_WRITTEN = 10  # fixed effects, up to which their correlations are written out


def estimates(
    results: Estimates | Posterior | Mapping[str, Estimates | Posterior],
    which: str | Iterable[str] | Mapping[str, str] = "fixed",
    *,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Estimates with their intervals. Several results, by name, stand side by side.

    Args:
        which: A kind, or names, or rows like "z[adult]". A dict gives each of those its own title.
    """
    several = results if isinstance(results, Mapping) else {"": results}
    titles = {row: title for title, row in which.items()} if isinstance(which, Mapping) else {}
    bands, note = dict[str, dict[str, Any]](), ""
    for label, result in several.items():
        style.require(result, Estimates | Posterior, "estimates", "fits or posteriors")
        kinds, axes = details_of(result).kinds, details_of(result).axes
        is_default = isinstance(which, str) and which == "fixed"
        chosen = None if is_default and set(kinds.values()) == {"report"} else list(titles) or which
        found = chosen_rows(chosen, kinds, axes)
        ends = {name: band(result, name, level) for name in dict(found.parts)}
        note = max(note, scale_note(result, list(ends)), key=len)
        limits = np.transpose(
            [found.of({name: x[k] for name, x in ends.items()}) for k in range(3)]
        )
        bands[label] = dict(zip(found.names, limits, strict=True))
    rows = {row: k for k, row in enumerate(dict.fromkeys(r for x in bands.values() for r in x))}
    shown = [titles.get(row, row) for row in rows]
    ax = style.axes(
        ax, (5.2 + style.room_for(shown), min(1.2 + len(rows) * (0.14 + 0.08 * len(bands)), 14))
    )
    for k, (label, own) in enumerate(bands.items()):
        lower, centre, upper = np.reshape(list(own.values()), (-1, 3)).T
        y = np.array([rows[row] for row in own]) + 0.7 * ((k + 0.5) / len(bands) - 0.5)
        colour, marker = style.look(k)["color"], style.MARKERS[k % len(style.MARKERS)]
        ax.hlines(y, lower, upper, color=colour)
        ax.plot(centre, y, marker, color=colour, markersize=4, label=style.plain(label) or None)
    if (limits := ax.get_xlim())[0] < 0 < limits[1]:
        ax.axvline(0.0, color=style.GREY, linewidth=0.8, zorder=1)
    style.tick_labels(ax.yaxis, shown)
    ax.set_ylim(max(len(rows), 1) - 0.5, -0.5)
    ax.set_xlabel(
        f"Estimate, with its {100 * level:g}% interval" + (note and f",\n{note} where bounded")
    )
    style.legend(ax)
    return ax


def correlation(fit: Fit, *, ax: Any = None) -> Any:
    """The correlations of the fixed effects. Those with no standard error are grey."""
    style.require(fit, Fit, "correlation", "a Fit")
    from matplotlib import colormaps

    covariance = fit.covariance
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diag(covariance))
        matrix = covariance.to_numpy() / np.outer(sd, sd)
    side = min(3.2 + 0.14 * len(sd), 11) + style.room_for(details_of(fit).names)
    ax = style.axes(ax, (side + 0.8, side))
    colours = colormaps["PuOr_r"].with_extremes(bad="#BBBBBB")
    image = ax.imshow(matrix if len(sd) else [[np.nan]], colours, vmin=-1, vmax=1)
    # Grey print keeps the size of a correlation, but not its sign.
    for i, j in (
        np.argwhere(abs(matrix) >= (0 if len(sd) <= _WRITTEN else 0.3)) if len(sd) <= 60 else ()
    ):
        text = f"{matrix[i, j]:z.2f}" if len(sd) <= _WRITTEN else "-" * int(matrix[i, j] < 0)
        ink = "white" if abs(matrix[i, j]) > 0.6 else "black"
        ax.text(j, i, text.replace("-", "−"), color=ink, ha="center", va="center", size="x-small")
    style.tick_labels(ax.xaxis, details_of(fit).names, rotation=90)
    style.tick_labels(ax.yaxis, details_of(fit).names)
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.7)
    return ax


def sparsity(model: Model | Fit, *, ax: Any = None) -> Any:
    """Where the Hessian of the random effects has entries."""
    style.require(model, Model | Fit, "sparsity", "a Model or a Fit")
    compiled = compiled_of(model) if isinstance(model, Model) else details_of(model).opened()[0]
    program, parameters = compiled.joint.program, compiled.parameters
    m = max(program.n_random, 1)
    cells = min(m, _CELLS)
    filled = np.zeros((cells, cells))
    rows, columns = program.rows * cells // m, program.columns * cells // m
    filled[rows, columns] = filled[columns, rows] = 1.0

    from matplotlib.colors import ListedColormap

    ax, colours = style.axes(ax, (5.2, 5.2)), ListedColormap(["white", style.COLOURS[0]])
    ax.imshow(filled, colours, vmin=0, vmax=1, extent=(0, m, m, 0), interpolation="nearest")
    edges = np.cumsum([0, *(len(parameters.owners[name]) for name in parameters.random)])
    for edge in edges[1:-1]:
        ax.axhline(edge, color=style.GREY, linewidth=0.5)
        ax.axvline(edge, color=style.GREY, linewidth=0.5)
    ax.set_yticks((edges[:-1] + edges[1:]) / 2, map(style.plain, parameters.random))
    entries = 2 * len(program.rows) - len(compiled.joint.diagonal)
    ax.set_xlabel(f"{program.n_random:,} random effects; {100 * entries / m**2:.3g}% filled")
    ax.spines[:].set_visible(True)
    ax.grid(False)
    return ax
