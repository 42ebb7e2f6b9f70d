"""Say what is wrong with an index into a traced array. It is usually a column of group codes."""

import sys
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any

import numpy as np

from relaplace.support.errors import ModelError, warn
from relaplace.tape.tracing.data import as_floats
from relaplace.tape.tracing.sites import Site, current_site, mistake, package_of
from relaplace.tape.tracing.trace import Trace

_FACTORIZE = (
    "Make codes that count from 0, with `codes, labels = rl.groups(column)`, or pd.factorize."
)
_DROP = "Drop the rows whose group is missing, or give them a group of their own."
_FROM_ONE = "It seems to count from 1, but Python counts from 0. Subtract 1 from it."


class IndexingError(ModelError, IndexError):
    """`except IndexError` still catches it."""


def explain(error: Exception, shape: tuple[int, ...], index: Any) -> IndexingError:
    """The cause of the `error` that NumPy raised for this index into an array of this shape."""
    causes = (_wrong_type(part) or _out_of_range(part, n) for part, n in _by_axis(shape, index))
    general = f"the index does not fit an array of shape {shape}: {error}", "Check its shape."
    return IndexingError(str(mistake(*next(filter(None, causes), general))))


def check_groups(tape: Trace, groups: Any, count: int) -> None:
    """Codes that say which total each value joins, where `count` totals are expected."""
    cause = _wrong_type(groups)
    codes = np.asarray(groups)
    if not cause and codes.size and codes.min() < 0:
        cause = f"the groups hold {codes.min()}, and pandas gives -1 for a missing group.", _DROP
    if cause:
        raise IndexingError(str(mistake(*cause)))
    if codes.size and codes.min() > 0 and codes.max() == count:
        _warn(tape, f"the index of {count} groups holds {count}, and no 0.", _FROM_ONE)


def notice_missing(tape: Trace, shape: tuple[int, ...], index: Any) -> None:
    """Warn of a −1 among codes that also name the last element in the ordinary way.

    A lag, or a spare last element that is kept for the missing, has no such second name.
    """
    for part, length in _by_axis(shape, index):
        codes = np.asarray(part)
        if codes.dtype.kind != "i" or codes.size < 2 or codes.min() != -1:
            continue
        is_cycle = codes.shape[-1] > 1 and not ((np.diff(codes.astype(int)) - 1) % length).any()
        if codes.max() == length - 1 and not is_cycle:
            what = (
                f"the index is -1 in {np.count_nonzero(codes == -1):,} of {codes.size:,} places. "
                "That is pandas' code for a missing group, but as an index it joins the last "
                f"group, number {length - 1}."
            )
            _warn(tape, what, f"{_DROP} If the last is meant, write `index % {length}`.")


def notice_masked(index: Any) -> None:
    """NumPy uses what lies under a mask. That does no harm in a condition that is false there."""
    if getattr(index, "dtype", None) != np.dtype(bool) or np.asarray(index)[index.mask].any():
        warn(
            "an index or a condition has masked elements, and the values under the mask are used, "
            f"as in NumPy.\n  {current_site()}\nDrop those rows, or say what stands for them, as "
            "with np.ma.filled(condition, False).",
            RuntimeWarning,
        )


def _by_axis(shape: tuple[int, ...], index: Any) -> Iterator[tuple[Any, int]]:
    """Each part of an index that names elements, and the length of its axis."""
    parts = [part for part in (index if isinstance(index, tuple) else [index]) if part is not None]
    spans = [_span(part) for part in parts]
    axis = 0
    for part, span in zip(parts, spans, strict=True):
        if part is ...:
            axis += max(len(shape) - sum(spans), 0)
        elif not isinstance(part, slice) and axis < len(shape):
            yield part, shape[axis]
        axis += span


def _span(part: Any) -> int:
    """The number of axes that a part of an index takes."""
    if part is ... or isinstance(part, slice | int):
        return int(part is not ...)
    values = np.asarray(part)
    return values.ndim if values.dtype == bool else 1


def _wrong_type(part: Any) -> tuple[str, str] | None:
    values = np.asarray(part)
    if values.dtype.kind in "biu" or not values.size:
        return None
    if _is_categorical(part):
        return _categorical()
    if text := [each for each in values.ravel().tolist() if isinstance(each, str | bytes)]:
        return f"the index holds text, such as {text[0]!r}, and not integers.", _FACTORIZE
    try:
        numbers = as_floats(values)
    except ModelError:
        return f"the index holds labels of type {values.dtype}, and not integers.", _FACTORIZE
    if missing := np.count_nonzero(np.isnan(numbers)):
        what = f"the index is missing (NaN) in {missing:,} of {numbers.size:,} places."
        return what, f"{_DROP} Then convert it with .astype(int)."
    if (broken := numbers[(numbers != np.rint(numbers)) | np.isinf(numbers)]).size:
        what = f"the index holds floats that are not whole numbers, such as {float(broken[0])}."
        return what, f"If they are labels: {_FACTORIZE} To divide an index, use // and not /."
    if values.dtype != object:
        return "the index holds floats, and not integers.", "Convert it with .astype(int)."
    kind = "bool" if isinstance(values.flat[0], bool | np.bool_) else "int"
    return "the index is of type object, and not integers.", f"Convert it with .astype({kind})."


def _is_categorical(part: Any) -> bool:
    return str(getattr(part, "dtype", None)) == "category"


def _categorical() -> tuple[str, str]:
    return (
        "the index is a pandas categorical, which gives its labels and not its codes.",
        "Use column.cat.codes, or the .codes of a pd.Categorical.",
    )


def _out_of_range(part: Any, length: int) -> tuple[str, str] | None:
    codes = np.asarray(part)
    if codes.dtype == bool or not codes.size:
        return None
    low, high = int(codes.min()), int(codes.max())
    if low >= -length and high < length:
        return None
    if _is_categorical(part):
        return _categorical()
    what = f"the index reaches {high if high >= length else low}, on an axis of length {length}."
    if high == length and low > 0 and codes.ndim:
        return what, _FROM_ONE
    remedy = f"Python counts from 0, so the last element is number {length - 1}."
    if codes.ndim:
        remedy += f" Give the array an element for each group. For labels or years: {_FACTORIZE}"
    return what, remedy


def _warn(tape: Trace, what: str, remedy: str) -> None:
    """Once for each line of a model, and never for this package's own indexing."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _is_between(frame):
        frame, level = frame.f_back, level + 1
    line = frame.f_code.co_filename, frame.f_lineno
    if tape.warns and package_of(frame) != "relaplace" and line not in tape.warned:
        tape.warned.add(line)
        site = Site(frame.f_code, frame.f_lasti)
        warnings.warn(f"{what}\n  {site}\n{remedy}", RuntimeWarning, stacklevel=level)


def _is_between(frame: FrameType) -> bool:
    """Whether the frame only carries an index from the code that gave it to this module."""
    name = str(frame.f_globals.get("__name__"))
    return name.startswith("relaplace.tape.") or package_of(frame) in ("numpy", "autograd")
