"""Which axis of a quantity is time, and where along it each peel of a retrospective ends."""

from typing import Any, NamedTuple

import numpy as np

from relaplace.definition.labels import calendar_axis
from relaplace.definition.statements import joined
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.named import chosen_names
from relaplace.fit.starts import matched
from relaplace.support.errors import ModelError, warn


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
    if found := _by_masks(name, full, peels):
        return found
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


def _by_masks(name: str, full: Fit, peels: dict[int, Fit]) -> Ends | None:
    """No state is dropped, so the last years are there but have no data, as after model.without."""
    axes, before = details_of(full).axes[name], _years_with_data(full)
    after = {k: _years_with_data(fit) for k, fit in peels.items()}
    emptied = [key for key in before if any(x.get(key) != before[key] for x in after.values())]
    years = calendar_axis(axes)
    for axis in range(len(axes)) if years is None else [years]:
        labels = tuple(axes[axis])
        if any(_places(labels, key, before[key]) for key in emptied):
            whole, *own = (
                {at for key in each for at in _places(labels, key, each[key])}
                for each in (before, *after.values())
            )
            ends = zip(after, own, strict=True)
            return Ends(axis, {k: _last_year(whole, kept, k) for k, kept in ends})
    if years is None:
        return None
    n = len(axes[years])
    if any(len(key) < n for key in emptied if len(key) > len(peels)):
        warn(
            f"{name} has more years than the observations, so its own last year is taken for the "
            "last with data. Give the observations their years in `labels`."
        )
    return Ends(years, {k: max(n - 1 - k, 0) for k in peels})


def _last_year(whole: set[int], kept: set[int], k: int) -> int:
    """k before the last with data, unless the peel has lost data from further back."""
    first_lost = min((at for at in whole if at > max(kept, default=0)), default=max(whole) + 1)
    return max(min(max(whole) - k, first_lost - 1), max(kept, default=0))


def _places(labels: tuple[Any, ...], theirs: tuple[Any, ...], chosen: set[int]) -> list[int]:
    """Where some places along an axis of the observations lie along a quantity's, if it matches."""
    if theirs == tuple(range(len(theirs))) or labels == tuple(range(len(labels))):
        return list(chosen) if len(labels) == len(theirs) else []
    return [labels.index(theirs[at]) for at in chosen if theirs[at] in labels]


def _years_with_data(fit: Fit) -> dict[tuple[Any, ...], set[int]]:
    """The labels of each axis of the observations → the places along it that have any."""
    found: dict[tuple[Any, ...], set[int]] = {}
    if details_of(fit).model is None:  # as when its data could not be sent back from a worker
        return found
    model, solution = details_of(fit).opened()
    observed = model.definition.plain(solution.values[: model.parameters.size])[1].observed
    for name, terms in observed.items():
        present = np.argwhere(~np.isnan(joined([term.values for term in terms])))
        for labels, places in zip(model.observed[name], present.T, strict=True):
            found.setdefault(tuple(labels), set()).update(places.tolist())
    return found
