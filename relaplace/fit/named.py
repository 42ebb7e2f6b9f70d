"""Arrays by name, and a user's choice among the names."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from relaplace.definition.labels import Axes, find_row, row_names
from relaplace.definition.parameters import suggestion
from relaplace.support.types import Floats
from relaplace.tape.tracing.refusals import MissingError

KINDS = ("fixed", "random", "report")


def _unknown(name: Any, known: Mapping[str, Any]) -> MissingError:
    if isinstance(name, str) and (whole := name.partition("[")[0]) in known:
        return MissingError(f"{name} is one element, and this takes whole names, like {whole!r}.")
    return MissingError(f"there is nothing named {name!r}. {suggestion(name, known)}")


class Named(Mapping[str, Any]):
    """Arrays by name, none of which can be changed."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._arrays = {name: np.array(value) for name, value in arrays.items()}
        for value in self._arrays.values():
            value.flags.writeable = False

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise _unknown(name, self)
        return self._arrays[name][()]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __reduce__(self) -> Any:
        return Named, (self._arrays,)

    def __repr__(self) -> str:
        return repr(dict(self))


def chosen_names(which: Any, kinds: dict[str, str], *, elements: bool = False) -> list[str]:
    """From None for all, a kind, a name or a list of names."""
    if which is None:
        return list(kinds)
    if isinstance(which, str) and which in KINDS:
        return [name for name, kind in kinds.items() if kind == which]
    names = list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
    for name in names:
        whole = name.partition("[")[0] if elements and isinstance(name, str) else name
        if not isinstance(name, str) or not (name in kinds or whole in kinds):
            raise _unknown(name, kinds)
    return names


class Rows(NamedTuple):
    """Those of a table: their names, and each stretch of a quantity that they come from."""

    names: list[str]
    parts: list[tuple[str, slice]]

    def of(self, arrays: Mapping[str, Any]) -> Floats:
        return np.concatenate([[], *(np.ravel(arrays[name])[part] for name, part in self.parts)])


def chosen_rows(which: Any, kinds: dict[str, str], axes: Mapping[str, Axes]) -> Rows:
    """From what `chosen_names` takes, or from rows like "x[1990]"."""
    rows = Rows([], [])
    for each in chosen_names(which, kinds, elements=True):
        name, index = (each, None) if each in axes else find_row(each, axes)
        part = slice(None) if index is None else slice(index, index + 1)
        rows.names.extend(row_names(name, axes[name])[part])
        rows.parts.append((name, part))
    return rows
