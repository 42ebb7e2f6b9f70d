"""The result of predicting from a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaplace.fit import Named, display
from relaplace.fit.details import Details
from relaplace.fit.estimates import Estimates
from relaplace.fit.named import Rows
from relaplace.support.errors import ModelError
from relaplace.support.flat import places_of
from relaplace.support.problems import Problem
from relaplace.support.types import Floats, Indices


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Estimates):
    """Quantities that were worked out after a fit, with their standard errors.

    Attributes:
        estimate, se: Name → array. A standard error that would mean nothing is NaN.
    """

    estimate: Named
    se: Named
    _is_corrected: bool
    _problems: tuple[Problem, ...]
    _details: Details
    _covariance_at: Callable[[Indices], Floats] | None  # of places among the values, end to end

    def _covariance(self, rows: Rows) -> Floats:
        if self._covariance_at is None:
            what = "a prediction that was pickled holds its estimates and errors only."
            raise ModelError(f"{what}\nFor covariances, call rl.predict again.")
        places = places_of({name: np.shape(values) for name, values in self.estimate.items()})
        return self._covariance_at(rows.of(places).astype(int))

    def _headline(self) -> str:
        where = "means over" if self._is_corrected else "values at the mode of"
        return f"Predictions: {where} any random effects"

    def _sections(self) -> list[display.Section]:
        return [self._section("Predicted", list(self.estimate), 12)]

    def __getstate__(self) -> dict[str, Any]:
        """The record stays behind, since another release could not replay it."""
        return vars(self) | {"_covariance_at": None}
