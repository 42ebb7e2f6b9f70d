"""What a run has found, and how it is printed."""

import textwrap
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
    own: Outputs = field(default_factory=list)  # its advice
    peels: Outputs = field(default_factory=list)
    residuals: Outputs = field(default_factory=list)
    plots: Outputs = field(default_factory=list)

    def as_text(self) -> str:
        """The verdict, the model's own tables, and then every parameter."""
        parts = [textwrap.fill(note, 100, break_on_hyphens=False) for note in self.notes]
        parts += [display.verdict(headline_of(self.result), self.result.problems)]
        parts += self._printed(self.own)
        if not self.is_whole:
            parts.append(display.tables(sections_of(self.result)))
        return "\n\n".join(filter(None, parts + self._printed(self.peels)))

    def _printed(self, outputs: Outputs) -> list[str]:
        return [
            rl.format_table(table)
            if len(table) <= _PRINTED_ROWS or self.is_whole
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
