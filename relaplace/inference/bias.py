"""The epsilon method (Thorson and Kristensen 2016).

The mean of φ(u, θ) over the random effects, given the data, is the slope at ε = 0 of the marginal
of f + ε φ. With one ε for each quantity, a single gradient gives them all.
"""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from relaplace.compiled import Compiled, joint_of
from relaplace.cores import single_threaded_blas
from relaplace.errors import ConvergenceWarning, ModelError
from relaplace.fit import Fit, chosen_names
from relaplace.inference.arguments import standing
from relaplace.labels import row_names
from relaplace.laplace import Marginal
from relaplace.parameters import Floats
from relaplace.problems import listed
from relaplace.statements import Statements


class _Tilted(Statements):
    def __init__(self, model: Compiled, names: list[str], finite: np.ndarray) -> None:
        super().__init__()
        self._model, self._names, self._finite = model, names, finite
        self.extra = np.zeros(np.count_nonzero(finite))

    def objective(self, result: Any, flat: Any) -> Any:
        known = self._model.parameters.unflatten(flat) | self.reports
        quantities = np.concatenate([np.ravel(known[name]) for name in self._names])
        return result + (self.extra * quantities[self._finite]).sum()


def bias_correct(fit: Fit, names: str | Iterable[str] = "report") -> dict[str, Any]:
    """Each quantity's mean over the random effects, in place of its value at their mode.

    `names` are reported or random names, or "report" for all that are reported. An element that is
    not finite, or has no finite slope, is NaN.
    """
    model, flat = standing(fit, "bias_correct")
    names, n = chosen_names(names, model.kinds), model.parameters.n_fixed
    means: Floats = np.concatenate([[], *(np.ravel(fit.estimate[name]) for name in names)])
    if (finite := np.isfinite(means)).any():
        tilted = _Tilted(model, names, finite)
        marginal = Marginal(joint_of(model.record_again(flat, tilted), flat[n:]))
        with single_threaded_blas():
            if marginal.value(np.append(flat[:n], np.zeros(finite.sum()))) == math.inf:
                raise ModelError(
                    f"the correction failed: {marginal.failure and marginal.failure.reason}."
                )
            means[finite] = marginal.gradient()[0][n:]
    if (lost := ~np.isfinite(means)).any():
        means[lost] = np.nan
        rows = np.array([row for name in names for row in row_names(name, model.axes[name])])
        problem = f"{listed(rows[lost])}, or a derivative, is not finite, so its correction is NaN."
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    ends = np.cumsum([np.size(fit.estimate[name]) for name in names])
    return {
        name: part.reshape(np.shape(fit.estimate[name]))[()]
        for name, part in zip(names, np.split(means, ends), strict=False)
    }
