"""A DataFrame that finds a column whatever the case and spacing of its header."""

import collections
import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from relaplace.support.errors import DataError

# The arguments of each method that name columns. The first may also be given by its position.
_NAMING = {
    "agg aggregate transform": "func",
    "astype": "dtype",
    "drop": "labels columns",
    "drop_duplicates duplicated dropna value_counts": "subset",
    "explode": "column",
    "fillna": "value",
    "filter": "items",
    "groupby sort_values": "by",
    "join resample rolling": "on",
    "melt": "id_vars value_vars",
    "nlargest nsmallest reindex to_csv to_excel to_string": "columns",
    "pivot pivot_table": "index columns values",
    "pop __delitem__": "item key",
    "rename": "mapper columns",
    "replace": "to_replace",
    "round": "decimals",
    "set_index": "keys",
}
_BY_AXIS = "labels", "mapper"  # which name columns only along that axis
# pandas's stubs leave out what a subclass may override.
_Frame: Any = pd.DataFrame
_Series: Any = pd.Series
_WORD = re.compile(
    r"""'[^']*'|"[^"]*"|`(?P<quoted>[^`]*)`"""
    r"|(?<![@.\w])(?P<bare>[^\W\d]\w*+)(?!\s*(?:\(|=[^=]))"
)


class NoColumnError(DataError, KeyError):
    __str__ = DataError.__str__


def key(header: Any) -> str:
    """A name without its case or spacing. 1.5 is not 15, nor is -1 the same as 1."""
    return re.sub(r"[\s_]+|(?<=[^\W\d])[.\-]+|[.\-]+(?!\d)", "", str(header).casefold())


def tidied(header: list[str]) -> dict[str, str]:
    """Each name in lower case, with underscores for spaces; unless two would become one."""
    plain = {name: name.lower().replace(" ", "_") for name in header if name}
    counts = collections.Counter(plain.values())
    return {name: new if counts[new] == 1 else name for name, new in plain.items()}


def _own(labels: Any, name: Any) -> Any:
    """The labels that a name stands for, or that the names in a list or the keys of a dict do."""
    if type(name) is list:
        return [_own(labels, each) for each in name]
    if type(name) is dict:
        return {_own(labels, each): value for each, value in name.items()}
    if not isinstance(name, str) or name in labels:
        return name
    alike = [label for label in labels if isinstance(label, str) and key(label) == key(name)]
    return alike[0] if len(alike) == 1 else name


class _Row(_Series):
    """A row of the table answers to the same names."""

    def __getitem__(self, name: Any) -> Any:
        return super().__getitem__(_own(self.index, name))

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name if name.startswith("_") else _own(self.index, name))


class _Groups(DataFrameGroupBy):  # type: ignore[type-arg]
    def __getitem__(self, name: Any) -> Any:
        return super().__getitem__(_own(vars(self)["obj"].columns, name))

    def aggregate(self, func: Any = None, *given: Any, **named: Any) -> Any:
        own = functools.partial(_own, vars(self)["obj"].columns)
        named = {
            k: (own(x[0]), x[1]) if type(x) is tuple and func is None else x
            for k, x in named.items()
        }
        return super().aggregate(own(func) if type(func) is dict else func, *given, **named)

    agg = aggregate


class _Indexer:
    """`loc` or `at`."""

    def __init__(self, frame: Any, real: Any) -> None:
        self._frame, self._real = frame, real

    def _key(self, given: Any) -> Any:
        if type(given) is not tuple or len(given) != 2 or self._frame.index.nlevels > 1:
            return given
        own, columns = functools.partial(_own, self._frame.columns), given[1]
        is_slice = isinstance(columns, slice)
        return given[0], slice(
            own(columns.start), own(columns.stop), columns.step
        ) if is_slice else own(columns)

    def __getitem__(self, given: Any) -> Any:
        return self._real[self._key(given)]

    def __setitem__(self, given: Any, value: Any) -> None:
        self._real[self._key(given)] = value

    def __call__(self, *given: Any, **named: Any) -> Any:
        return self._real(*given, **named)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)


class CaseInsensitiveFrame(_Frame):
    @property
    def _constructor(self) -> "type[CaseInsensitiveFrame]":
        return CaseInsensitiveFrame

    def _constructor_sliced_from_mgr(self, manager: Any, axes: Any) -> Any:
        found = super()._constructor_sliced_from_mgr(manager, axes)
        found.__class__ = (
            _Row
            if axes[0].dtype == self.columns.dtype and axes[0].equals(self.columns)
            else type(found)
        )
        return found

    def iterrows(self) -> Any:
        return ((label, _Row(row)) for label, row in super().iterrows())

    def __contains__(self, name: object) -> bool:
        return super().__contains__(_own(self.columns, name))

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, str) and name not in self:
            headers = ", ".join(map(str, self.columns))
            raise NoColumnError(
                f"the table has no column named {name}. Its columns are: {headers}."
            )
        return super().__getitem__(_own(self.columns, name))

    def __setitem__(self, name: Any, value: Any) -> None:
        super().__setitem__(own := _own(self.columns, name), value)
        if isinstance(own, str) and own in self.attrs.get("quoted", ()):
            self.attrs["quoted"] = [x for x in self.attrs["quoted"] if x != own]

    def __finalize__(self, other: Any, method: Any = None, **named: Any) -> Any:
        """pandas drops the `attrs` of tables that it joins, and with them what was in quotes."""
        found = super().__finalize__(other, method, **named)
        if method in ("merge", "concat"):
            parts = getattr(other, "objs", None) or [other.left, other.right]
            if quoted := [name for part in parts for name in part.attrs.get("quoted", ())]:
                found.attrs["quoted"] = list(dict.fromkeys(quoted))
        return found

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name if name.startswith("_") else _own(self.columns, name))

    def __setattr__(self, name: str, value: Any) -> None:
        is_own = name.startswith("_") or hasattr(type(self), name)
        super().__setattr__(name if is_own else _own(self.columns, name), value)

    def _get_label_or_level_values(self, name: Any, axis: int = 0) -> Any:
        """Through which pandas's own functions, such as `pd.merge`, find a column."""
        return super()._get_label_or_level_values(name if axis else _own(self.columns, name), axis)

    def _is_label_reference(self, name: Any, axis: int = 0) -> Any:
        return super()._is_label_reference(name if axis else _own(self.columns, name), axis)

    def _drop_labels_or_levels(self, names: Any, axis: int = 0) -> Any:
        return super()._drop_labels_or_levels(names if axis else _own(self.columns, names), axis)

    @property
    def loc(self) -> Any:
        return _Indexer(self, super().loc)

    @property
    def at(self) -> Any:
        return _Indexer(self, super().at)

    def eval(self, expr: str, **named: Any) -> Any:
        """And so `query` too."""

        def spelled(found: re.Match[str]) -> str:
            name = found["quoted"] or found["bare"]
            return f"`{own}`" if name and (own := _own(self.columns, name)) != name else found[0]

        named["level"] = named.get("level", 0) + 1
        return super().eval(_WORD.sub(spelled, expr), **named)


def _naming_columns(method: str, arguments: list[str]) -> Callable[..., Any]:
    real = getattr(pd.DataFrame, method)
    order = list(inspect.signature(real).parameters)[1:]

    @functools.wraps(real)
    def translated(self: Any, *given: Any, **named: Any) -> Any:
        is_across = named.get("axis") in (1, "columns")

        def own(argument: str, value: Any) -> Any:
            is_name = argument in arguments and (argument not in _BY_AXIS or is_across)
            needs_dict = (
                argument in ("func", "dtype", "value", "to_replace") and type(value) is not dict
            )
            is_level = isinstance(value, str) and value in self.index.names
            return _own(self.columns, value) if is_name and not (needs_dict or is_level) else value

        given = (*map(own, order, given), *given[len(order) :])
        found = real(self, *given, **{k: own(k, x) for k, x in named.items()})
        if type(found) is DataFrameGroupBy:
            found.__class__ = _Groups
        return found

    return translated


for _methods, _arguments in _NAMING.items():
    for _method in _methods.split():
        setattr(CaseInsensitiveFrame, _method, _naming_columns(_method, _arguments.split()))
