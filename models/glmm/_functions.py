"""Every function that a formula may call. Nothing else is ever looked up by name."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import relaplace as rl

from . import _bases
from ._factors import Factor, combined, factor, is_factor, label, numbers


def _numeric(function: Callable[..., Any], count: int = 1) -> Callable[..., Any]:
    if count == 1:
        return lambda x: function(numbers(x))
    return lambda x, y: function(numbers(x), numbers(y))


def _truth(holds: Any, *operands: Any) -> Any:
    """It is missing wherever an operand is."""
    missing = functools.reduce(operator.or_, (np.asarray(pd.isna(x)) for x in operands))
    if np.ndim(holds) != 1:
        raise rl.ModelError("a condition must be on one column")
    return pd.Series(holds, dtype="boolean").mask(np.broadcast_to(missing, len(holds)))


def _among(x: Any, levels: Any) -> Any:
    wanted = [label(each) for each in (levels if isinstance(levels, tuple) else [levels])]
    return _truth(factor(x).codes_among(wanted) >= 0, x)


def _compared(relation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def compare(x: Any, y: Any) -> Any:
        if isinstance(y, str) and isinstance(x, pd.Series) and x.dtype.kind == "M":
            return _truth(relation(x, pd.Timestamp(y, tz=x.dt.tz)), x)
        is_label = isinstance(y, str) or (is_factor(x) and x.dtype.kind != "b" and np.ndim(y) == 0)
        if is_label and relation in (operator.eq, operator.ne):
            return _among(x, y) ^ (relation is operator.ne)
        if (ranks := _ranks(x, y)) is not None:
            return _truth(relation(*ranks), x, y)
        are_labels = all(is_factor(each) and each.dtype.kind != "b" for each in (x, y))
        if are_labels and relation in (operator.eq, operator.ne):
            own = factor(x)
            return _truth(relation(own.codes, factor(y).codes_among(own.levels)), x, y)
        return _truth(relation(numbers(x), numbers(y)), x, y)

    return compare


def _ranks(x: Any, y: Any) -> tuple[Any, Any] | None:
    """The places of an ordered factor's values among its levels, and that of one level."""
    if not getattr(getattr(x, "dtype", None), "ordered", False) or np.ndim(y):
        return None
    levels = [str(label(each)) for each in x.cat.categories]
    if str(label(y)) not in levels:
        raise rl.DataError(f"there is no level {label(y)!r}")
    return x.cat.codes.to_numpy(), levels.index(str(label(y)))


def _logical(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *sides: _truth(function(*(numbers(x) != 0 for x in sides)), *sides)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    holds = numbers(test)
    if isinstance(yes, str) or isinstance(no, str):
        chosen = np.where(holds != 0, np.asarray(yes, object), np.asarray(no, object))
        return pd.Series(chosen).mask(np.isnan(holds))
    return np.where(np.isnan(holds), np.nan, np.where(holds != 0, numbers(yes), numbers(no)))


def _factor(x: Any, levels: Any = None) -> Any:
    found = factor(x)
    if levels is None:
        return found.series()
    wanted = list(dict.fromkeys(map(label, levels if isinstance(levels, tuple) else [levels])))
    if unlisted := [x for x in found.levels if str(x) not in map(str, wanted)]:
        raise rl.DataError(f"the level {unlisted[0]!r} is not among those that are listed")
    return Factor(found.codes_among(wanted), wanted).series()


def _whole_numbers(first: Any, last: Any) -> tuple[float, ...]:
    if not (isinstance(first, float) and isinstance(last, float) and 0 <= last - first < 1e6):
        raise rl.ModelError("a range runs up from one number to another, like 2003:2005")
    return tuple(np.arange(first, last + 1e-9).tolist())


def _log(x: Any, base: Any = math.e) -> Any:
    return np.log(numbers(x)) / np.log(numbers(base))


_ELEMENTWISE = {
    **{x: getattr(np, x) for x in ("abs", "sqrt", "exp", "expm1", "log2", "log10", "log1p")},
    **{x: getattr(np, x) for x in ("floor", "sign", "sin", "cos", "tan", "tanh")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "ceiling": np.ceil},
    **{"qlogis": special.logit, "plogis": special.expit, "as.numeric": np.asarray},
}
_OF_TWO = {
    **{"*": np.multiply, "/": np.divide, "^": np.power, "%%": np.mod, "%/%": np.floor_divide},
    **{"pmin": np.minimum, "pmax": np.maximum},
}
_RELATIONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}

PLAIN: dict[str, Callable[..., Any]] = {
    **{name: _numeric(function) for name, function in _ELEMENTWISE.items()},
    **{name: _numeric(function, 2) for name, function in _OF_TWO.items()},
    **{name: _compared(getattr(operator, word)) for name, word in _RELATIONS.items()},
    **dict.fromkeys(["(", "I"], lambda x: x),
    **dict.fromkeys(["factor", "as.factor", "C"], _factor),
    "+": lambda *terms: sum(map(numbers, terms)),
    "-": lambda x, y=None: -numbers(x) if y is None else numbers(x) - numbers(y),
    "&": _logical(np.logical_and),
    "|": _logical(np.logical_or),
    "!": _logical(np.logical_not),
    "%in%": _among,
    ":": _whole_numbers,
    "c": lambda *values: tuple(y for x in values for y in (x if isinstance(x, tuple) else [x])),
    "ifelse": _ifelse,
    "interaction": lambda x, *others: combined(list(map(factor, (x, *others)))).series(),
    "log": _log,
    "offset": _numeric(np.asarray),
    "round": lambda x, digits=0.0: np.round(numbers(x), int(digits)),
}

LEARNED: dict[str, Callable[..., _bases.Transform]] = {
    **{x: getattr(_bases, x) for x in ("bs", "ns", "poly", "relevel", "scale")},
    **{x: _bases.summary(getattr(np, x)) for x in ("mean", "median")},
    **{x: _bases.extreme(getattr(np, x)) for x in ("min", "max")},
    "sd": _bases.summary(functools.partial(np.std, ddof=1)),
}
