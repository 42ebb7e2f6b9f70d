"""A DataFrame that finds a column whatever the case and spacing of its header."""

import collections
import re
from typing import Any

import pandas as pd

from relaplace.support.errors import DataError


class NoColumnError(DataError, KeyError):
    __str__ = DataError.__str__


def key(header: Any) -> str:
    return re.sub(r"[\s_.\-]+", "", str(header).casefold())


def tidied(header: list[str]) -> dict[str, str]:
    """Each name in lower case, with underscores for spaces; unless two would become one."""
    plain = {name: name.lower().replace(" ", "_") for name in header if name}
    counts = collections.Counter(plain.values())
    return {name: new if counts[new] == 1 else name for name, new in plain.items()}


class CaseInsensitiveFrame(pd.DataFrame):
    @property
    def _constructor(self) -> "type[CaseInsensitiveFrame]":
        return CaseInsensitiveFrame

    def _own(self, name: Any) -> Any:
        if not isinstance(name, str) or name in self.columns:
            return name
        alike = [header for header in self.columns if key(header) == key(name)]
        return alike[0] if len(alike) == 1 else name

    def __contains__(self, name: object) -> bool:  # type: ignore[misc]
        return super().__contains__(self._own(name))

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, str) and name not in self:
            headers = ", ".join(map(str, self.columns))
            raise NoColumnError(
                f"the table has no column named {name}. Its columns are: {headers}."
            )
        own = list(map(self._own, name)) if type(name) is list else self._own(name)
        return super().__getitem__(own)

    def __setitem__(self, name: Any, value: Any) -> None:
        super().__setitem__(self._own(name), value)
