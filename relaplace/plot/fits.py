"""A fit's estimates, their correlations, and the pattern of its Hessian."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from relaplace.definition.labels import row_names
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.estimates import Estimates
from relaplace.fit.named import chosen_names
from relaplace.inference.posterior import Posterior
from relaplace.model import Model, compiled_of
from relaplace.plot import style
from relaplace.plot.series import band, scale_note

_CELLS = 500  # along each side of a pattern


def estimates(
    results: Estimates | Posterior | Mapping[str, Estimates | Posterior],
    which: str | Iterable[str] = "fixed",
    *,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Estimates with their intervals. Several results, by name, stand side by side."""
    several = results if isinstance(results, Mapping) else {"": results}
    bands, note = dict[str, dict[str, Any]](), ""
    for label, result in several.items():
        style.require(result, Estimates | Posterior, "estimates", "fits or posteriors")
        kinds, bands[label] = details_of(result).kinds, {}
        is_prediction = (
            set(kinds.values()) == {"report"} and isinstance(which, str) and which == "fixed"
        )
        note = max(
            note,
            scale_note(result, names := chosen_names(None if is_prediction else which, kinds)),
            key=len,
        )
        for name in names:
            limits = band(result, name, level).reshape(3, -1).T
            bands[label] |= zip(row_names(name, details_of(result).axes[name]), limits, strict=True)
    rows = {row: k for k, row in enumerate(dict.fromkeys(r for x in bands.values() for r in x))}
    ax = style.axes(ax, (6.4, min(1.2 + len(rows) * (0.14 + 0.08 * len(bands)), 14)))
    for k, (label, own) in enumerate(bands.items()):
        lower, centre, upper = np.reshape(list(own.values()), (-1, 3)).T
        y = np.array([rows[row] for row in own]) + 0.7 * ((k + 0.5) / len(bands) - 0.5)
        colour, marker = style.look(k)["color"], style.MARKERS[k % len(style.MARKERS)]
        ax.hlines(y, lower, upper, color=colour)
        ax.plot(centre, y, marker, color=colour, markersize=4, label=style.plain(label) or None)
    style.tick_labels(ax.yaxis, list(rows))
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
    side = min(4.0 + 0.14 * len(sd), 12)
    ax = style.axes(ax, (side + 0.8, side))
    colours = colormaps["PuOr_r"].with_extremes(bad="#BBBBBB")
    image = ax.imshow(matrix if len(sd) else [[np.nan]], colours, vmin=-1, vmax=1)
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
