"""Random effects by group."""

from typing import Any

import numpy as np

from relaplace.fit.details import details_of
from relaplace.fit.estimates import Estimates
from relaplace.fit.named import chosen_names
from relaplace.inference.posterior import Posterior
from relaplace.plot import style
from relaplace.plot.series import band
from relaplace.support.errors import ModelError

_NAMED = 60  # groups, up to which each has its label
_PANELS = 6


def random_effects(
    result: Estimates | Posterior,
    name: str | None = None,
    *,
    at: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Each group's effect with its interval, in order of size.

    An array by group and effect has a panel for each effect, in the order of the first, and the
    panels are returned.

    Args:
        name: By default, the first that is random.
        at: The label of the one effect to draw, such as a slope's.
    """
    style.require(result, Estimates | Posterior, "random_effects", "a Fit or a Posterior")
    details = details_of(result)
    if not (names := chosen_names("random" if name is None else [name], details.kinds)):
        raise ModelError("the model has no random effects.\nUse rl.plot.estimates.")
    if len(axes := details.axes[name := names[0]]) not in (1, 2):
        what = f"{name} has {len(axes)} axes, and effects by group have one or two."
        raise ModelError(f"{what}\nUse rl.plot.estimates, or rl.plot.trajectory.")
    groups, effects = axes[0], list(map(str, axes[1])) if len(axes) == 2 else [""]
    shown = effects if at is None else [x for x in effects if x == str(at)]
    if not 0 < len(shown) <= _PANELS or (ax is not None and np.size(ax) != len(shown)):
        what = f"{name} has {len(effects)} effects in each group, and each needs its own axes."
        raise ModelError(f"{what}\nPass `at`, as one of: {'; '.join(effects[:12])}.")
    if ax is None:
        from matplotlib import pyplot

        size = (
            1.8 + style.room_for(groups[:_NAMED]) + 2.8 * len(shown),
            1.4 + 0.16 * len(groups) if len(groups) <= _NAMED else 5,
        )
        ax = pyplot.subplots(1, len(shown), figsize=size, layout="constrained", sharey=True)[1]
    ends = band(result, name, level).reshape(3, len(groups), -1)
    order, y = np.argsort(ends[1, :, effects.index(shown[0])]), np.arange(len(groups))
    is_few = len(groups) <= _NAMED
    for effect, panel in zip(shown, panels := list(map(style.axes, np.ravel(ax))), strict=True):
        lower, centre, upper = ends[:, order, effects.index(effect)]
        panel.axvline(0.0, color=style.GREY, linewidth=0.8)
        look = {"color": style.COLOURS[0 if is_few else 5], "linewidth": 1.2 if is_few else 0.4}
        panel.hlines(y, lower, upper, **look)
        panel.plot(centre, y, "o", color=style.COLOURS[0], markersize=3.5 if is_few else 1)
        what = effect if effect and not isinstance(axes[-1], range) else f"Effect {effect}".strip()
        panel.set_xlabel(f"{style.plain(what)}, with its {100 * level:g}% interval")
        panel.set_ylim(-0.5 - 0.01 * len(y), 1.01 * len(y) - 0.5)
    if is_few:
        style.tick_labels(panels[0].yaxis, [groups[k] for k in order])
    title = getattr(groups, "name", None) or name
    panels[0].set_ylabel(style.plain(title if is_few else f"{title}, by rank"))
    return ax
