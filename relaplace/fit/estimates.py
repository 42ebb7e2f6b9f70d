"""Estimates with standard errors, as a fit and a prediction have them, and their tables."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from relaplace.definition.traits.scales import NATURAL, SCALES
from relaplace.fit import display, intervals
from relaplace.fit.details import Result
from relaplace.fit.named import Named, Rows, chosen_names, chosen_rows
from relaplace.support.errors import ModelError
from relaplace.support.types import DataFrame, Floats


class Estimates(Result):
    estimate: Named
    se: Named

    def summary(
        self,
        which: str | Iterable[str] | None = None,
        *,
        level: float = 0.95,
        scale: str | Mapping[str, str] | None = None,
        tests: bool = False,
    ) -> DataFrame:
        """A table of `estimate`, `se`, and the Wald interval from `lower` to `upper`.

        Args:
            which: "fixed", "random", "report", or a list of names or rows. The default is all.
            level: The interval's coverage.
            scale: Name → "log", "logit" or "atanh", on which its interval is symmetric. "auto"
                reads that from a parameter's bounds, or from how a report is computed.
            tests: Whether to add `z`, the estimate over its error, and its two-sided `p`.
        """
        rows = chosen_rows(which, self._details.kinds, self._details.axes)
        estimate, se = rows.of(self.estimate), rows.of(self.se)
        lower, upper = intervals.limits(estimate, se, self._scales(rows, scale), level)
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        if tests:
            z = estimate / np.where(se > 0, se, np.nan)
            columns |= {"z": z, "p": 2 * special.ndtr(-abs(z))}
        return data_frame(np.column_stack(list(columns.values())), rows.names, list(columns))

    def covariance_of(self, names: str | Iterable[str]) -> DataFrame:
        """The covariance matrix of chosen names, or of rows like "x[2018]"."""
        rows = chosen_rows(names, self._details.kinds, self._details.axes)
        known = np.where(np.isnan(rows.of(self.se)), np.nan, 1.0)
        return data_frame(self._covariance(rows) * np.outer(known, known), rows.names, rows.names)

    @abstractmethod
    def _covariance(self, rows: Rows) -> Floats: ...

    def _scales(self, rows: Rows, scale: Any) -> Any:
        chosen_names(list(scale) if isinstance(scale, Mapping) else [], self._details.kinds)
        given = {name: intervals.chosen_scale(scale, name) for name, _ in rows.parts}
        stated = {x: np.full(np.shape(self.se[x]), given[x] or NATURAL) for x in given}
        estimate, asked = rows.of(self.estimate), rows.of(stated).astype(int)
        for k in np.flatnonzero(intervals.is_outside(estimate, rows.of(self.se), asked)):
            what = f"{rows.names[k]} is {estimate[k]:.6g}, which has no {SCALES[asked[k]]}."
            raise ModelError(f'{what}\nLeave it out of `scale`, or write scale="auto".')
        read = {x: self._details.scale_of(x) for x in given if given[x] is None}
        return rows.of(stated | read).astype(int)

    def _section(self, title: str, names: list[str], longest: int) -> display.Section:
        details = self._details
        shown = {
            x: (details.axes[x], self.estimate[x], self.se[x], details.scale_of(x)) for x in names
        }
        return display.section(title, shown, longest)


def data_frame(values: Floats, rows: list[Any], columns: list[Any]) -> DataFrame:
    import pandas as pd

    return pd.DataFrame(values, index=rows, columns=columns, copy=True)
