"""The left side of a formula, checked against its family."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import relaplace as rl

from ._factors import Floats, factor, is_factor, numbers
from ._families import Family
from ._frame import Frame, listed
from ._syntax import Call, Node, is_call

_ROUNDING = 1e-3  # of a count of successes, from a proportion that was written to a few digits


def _is_count(y: Floats) -> Any:
    return (y >= 0) & (abs(y - np.rint(y)) <= 1e-12 * np.maximum(y, 1))


_SUPPORTS: dict[str, tuple[str, Any]] = {
    "numbers": ("numbers", np.isfinite),
    "counts": ("whole numbers from 0", _is_count),
    "successes": ("whole numbers from 0", _is_count),
    "shares": ("numbers between 0 and 1", lambda y: (y > 0) & (y < 1)),
    "positive": ("positive numbers", lambda y: y > 0),
    "nonnegative": ("numbers from 0", lambda y: y >= 0),
}


class Response(NamedTuple):
    values: Floats
    trials: Floats | float
    weights: Floats | None


def variables_of(left: Node, family: Family) -> list[Node]:
    if isinstance(left, Call) and left.function == "cbind" and family.values == "successes":
        if len(left.arguments) != 2 or left.keywords:
            raise rl.ModelError(f"{left} must have two columns: cbind(successes, failures).")
        return list(left.arguments)
    return [left]


def response(
    left: Node, weights: Node | None, frame: Frame, name: str, family: Family, has_zeros: bool
) -> Response:
    """`name` is the family's, and `has_zeros` whether there is zero inflation."""
    given = None if weights is None else _column(weights, frame)
    if given is not None:
        _require(given >= 0, weights, given, frame, "a weight cannot be negative.")
    variables = variables_of(left, family)
    if family.values == "successes" and not is_call(left, "cbind"):
        return _single(left, given, frame)
    words, holds = _SUPPORTS[family.values]
    columns = [_column(x, frame) for x in variables]
    for variable, y in zip(variables, columns, strict=True):
        valid = holds(y) & ((y != 0) | (not family.is_truncated)) | ((y == 0) & has_zeros)
        needs = f"the {name} family is for {'counts from 1' if family.is_truncated else words}."
        if (y[~valid] == 0).all():
            needs += '\nFor the zeros, add zero_inflation="~1", which makes a hurdle model.'
        _require(valid, variable, y, frame, needs)
    return Response(columns[0], sum(columns) if len(columns) == 2 else 1.0, given)


def _single(left: Node, weights: Floats | None, frame: Frame) -> Response:
    """Outcomes of 0 and 1; a factor, whose first level fails; or shares of `weights` trials."""
    if is_factor(values := frame[left]) and values.dtype.kind != "b":
        codes, levels = factor(values)
        if len(levels) != 2:
            raise rl.DataError(
                f"a binomial response must have two levels, and {left} has: {listed(levels)}.\n"
                f"Say which is a success, as in I({left} == '{levels[-1]}')."
            )
        if str(levels[1]).lower() not in ("1", "y", "yes", "t", "true", "present", "success"):
            frame.notes.append(
                f"The model is of the chance that {left} is {levels[1]!r}, and not {levels[0]!r}."
            )
        y = codes.astype(float)
    else:
        y = _column(left, frame)
    if ((y == 0) | (y == 1)).all() and (weights is None or not _is_count(weights).all()):
        return Response(y, 1.0, weights)
    trials = np.ones(len(y)) if weights is None else weights
    valid = (y >= 0) & (y <= 1) & (abs(y * trials - np.rint(y * trials)) < _ROUNDING * trials**0.5)
    needs = (
        "a binomial response is 0 or 1.\nFor counts, write cbind(successes, failures). For "
        "proportions, name the column of trials in `weights`."
    )
    _require((valid & _is_count(trials)) | (trials == 0), left, y, frame, needs)
    return Response(np.rint(y * trials), trials, None)


def _column(variable: Node, frame: Frame) -> Floats:
    if isinstance(frame[variable], pd.DataFrame):
        raise rl.ModelError(f"{variable} has several columns, where one is needed.")
    try:
        return numbers(frame[variable])
    except rl.DataError as error:
        raise rl.DataError(f"in {variable}, {error}.") from None


def _require(valid: Any, variable: Any, values: Floats, frame: Frame, needs: str) -> None:
    if len(faulty := np.flatnonzero(~valid)):
        more = f", and is amiss in {len(faulty) - 1:,} more" * (len(faulty) > 1)
        place = f"data row {frame.rows[faulty[0]] + 1}{more}"
        raise rl.DataError(f"{variable} is {values[faulty[0]]:g} in {place}: {needs}")
