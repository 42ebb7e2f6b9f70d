"""Which axis of a quantity is time, and where along it each peel of a retrospective ends."""

from typing import NamedTuple

import numpy as np

from relaplace.definition.labels import calendar_axis
from relaplace.definition.statements import joined
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.named import chosen_names
from relaplace.fit.starts import matched
from relaplace.support.errors import ModelError, warn
from relaplace.support.types import Bools


class Ends(NamedTuple):
    axis: int | None  # None for a quantity that has no years, such as a catchability
    places: dict[int, int]  # of the last year in each peel, along its own axis


def ends_of(name: str, full: Fit, peels: dict[int, Fit]) -> Ends:
    axes, shape = details_of(full).axes[name], np.shape(full.estimate[name])
    for k, fit in peels.items():
        if name not in fit.estimate or np.ndim(fit.estimate[name]) != len(shape):
            raise ModelError(
                f"peel {k} has no {name} with the {len(shape)} axes of the full fit's."
            )
    shrunk, years = _shrunk(name, full, peels), calendar_axis(axes)
    if shrunk:
        axis = max(shrunk, key=lambda k: (k == years, shape[k]))
        return Ends(axis, {k: _last(name, axis, full, fit) for k, fit in peels.items()})
    if not (shape and peels) or any(_shrunk(other, full, peels) for other in full.estimate):
        return Ends(None, {})
    # No state is dropped, so the last years are there but have no data, as after model.without.
    before = _present(full)
    emptied = {k: _emptied(before, _present(fit)) for k, fit in peels.items()}
    found = [k for k, n in enumerate(shape) if any(n in each for each in emptied.values())]
    if (time := found[0] if years is None and len(found) == 1 else years) is not None:
        n = shape[time]
        return Ends(time, {k: emptied[k].get(n, max(n - 1 - k, 0)) for k in peels})
    if details_of(full).kinds[name] != "fixed":
        warn(
            f"No axis of {name} shrinks from one peel to the next, so each of its elements has its "
            "own rho. If one axis is time, give it years as its labels."
        )
    return Ends(None, {})


def series_in(full: Fit, peels: dict[int, Fit]) -> list[str]:
    """The reports that shrink, or else the random effects that do."""
    kinds = {x: kind for x, kind in details_of(full).kinds.items() if _shrunk(x, full, peels)}
    return chosen_names("report", kinds) or chosen_names("random", kinds)


def _shrunk(name: str, full: Fit, peels: dict[int, Fit]) -> list[int]:
    shape = np.shape(full.estimate[name])
    shapes = [np.shape(fit.estimate[name]) for fit in peels.values() if name in fit.estimate]
    return [k for k, n in enumerate(shape) if any(x[k:] and x[k] < n for x in shapes)]


def _last(name: str, axis: int, full: Fit, peel: Fit) -> int:
    """The end of the peel beyond which the full fit goes on, since years may run backwards."""
    whole, own = (details_of(fit).axes[name][axis] for fit in (full, peel))
    places = matched(whole, own)
    return 0 if places[0] > 0 and places[-1] == len(whole) - 1 else len(own) - 1


def _present(fit: Fit) -> dict[str, Bools]:
    if details_of(fit).model is None:  # as when its data could not be sent back from a worker
        return {}
    model, solution = details_of(fit).opened()
    observed = model.definition.plain(solution.values[: model.parameters.size])[1].observed
    return {name: ~np.isnan(joined([x.values for x in terms])) for name, terms in observed.items()}


def _emptied(before: dict[str, Bools], after: dict[str, Bools]) -> dict[int, int]:
    """For each axis of the observations that has lost its end: its length → its last with data."""
    ends: dict[int, list[tuple[int, ...]]] = {}
    for name in (x for x in before if x in after and before[x].shape == after[x].shape):
        for axis, n in enumerate(before[name].shape):
            lasts = (int(np.nonzero(x[name])[axis].max(initial=0)) for x in (before, after))
            ends.setdefault(n, []).append(tuple(lasts))
    latest = {n: np.max(pairs, axis=0) for n, pairs in ends.items()}
    return {n: int(now) for n, (then, now) in latest.items() if now < then}
