"""The values of a formula's variables, in the rows of a table."""

import difflib
import inspect
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import relaplace as rl

from ._bases import Transform
from ._factors import factor, is_factor, numbers
from ._functions import LEARNED, PLAIN
from ._syntax import Call, Name, Node, Value
from ._terms import names_in


def listed(items: Iterable[Any], most: int = 8) -> str:
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" * (len(texts) > most))


def columns_of(table: Any, variables: Iterable[Node]) -> pd.DataFrame:
    """A copy of those that the variables read, under the names that the formula gives them."""
    if not isinstance(table, pd.DataFrame):
        raise rl.DataError(f"the data must be a pandas DataFrame, not a {type(table).__name__}.")
    found, quoted = {}, []
    for name in dict.fromkeys(x for node in variables for x in names_in(node)):
        if name == "pi" and name not in table:
            continue
        column = table[_header(table, name)]
        if isinstance(column, pd.DataFrame):
            raise rl.DataError(f"the table has more than one column named {name}.")
        found[name] = column.reset_index(drop=True).infer_objects()
        is_quoted = column.name in table.attrs.get("quoted", ()) and column.dtype.kind in "if"
        if is_quoted and not (column % 1).any():
            quoted.append(name)
    chosen = pd.DataFrame(found, pd.RangeIndex(len(table)), copy=True)
    chosen.attrs["quoted"] = quoted
    return chosen


def _header(table: pd.DataFrame, name: str) -> Any:
    headers = {str(x): x for x in table.columns}
    if name in table or name in headers:
        return headers.get(name, name)
    close = difflib.get_close_matches(name.lower(), [x.lower() for x in headers], 1)
    hint = "".join(f" Did you mean {_spelled(x)}?" for x in headers if [x.lower()] == close)
    raise rl.DataError(
        f"the table has no column named {name}.{hint} Its columns are: {listed(headers, 40)}."
    )


def _spelled(header: str) -> str:
    return header if re.fullmatch(r"[^\W\d][\w.]*", header) else f"`{header}`"


class Frame:
    """Each variable is worked out on the whole table, as in R, and then loses its dropped rows.

    `learned` holds the bases of splines and the like. The fitted table fills it, for new ones.
    """

    def __init__(
        self, table: pd.DataFrame, variables: list[Node], learned: dict[Node, Transform]
    ) -> None:
        self.table, self._learned = table, learned
        self.missing, self.notes = table.isna(), list[str]()  # of which the user is warned
        self.rows: NDArray[np.int64] = np.flatnonzero(~self.missing.any(axis=1).to_numpy())
        with np.errstate(all="ignore"):
            self._values = {x: self._variable(x) for x in variables} if len(self.rows) else {}

    def __getitem__(self, variable: Node) -> Any:
        """A Series, or a DataFrame for a basis."""
        return self._values[variable]

    def _variable(self, node: Node) -> Any:
        values = self._evaluated(node)
        if not isinstance(values, pd.Series | pd.DataFrame):
            raise rl.ModelError(f"{node} must have a value for each row, so it needs a column.")
        if len(self.rows) < len(values):
            values = values.iloc[self.rows].reset_index(drop=True)
        if not is_factor(values) and not (finite := np.isfinite(numbers(values))).all():
            faulty = np.flatnonzero(~finite.reshape(len(values), -1).all(axis=1))
            row = self.rows[faulty[0]]
            given = [f"{x} is {self.table[x][row]}" for x in names_in(node) if x in self.table]
            raise rl.DataError(
                f"{node} is not finite in {len(faulty):,} of the rows. The first is data row "
                f"{row + 1}, where {' and '.join(dict.fromkeys(given))}."
            )
        return values

    def _evaluated(self, node: Node) -> Any:
        if isinstance(node, Value):
            return node.value
        if isinstance(node, Name):
            return self.table.get(node.text, np.pi)
        if node.function not in PLAIN and node.function not in LEARNED:
            raise rl.ModelError(_unknown(node))
        arguments = list(map(self._evaluated, node.arguments))
        keywords = {x.lower().replace(".", "_"): self._evaluated(y) for x, y in node.keywords}
        function = PLAIN.get(node.function) or LEARNED[node.function]
        try:
            given = inspect.signature(function).bind(*arguments, **keywords)
            if node.function in PLAIN:
                found = function(*arguments, **keywords)
            else:
                if node not in self._learned:
                    self._learned[node] = function(*arguments, **keywords)
                found = self._learned[node](given.arguments["x"])
        except (ValueError, TypeError, AttributeError, OverflowError) as error:
            kind = rl.DataError if isinstance(error, rl.DataError) else rl.ModelError
            raise kind(f"{node} cannot be worked out: {error}.") from None
        if not isinstance(found, np.ndarray | np.generic):
            return found
        # Arithmetic keeps the kind of its widest argument: a basis, a column, or constants.
        values = np.asarray(found)
        if any(isinstance(x, pd.Series | pd.DataFrame) for x in (*arguments, *keywords.values())):
            return pd.Series(values) if values.ndim == 1 else pd.DataFrame(values)
        return tuple(values.tolist()) if values.ndim else float(values)

    def as_predictor(self, variable: Node) -> Any:
        """Whole numbers that the file marks as text are a factor, as they were in R."""
        values = self[variable]
        if isinstance(variable, Name) and variable.text in self.table.attrs["quoted"]:
            return factor(values).series()
        return values


def _unknown(call: Call) -> str:
    if call.function in ("s", "te", "cr"):
        return f"{call} is a penalised spline, which this model lacks. Write ns(x, df=4)."
    if call.function == "cbind":
        return f"{call} can only be the response of the binomial or betabinomial family."
    known = sorted(x for x in (*PLAIN, *LEARNED) if x[0].isalpha())
    return (
        f"a formula cannot call {call.function}, as in {call}. Add the result to the table as a "
        f"column. A formula may call: {', '.join(known)}."
    )
