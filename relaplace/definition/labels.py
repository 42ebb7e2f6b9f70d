"""Labels along the axes of a quantity, such as years and stages, and the row names they give."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from relaplace.definition.parameters import element_name, suggestion
from relaplace.support.errors import ModelError
from relaplace.tape.tracing.sites import mistake

Axes = tuple[Sequence[Any], ...]


def axes_of(shapes: Mapping[str, tuple[int, ...]], labels: Any) -> dict[str, Axes]:
    """One sequence of labels for each axis of each name. Indices stand in where none is given."""
    axes: dict[str, Axes] = {name: tuple(map(range, shape)) for name, shape in shapes.items()}
    if labels is not None and not isinstance(labels, Mapping):
        raise mistake("`labels` must be a dict by name.", 'Write {"biomass": [years]}.')
    for name, given in (labels or {}).items():
        if name not in shapes:
            what = f"`labels` names {name!r}, which is neither a parameter nor reported."
            raise mistake(what, suggestion(name, shapes))
        axes[name] = _checked(name, shapes[name], given)
    return axes


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _checked(name: str, shape: tuple[int, ...], given: Any) -> Axes:
    lists = list(given) if _is_list(given) else [given]
    if len(shape) == 1 and _is_list(given) and not any(x is None or _is_list(x) for x in lists):
        lists = [lists]
    if len(lists) == len(shape) and all(each is None or _is_list(each) for each in lists):
        axes = tuple(
            range(length) if each is None else tuple(map(_plain, each))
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


def find_row(row: Any, axes: Mapping[str, Axes]) -> tuple[str, int]:
    """The name and flat index of one element, given as in a table's row or by its indices."""
    if not isinstance(row, str):
        raise ModelError(f"{row!r} is not a name. Give one as a table does, like 'x' or 'x[1990]'.")
    name, _, inside = (row, "", "") if row in axes else row.partition("[")
    if name not in axes:
        raise ModelError(f"there is nothing named {name!r}. {suggestion(name, axes)}")
    rows = row_names(name, axes[name])
    if len(rows) == 1 and not inside:
        return name, 0
    by_index = row_names(name, tuple(range(len(axis)) for axis in axes[name]))
    for known in (rows, by_index):
        if (wanted := row.replace(" ", "")) in (known := [x.replace(" ", "") for x in known]):
            return name, known.index(wanted)
    example = f" Name one of them, as in {rows[0]!r}." if rows else ""
    raise ModelError(f"{row!r} is not one element of {name}, which has {len(rows):,}.{example}")


def row_names(name: str, axes: Axes) -> list[str]:
    return [element_name(name, index) for index in itertools.product(*axes)]


def row_name(name: str, axes: Axes, index: tuple[int, ...]) -> str:
    return element_name(name, (axis[k] for axis, k in zip(axes, index, strict=True)))
