"""Integer codes for a column of groups."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from relaplace.definition.labels import texts_of
from relaplace.support.errors import ModelError
from relaplace.support.problems import listed
from relaplace.support.types import Indices

if TYPE_CHECKING:
    import pandas as pd


class Groups(NamedTuple):
    codes: Indices
    labels: "pd.Index[Any]"


def groups(values: Any, labels: Any = None) -> Groups:
    """Codes that count from zero, and the label of each code.

    The labels are sorted, or are in the order of a categorical's levels. Each occurs in the values.

    Args:
        values: A column of any type. The rows of a DataFrame are taken whole, as in "north:2019".
        labels: Those of an earlier call, to code new rows in the same way.
    """
    import pandas as pd

    table = values if isinstance(values, pd.DataFrame) else _column(values).to_frame()
    if len(rows := np.flatnonzero(table.isna().any(axis=1))):
        raise ModelError(
            f"the group is missing in {len(rows):,} of {len(table):,} rows: "
            f"{listed(map(str, rows[:12]), len(rows))}, counted from zero.\n"
            "Drop those rows, or give them a group of their own."
        )
    coded = [_coded(column) for _, column in table.items()]
    if len(coded) == 1:
        codes, own = coded[0]
    else:
        seen, codes = np.unique(np.transpose([x for x, _ in coded]), axis=0, return_inverse=True)
        parts = [texts_of(levels[at]) for (_, levels), at in zip(coded, seen.T, strict=True)]
        own = pd.Index([":".join(map(str, each)) for each in zip(*parts, strict=True)])
    names = pd.Index(list(map(str, texts_of(own))))
    if names.has_duplicates:
        what = f"two different groups are both written {names[names.duplicated()][0]!r}."
        raise ModelError(f"{what}\nGive the column one type, as with .astype(str).")
    if labels is None:
        return Groups(codes.ravel(), own)
    labels = pd.Index(labels)
    known = {str(x): k for k, x in enumerate(texts_of(labels))}
    if unknown := [repr(name) for name in names if name not in known]:
        what = f"the labels that are given lack the groups {listed(unknown)}."
        raise ModelError(f"{what}\nLeave those rows out, or code the old and the new together.")
    return Groups(np.array([known[name] for name in names], np.int64)[codes.ravel()], labels)


def _column(values: Any) -> Any:
    import pandas as pd

    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, object))
    if len(shape := getattr(values, "shape", None) or np.shape(np.array(values, object))) != 1:
        what = f"rl.groups takes one column, and not values of shape {shape}."
        raise ModelError(f"{what}\nFor the combinations of several, give a DataFrame of them.")
    return pd.Series(values)


def _coded(column: Any) -> tuple[Indices, Any]:
    import pandas as pd

    codes, levels = pd.factorize(column)
    try:
        order = levels.argsort()
    except TypeError:
        order = levels.astype(str).argsort()
    levels = pd.Index(levels[order].tolist(), name=column.name or None, tupleize_cols=False)
    if levels.dtype.kind == "f" and (abs(levels) < 1e15).all() and (levels % 1 == 0).all():
        levels = levels.astype(np.int64)  # as years are, once their column has had a gap
    return np.argsort(order)[codes], levels
