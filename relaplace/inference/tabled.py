"""What the results of checks have in common."""

import html
from abc import ABC, abstractmethod
from concurrent.futures import Future
from typing import Any

from relaplace.support.errors import warn
from relaplace.support.types import DataFrame


class Tabled(ABC):
    """Prints as a sentence and a table."""

    table: DataFrame

    @abstractmethod
    def _headline(self) -> str: ...

    def __repr__(self) -> str:
        table = self.table.to_string(max_rows=60, float_format="{:.4g}".format)
        return f"{self._headline()}\n\n{table}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(max_rows=60, float_format="{:.4g}".format)
        return f"<p><b>{html.escape(self._headline())}</b></p>{table}"


def warn_of(result: Tabled) -> None:
    warn(result._headline())  # noqa: SLF001


def failure_of(outcome: "Future[Any]") -> str:
    """What went wrong with a task, or nothing."""
    error = outcome.exception()
    return f"{type(error).__name__}: {error}" if error else ""
