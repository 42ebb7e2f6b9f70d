"""Predictions for the rows of a new table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import relaplace as rl

from ._factors import is_factor
from ._frame import Frame, columns_of, listed
from ._model import Mixed
from ._predictor import Design


def predictions(fit: Any, table: Any, random: bool) -> tuple[Any, list[str]]:
    """With what the user is to be warned of."""
    found = rl.predict(fit, rows := _NewRows(table, random))
    if isinstance(fit, rl.Fit):
        mean, (low, high) = found.estimate["response"], rows.means
        if len(beyond := np.flatnonzero((mean < low) | (mean > high))):
            rows.notes.append(
                f"The link gives data rows {listed(beyond + 1)} a mean that the family cannot have."
            )
    return found, rows.notes


class _NewRows:
    """A function for `rl.predict`, which gives it the model's data when it is first called."""

    def __init__(self, table: Any, random: bool) -> None:
        self._table, self._random = table, random
        self._designs: dict[str, Design] = {}
        self.notes: list[str] = []
        self.means = -np.inf, np.inf  # the range that the family allows

    def _prepare(self, data: Any) -> None:
        if not isinstance(data, Mixed):
            raise rl.ModelError("glmm.predict takes the fit of a model from glmm.build.")
        needed = {
            option: each
            for option, each in data.predictors.items()
            if option != "dispersion" or data.family.is_truncated
        }
        variables = [x for each in needed.values() for x in each.side.variables(self._random)]
        table = columns_of(self._table, variables)
        for name in (x for x in table if data.table[x].dtype.kind == "M" and is_factor(table[x])):
            try:
                table[name] = pd.to_datetime(table[name], format="ISO8601")
            except ValueError:
                raise rl.DataError(f"{name} must hold dates, such as 2020-12-31.") from None
        frame = Frame(table, variables, data.learned)
        self.means = data.family.means
        gaps = [name for name, column in frame.missing.items() if column.any()]
        if not len(frame.rows):
            cause = (
                f"every row lacks a value of {listed(gaps)}" if gaps else "the table has no rows"
            )
            raise rl.DataError(f"there is nothing to predict, since {cause}.")
        lacks = np.zeros(len(frame.rows), bool)
        for option, predictor in needed.items():
            self._designs[option], own = predictor.design(frame, self._random)
            lacks |= own
        self._places = np.full(len(frame.table), -1)
        self._places[frame.rows[~lacks]] = np.flatnonzero(~lacks)
        if count := len(frame.table) - len(frame.rows):
            self.notes.append(
                f"{count:,} of the rows lack a value of {listed(gaps)}, so they are NaN."
            )
        if lacks.any():
            rows = listed(frame.rows[lacks] + 1)
            self.notes.append(
                f"Data rows {rows} need a coefficient that the fit dropped, so they are NaN."
            )

    def __call__(self, p: Any, data: Any) -> dict[str, Any]:
        if not self._designs:
            self._prepare(data)
        values = {option: design.of(p) for option, design in self._designs.items()}
        mean = data.link.mean(eta := values["formula"])
        if data.family.is_truncated:
            log_zero = data.distribution(p, eta, values.get("dispersion")).logpdf(0.0)
            mean = mean / np.exp(np.log(-np.expm1(log_zero)))
        found = {"response": mean, "link": eta}
        if (logit := values.get("zero_inflation")) is not None:
            found["response"] = mean * special.expit(-logit)
            found |= {"conditional": mean, "zprob": special.expit(logit)}
        if (self._places >= 0).all():
            return found
        return {name: np.append(x, np.nan)[self._places] for name, x in found.items()}
