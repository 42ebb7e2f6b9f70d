"""The model matrix of a list of terms, with treatment contrasts."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import relaplace as rl

from ._factors import Codes, Factor, Floats, Label, factor, is_factor, numbers
from ._frame import Frame, listed
from ._syntax import Name, Node
from ._terms import Fixed

INTERCEPT = "(Intercept)"
_ALIASED = 1e-11  # of a column's length: the cubes of calendar years keep about 1e-8
_MOST_CELLS = 1e9


def known_codes(found: Factor, levels: list[Label], name: Any, remedy: str) -> Codes:
    codes = found.codes_among(levels)
    if unseen := [repr(found.levels[k]) for k in np.unique(found.codes[codes < 0])]:
        raise rl.DataError(
            f"{name} has {listed(unseen)}, which the fit did not see. Its levels were "
            f"{listed(levels)}.\n{remedy}"
        )
    return codes


class Columns:
    """The levels are those of the frame that it is made from."""

    def __init__(self, fixed: Fixed, frame: Frame) -> None:
        self._fixed, self._levels = fixed, dict[Node, list[Label]]()
        for variable in dict.fromkeys(x for term in fixed.terms for x in term):
            if is_factor(values := frame.as_predictor(variable)):
                self._levels[variable] = factor(values).levels
                _check_factor(variable, frame, self._levels[variable])
        self._skipped = self._baselines()
        names = [[self._names(x, frame, skip) for x, skip in term] for term in self._skipped]
        if (count := sum(math.prod(map(len, x)) for x in names)) * len(frame.rows) > _MOST_CELLS:
            sizes = [f"{x} has {len(levels):,} levels" for x, levels in self._levels.items()]
            raise rl.ModelError(
                f"the formula has {count:,} coefficients, which are too many: {listed(sizes)}.\n"
                "Make a factor with many levels a random term, like (1|id)."
            )
        self.names = [INTERCEPT] * fixed.intercept + [
            ":".join(reversed(x)) for term in names for x in itertools.product(*reversed(term))
        ]

    def _baselines(self) -> list[list[tuple[Node, bool]]]:
        """A factor loses its first level if the rest of its term is in the model already."""
        found, has_constant = [], self._fixed.intercept
        for k, term in enumerate(self._fixed.terms):
            earlier, own = [set(x) for x in self._fixed.terms[:k]], []
            for variable in term:
                rest = set(term) - {variable}
                is_covered = not rest or any(rest <= x for x in earlier)
                own.append((variable, is_covered and has_constant))
                has_constant = has_constant or variable in self._levels
            found.append(own)
        return found

    def _names(self, variable: Node, frame: Frame, skip: bool) -> list[str]:
        if variable in self._levels:
            return [f"{variable}={level}" for level in self._levels[variable][skip:]]
        if isinstance(values := frame[variable], pd.DataFrame):
            return [f"{variable}{k + 1}" for k in range(values.shape[1])]
        return [str(variable)]

    def matrix(self, frame: Frame) -> Floats:
        codes = {
            x: known_codes(factor(frame[x]), levels, x, "Leave those rows out.")
            for x, levels in self._levels.items()
        }
        found, at = np.ones((len(frame.rows), len(self.names))), int(self._fixed.intercept)
        for term in self._skipped:
            block: Any = None
            for variable, skip in term:
                if variable in codes:
                    own = codes[variable][:, None] == np.arange(skip, len(self._levels[variable]))
                else:
                    own = _covariate(variable, frame).reshape(len(found), -1)
                if block is not None:
                    own = (own[:, :, None] * block[:, None, :]).reshape(len(found), -1)
                block = own
            found[:, at : (at := at + block.shape[1])] = block
        return found


def _covariate(variable: Node, frame: Frame) -> Floats:
    try:
        return numbers(frame[variable])
    except rl.DataError as error:
        raise rl.DataError(f"{variable} held numbers in the fit, but here {error}.") from None


def _check_factor(variable: Node, frame: Frame, levels: list[Label]) -> None:
    if len(levels) < 2:
        raise rl.DataError(
            f"{variable} is {levels[0]!r} in every row that is used, so it can have no effect.\n"
            "Take it out of the formula."
        )
    values = frame[variable]
    if not isinstance(variable, Name) or isinstance(values.dtype, pd.CategoricalDtype):
        return
    words = [x for x in levels if pd.isna(pd.to_numeric(str(x).replace(",", "."), "coerce"))]
    if not is_factor(values):
        cause = "is in quotes in the file, as R writes a factor"
    elif len(levels) > 5 and 4 * len(words) < len(levels):
        cause = f"holds numbers as text{f', and {listed(map(repr, words), 3)}' * bool(words)}"
    else:
        return
    frame.notes.append(
        f"{variable} {cause}, so it is taken as a factor with {len(levels):,} levels. Write "
        f"factor({variable}) if that is meant, or as.numeric({variable}) for a slope."
    )


class Estimable:
    """The columns that are no combination of those before them. The others are dropped."""

    def __init__(self, names: list[str], matrix: Floats) -> None:
        self._lengths = np.linalg.norm(matrix, axis=0)
        self._lengths[self._lengths == 0] = 1.0
        self._kept, self._combinations = _independent(matrix, self._lengths)
        self.names = [name for name, kept in zip(names, self._kept, strict=True) if kept]
        self.causes = []  # why each of the others is dropped
        for k, weights in zip(np.flatnonzero(~self._kept), self._combinations.T, strict=True):
            parts = [x for x, weight in zip(self.names, weights, strict=True) if abs(weight) > 1e-7]
            cause = f"is aliased with {listed(parts)}" if parts else "is zero in every row"
            self.causes.append(f"{names[k]} {cause}")

    def reduced(self, matrix: Floats) -> Floats:
        return matrix if self._kept.all() else matrix[:, self._kept]

    def lacks(self, matrix: Floats) -> NDArray[np.bool_]:
        """The rows whose prediction would depend on a dropped coefficient."""
        kept, dropped = (matrix[:, x] / self._lengths[x] for x in (self._kept, ~self._kept))
        slack = 1e-7 * np.maximum(abs(kept).sum(axis=1, keepdims=True), abs(dropped))
        return np.asarray((abs(dropped - kept @ self._combinations) > slack).any(axis=1))


def _independent(matrix: Floats, lengths: Floats) -> tuple[NDArray[np.bool_], Floats]:
    """Which columns to keep, and the others as combinations of them, all at unit length."""
    kept = np.ones(len(lengths), bool)
    if np.linalg.eigvalsh(matrix.T @ matrix / np.outer(lengths, lengths)).min(initial=1) > 1e-9:
        return kept, np.empty((len(kept), 0))
    columns: Any = np.linalg.qr(matrix / lengths, "r")
    basis = np.empty((len(columns), 0))
    for k, column in enumerate(columns.T):
        for _ in range(2):  # The second pass removes what rounding leaves.
            column = column - basis @ (basis.T @ column)
        kept[k] = (length := np.linalg.norm(column)) > _ALIASED
        basis = np.column_stack([basis, column / length]) if kept[k] else basis
    return kept, np.linalg.solve(basis.T @ columns[:, kept], basis.T @ columns[:, ~kept])
