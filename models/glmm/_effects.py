"""The random effects of one term: their place in each row, and their distribution."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import relaplace as rl
from relaplace import dist

from ._design import INTERCEPT, Columns, known_codes
from ._factors import Codes, Factor, Floats, combined, factor, in_natural_order, is_factor
from ._frame import Frame, listed
from ._terms import Random

_UNSEEN = "Pass random=False to predict with no random effects, or leave those rows out."
_SPARSEST = 50  # steps of an ar1 term for each time that has data


class Placed(NamedTuple):
    """A row takes the effects at its `places`, times its `weights` if there are any."""

    name: str
    places: Codes | tuple[Codes, Codes]
    weights: Floats | None

    def of(self, p: Any) -> Any:
        if self.weights is None:
            return p[self.name][self.places]
        effects = p[self.name].reshape(-1, self.weights.shape[1])
        return sum(effects[self.places, k] * x for k, x in enumerate(self.weights.T))


class Effects:
    """Those of `(x|g)`, `(x||g)` and `cs(x|g)`: a vector for each group."""

    def __init__(self, term: Random, frame: Frame, name: str) -> None:
        self.term, self.name, self.group = term, name, group_name(term)
        self.groups = self._grouped(frame).levels
        self.varying, self.spread = self._varying(frame)

    def _grouped(self, frame: Frame) -> Factor:
        if any(isinstance(frame[x], pd.DataFrame) for x in self.term.group):
            raise rl.ModelError(f"{self.group} cannot be a group, since it has several columns.")
        return combined([factor(frame[x]) for x in self.term.group])

    def _varying(self, frame: Frame) -> tuple[list[Any], Floats]:
        """The labels of a group's effects, and the size of what each sd multiplies."""
        self._columns = Columns(self.term.varying, frame)
        sizes = np.sqrt(np.mean(self._columns.matrix(frame) ** 2, axis=0))
        return self._columns.names, np.where(sizes > 0, sizes, 1.0)

    @property
    def axes(self) -> list[Any]:
        groups = pd.Index(self.groups, name=self.group)
        return [groups] if len(self.varying) == 1 else [groups, self.varying]

    def sd_labels(self) -> list[str]:
        return [self.group if x == INTERCEPT else f"{x}|{self.group}" for x in self.varying]

    def cor_labels(self) -> list[str]:
        if self.term.structure == "diag" or len(self.varying) == 1:
            return []
        if self.term.structure == "cs":
            return [f"cs({self.varying[0]}, ...)|{self.group}"]
        pairs = sorted(itertools.combinations(range(len(self.varying)), 2), key=lambda x: x[::-1])
        return [f"{self.varying[i]},{self.varying[j]}|{self.group}" for i, j in pairs]

    def placed(self, frame: Frame) -> Placed:
        codes = known_codes(self._grouped(frame), self.groups, self.group, _UNSEEN)
        is_plain = self.varying == [INTERCEPT]
        return Placed(self.name, codes, None if is_plain else self._columns.matrix(frame))

    def distribution(self, sd: Any, theta: Any) -> tuple[dist.Distribution, Any]:
        """With the correlations that the unbounded `theta` stands for."""
        k = len(self.varying)
        if not len(theta):
            return dist.Normal(0.0, sd if k > 1 else sd[0]), theta
        if self.term.structure == "cs":  # whose correlation is at least −1 / (k − 1)
            found = (k * special.expit(theta - np.log(k - 1)) - 1) / (k - 1)
            matrix = np.where(np.eye(k, dtype=bool), 1.0, found[0])
        else:
            matrix = dist.correlation(theta)
            found = matrix[np.tril_indices(k, -1)]
        found = np.tanh(np.arctanh(found))  # so that intervals are known to lie within ±1
        return dist.MultivariateNormal(np.zeros(k), matrix * np.outer(sd, sd)), found


class Series(Effects):
    """Those of `ar1(time + 0|g)`: a stationary series for each group."""

    def _varying(self, frame: Frame) -> tuple[list[Any], Floats]:
        if list(map(len, terms := self.term.varying.terms)) != [1]:
            raise rl.ModelError("ar1 takes one variable, the time, as in ar1(year + 0|site).")
        self._time = terms[0][0]
        if self.term.varying.intercept:
            meant = f"ar1({self._time} + 0|{self.group})"
            frame.notes.append(f"An ar1 term has no intercept, so it is read as {meant}.")
        values = frame.as_predictor(self._time)
        times: list[Any] = factor(values).levels
        if len(times) < 2:
            raise rl.DataError(f"ar1 needs two times or more, and {self._time} has one.")
        if not is_factor(values):
            times = self._steps(values, times)
            if isinstance(times[0], int) and (step := times[1] - times[0]) != 1:
                frame.notes.append(
                    f"The times of {self._time} are multiples of {step:g} apart, so ar1 takes "
                    f"steps of {step:g}, and its correlation is that across one such step."
                )
        elif values.dtype != "category" and pd.to_numeric(pd.Series(times), "coerce").isna().any():
            times = in_natural_order(times)
            frame.notes.append(
                f"The times of {self._time} are text, and are taken in this order: {listed(times)}"
                f". For another, write factor({self._time}, levels=c(...))."
            )
        return times, np.ones(1)

    def _steps(self, values: Any, times: list[Any]) -> list[Any]:
        """Whole numbers gain the steps that have no data. Other times must have none such."""
        if values.dtype.kind in "iuf" and all(isinstance(x, int) for x in times):
            every = range(times[0], times[-1] + 1, int(np.gcd.reduce(np.diff(times))))
            if len(every) <= _SPARSEST * len(times):
                return list(every)
        gaps = values.drop_duplicates().sort_values().diff().dropna()
        if gaps.max() > 1.15 * gaps.min():  # Months differ by a tenth.
            raise rl.DataError(
                f"the times of {self._time} are not evenly spaced, as ar1 needs: {listed(times)}.\n"
                f"Number the steps, or write factor({self._time}) to take each gap as one step."
            )
        return times

    @property
    def axes(self) -> list[Any]:
        return [super().axes[0], pd.Index(self.varying, name=str(self._time))]

    def sd_labels(self) -> list[str]:
        return [f"ar1({self._time})|{self.group}"]

    cor_labels = sd_labels

    def placed(self, frame: Frame) -> Placed:
        groups = known_codes(self._grouped(frame), self.groups, self.group, _UNSEEN)
        times = known_codes(factor(frame[self._time]), self.varying, self._time, _UNSEEN)
        return Placed(self.name, (groups, times), None)

    def distribution(self, sd: Any, theta: Any) -> tuple[dist.Distribution, Any]:
        return dist.AR1(np.tanh(theta[0]), sd[0]), np.tanh(theta)


def group_name(term: Random) -> str:
    return ":".join(map(str, term.group))
