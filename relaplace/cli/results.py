"""What a run has found, and how it is printed."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import relaplace as rl
from relaplace.fit import display
from relaplace.fit.details import headline_of, sections_of

Outputs = list[tuple[str, Any]]  # tables by name; and pictures, as functions and then as PNG

_PRINTED_ROWS = 25  # a longer table is left out of print, unless it is all that the model shows


@dataclass
class Results:
    fit: rl.Fit
    result: rl.Fit | rl.Posterior
    notes: list[str]
    is_whole: bool  # whether the model's own tables and plots stand in for the general ones
    titles: Mapping[str, str]  # the model's words for its series
    own: Outputs = field(default_factory=list)  # its advice
    peels: Outputs = field(default_factory=list)
    residuals: Outputs = field(default_factory=list)
    plots: Outputs = field(default_factory=list)

    def as_text(self) -> str:
        """The verdict, the model's own tables, and then every parameter."""
        parts = [textwrap.fill(note, 100, break_on_hyphens=False) for note in self.notes]
        parts += [display.verdict(headline_of(self.result), self.result.problems)]
        parts += _printed(self.own, math.inf if self.is_whole else _PRINTED_ROWS)
        if not self.is_whole:
            parts.append(display.tables(sections_of(self.result)))
        return "\n\n".join(filter(None, parts + _printed(self.peels, _PRINTED_ROWS)))


def _printed(outputs: Outputs, longest: float) -> list[str]:
    return [
        rl.format_table(table)
        if len(table) <= longest
        else f"The {name} have {len(table)} rows; --out writes them to {name}.csv."
        for name, table in tables_in(outputs)
    ]


def tables_in(outputs: Outputs) -> Outputs:
    return [(name, x) for name, x in outputs if not (callable(x) or isinstance(x, bytes))]


def summary_of(result: Any, which: Any, for_programs: bool = False) -> Any:
    """A fit's intervals are on their own scales. Programs get those beside the symmetric ones."""
    if isinstance(result, rl.Posterior):
        return result.summary(which)
    scaled = result.summary(which, scale="auto")
    if not for_programs:
        return scaled
    lower, upper = scaled[["lower", "upper"]].to_numpy().T
    return result.summary(which).assign(scaled_lower=lower, scaled_upper=upper)
