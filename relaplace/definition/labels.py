"""Labels along the axes of a quantity, such as years and stages, and the row names they give."""

import contextlib
import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from relaplace.definition.parameters import element_name, suggestion
from relaplace.support.errors import ModelError, warn
from relaplace.support.types import Floats
from relaplace.tape.tracing.sites import mistake

Axes = tuple[Sequence[Any], ...]

_YEARS = 1800, 2200
_DATE = re.compile(r"((?:18|19|20|21)\d\d)-?(0[1-9]|1[0-2])(?:-?(\d\d)([ T][\d:]+)?.*)?")


class Axis(tuple[Any, ...]):
    """Labels that came from a named pandas Index or Series. Plots put the name on their axes."""

    name: str


def named(labels: Iterable[Any], name: Any) -> tuple[Any, ...]:
    if not isinstance(name, str):
        return tuple(labels)
    found = Axis(labels)
    found.name = name
    return found


def axis_title(labels: Sequence[Any], otherwise: str) -> str:
    """Its own name, or what its labels show it to be."""
    if isinstance(labels, Axis):
        return labels.name
    if calendar_axis([labels]) is None:
        return otherwise
    return "Date" if isinstance(labels[0], str) and "/" not in labels[0] else "Year"


def axes_of(shapes: Mapping[str, tuple[int, ...]], labels: Any) -> dict[str, Axes]:
    """One sequence of labels for each axis of each name. Indices stand in where none is given."""
    axes: dict[str, Axes] = {name: tuple(map(range, shape)) for name, shape in shapes.items()}
    if labels is not None and not isinstance(labels, Mapping):
        raise mistake("`labels` must be a dict by name.", 'Write {"biomass": [years]}.')
    for name, given in (labels or {}).items():
        if name not in shapes:
            what = (
                f"`labels` names {name!r}, which is neither a parameter nor reported or observed."
            )
            raise mistake(what, suggestion(name, shapes))
        axes[name] = _checked(name, shapes[name], given)
    return axes


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _checked(name: str, shape: tuple[int, ...], given: Any) -> Axes:
    lists = list(given) if _is_list(given) else [given]
    if len(shape) == 1 and _is_list(given) and not any(x is None or _is_list(x) for x in lists):
        lists = [named(lists, getattr(given, "name", None))]
    if len(lists) == len(shape) and all(each is None or _is_list(each) for each in lists):
        axes = tuple(
            range(length) if each is None else named(map(_plain, each), getattr(each, "name", None))
            for each, length in zip(lists, shape, strict=True)
        )
        if tuple(map(len, axes)) == shape:
            if any(len(set(map(str, axis))) < len(axis) for axis in axes):
                raise mistake(f"`labels` for {name} repeats a label.", "Each row needs its own.")
            return axes
    what = f"`labels` for {name} does not fit its shape, {shape}."
    raise mistake(what, "Give one list for each axis, with one label for each position along it.")


def _plain(label: Any) -> int | float | str:
    """Whole numbers read as such, as years do when they come from a column of floats."""
    if isinstance(label, int | float | np.integer | np.floating) and not isinstance(label, bool):
        return int(label) if float(label).is_integer() else float(label)
    return str(label)


def texts_of(index: Any) -> list[int | float | str]:
    """The labels of a pandas index. Dates that have no time of day show none."""
    if getattr(index, "nlevels", 1) > 1:
        levels = (texts_of(index.get_level_values(k)) for k in range(index.nlevels))
        return [":".join(map(str, each)) for each in zip(*levels, strict=True)]
    return list(map(_plain, index.astype(str) if index.dtype.kind == "M" else index))


def _pandas_axes(value: Any) -> list[Any]:
    pandas = sys.modules.get("pandas")
    return value.axes if pandas and isinstance(value, pandas.Series | pandas.DataFrame) else []


def labels_of_starts(starts: Any) -> dict[str, Any]:
    """Those of each that is a Series or a DataFrame, unless its index only counts, or repeats."""
    found = {}
    for name, start in starts.items() if isinstance(starts, Mapping) else ():
        axes = [named(texts_of(index), index.name) for index in _pandas_axes(start)]
        own = [
            None if x == tuple(range(len(x))) or len(set(map(str, x))) < len(x) else x for x in axes
        ]
        if any(own):
            found[name] = own
    return found


def rereadable(given: Any) -> Any:
    """One name's labels with each iterator as a list, since its first reader would use it up."""
    if not (isinstance(given, Iterator) or type(given) in (list, tuple)):
        return given
    return [list(each) if isinstance(each, Iterator) else each for each in given]


def indexes_of_starts(starts: Any, labels: Any, names: set[str]) -> dict[str, Any]:
    """For `aligned`, the index of each of these starts if it has one, and else its `labels`."""
    found: dict[str, Any] = {}
    for name, start in starts.items() if isinstance(starts, Mapping) else ():
        if name not in names:
            continue
        if axes := _pandas_axes(start):
            found[name] = list(map(texts_of, axes))
        elif isinstance(labels, Mapping) and name in labels:
            with contextlib.suppress(ValueError):  # A start or labels at fault are named later.
                found[name] = _checked(name, np.shape(start), labels[name])
    return found


def relabelled(value: Any, old: Sequence[Any], new: Sequence[Any], fill: Any) -> Any:
    """An array on other labels, with `fill` for those that are new. An axis with none stays.

    A `fill` of None gives each new element a number of its own, as ties need.
    """
    for k, (have, wanted) in enumerate(zip(old, new, strict=True)):
        if have is not None and wanted is not None:
            places = {str(label): place for place, label in enumerate(have)}
            at, value = np.array([places.get(str(x), -1) for x in wanted]), np.asarray(value)
            moved = np.moveaxis(value, k, -1)[..., at]
            other = (
                value.max() + 1 + np.arange(moved.size).reshape(moved.shape)
                if fill is None
                else fill
            )
            value = np.moveaxis(np.where(at < 0, other, moved) if (at < 0).any() else moved, -1, k)
    return value


def aligned(given: Any, labels: Any, fill: Any = None) -> Any:
    """Values by name, in which a Series or DataFrame is put in the order of its name's labels.

    With a `fill`, or a pair of them for bounds, it may leave some labels out.
    """

    def ordered(name: str, value: Any, fill: Any) -> Any:
        if isinstance(value, tuple | list) and len(value) == 2 and isinstance(fill, tuple):
            return [ordered(name, each, own) for each, own in zip(value, fill, strict=True)]
        own, axes = list(map(texts_of, _pandas_axes(value))), labels[name]
        if not own or len(own) > len(axes):
            return value
        matched = []
        for have, wanted in zip(own, axes[-len(own) :], strict=True):
            texts, known = set(map(str, have)), set(map(str, wanted))
            is_whole = len(texts) == len(have) and len(known) == len(wanted)
            fits = is_whole and (texts == known or (texts < known and fill is not None))
            is_plain = isinstance(wanted, range) or (have == list(range(len(wanted))) and not fits)
            if not (fits or is_plain or list(have) == list(wanted)):
                warn(
                    f"A pandas index that is given for {name} does not have its labels, so the "
                    "values are taken by position. If that is meant, pass .to_numpy().",
                    UserWarning,
                )
            matched.append(wanted if fits and not is_plain else None)
        return relabelled(value, own, matched, fill)

    if not isinstance(given, Mapping):
        return given
    return {name: ordered(name, x, fill) if name in labels else x for name, x in given.items()}


def find_row(row: Any, axes: Mapping[str, Axes], *, positions: bool = True) -> tuple[str, int]:
    """The name and flat index of one element, given as in a table's row.

    Failing that, `positions` allows its indices: with a warning, if they could be meant as labels.
    """
    if not isinstance(row, str):
        raise ModelError(f"{row!r} is not a name. Give one as a table does, like 'x' or 'x[1990]'.")
    name, _, inside = (row, "", "") if row in axes else row.partition("[")
    if name not in axes:
        raise ModelError(f"there is nothing named {name!r}. {suggestion(name, axes)}")
    rows, wanted = row_names(name, axes[name]), row.replace(" ", "")
    if len(rows) == 1 and not inside:
        return name, 0
    if wanted in (known := [x.replace(" ", "") for x in rows]):
        return name, known.index(wanted)
    if positions and is_position(row, axes):
        index = _by_index(name, axes).index(wanted)
        given = [x for x in axes[name] if not isinstance(x, range)]
        if any(re.match(r"\W*\d", str(label)) for axis in given for label in axis):
            warn(
                f"{name} has no row {row!r}. Counting places from zero, that is {rows[index]!r}, "
                "which is taken instead. If that was meant, write it so.",
                UserWarning,
            )
        return name, index
    example = f" Name one of them, as in {rows[0]!r}." if rows else ""
    raise ModelError(f"{row!r} is not one element of {name}, which has {len(rows):,}.{example}")


def is_position(row: str, axes: Mapping[str, Axes]) -> bool:
    name = row.partition("[")[0]
    return name in axes and row.replace(" ", "") in _by_index(name, axes)


def _by_index(name: str, axes: Mapping[str, Axes]) -> list[str]:
    return row_names(name.replace(" ", ""), tuple(range(len(axis)) for axis in axes[name]))


def row_names(name: str, axes: Axes) -> list[str]:
    return [element_name(name, index) for index in itertools.product(*axes)]


def row_name(name: str, axes: Axes, index: tuple[int, ...]) -> str:
    return element_name(name, (axis[k] for axis, k in zip(axes, index, strict=True)))


def as_times(labels: Sequence[Any]) -> tuple[Floats, bool]:
    """Labels as numbers, and whether they are years or dates. Other text is a ValueError."""
    if _DATE.fullmatch(str(labels[0])):
        dates = [_DATE.fullmatch(str(label)) for label in labels]
        if all(dates):
            iso = [f"{x[1]}-{x[2]}-{x[3] or '01'}{x[4] or ''}" for x in dates if x]
            return np.array(iso, "datetime64[s]").astype(float), True
    if isinstance(labels[0], str):
        labels = [re.sub(r"^(\d{4})/\d+$", r"\1", str(label)) for label in labels]  # as in 2003/04
    times = np.array(labels, float)
    return times, bool(_YEARS[0] <= times.min() and times.max() <= _YEARS[1])


def calendar_axis(axes: Sequence[Sequence[Any]]) -> int | None:
    """The first whose labels are years or dates."""
    for axis, labels in enumerate(axes):
        with contextlib.suppress(ValueError):
            if len(labels) and as_times(labels)[1]:
                return axis
    return None
