"""Refit a model without its last years, and see how its last estimates were later revised."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaplace.definition.labels import row_name
from relaplace.fit import Fit, Named
from relaplace.fit.details import details_of
from relaplace.fit.named import chosen_names
from relaplace.fit.starts import matched, taken
from relaplace.inference.arguments import count
from relaplace.inference.refits.terminal_years import Ends, ends_of, series_in
from relaplace.inference.tabled import Tabled, failure_of
from relaplace.model import Model, quiet_fit
from relaplace.support.errors import ModelError, warn
from relaplace.support.problems import listed
from relaplace.support.types import DataFrame, Floats
from relaplace.support.workers import Workers

Build = Callable[[int], Model]


@dataclass(frozen=True, repr=False, eq=False)
class Retrospective(Tabled):
    """The fits of a model with fewer and fewer years.

    Attributes:
        fits: The full fit, and then one for each peel. None stands for one that raised an error.
        table: Each peel's `estimate` for its last year, the `full` fit's for that year, and their
            `relative` difference.
        rho: Name → Mohn's rho, the mean of those differences. It has the name's other axes.
        failures: Peel → what went wrong. These are left out of `table` and `rho`.
        ends: Name → which of its axes is time, and the place of each peel's last year along it.
    """

    fits: list[Fit | None]
    table: DataFrame
    rho: Named
    failures: dict[int, str]
    ends: dict[str, Ends]

    def _headline(self) -> str:
        peels = len(self.fits) - 1
        good = f"{peels - len(self.failures.keys() - {0})} of {peels}" if self.failures else peels
        values = (np.array2string(np.round(x, 3), threshold=12) for x in self.rho.values())
        each = (f"{name} {value}" for name, value in zip(self.rho, values, strict=True))
        return f"Mohn's rho over {good} peels: {listed(each)}"


def retrospective(
    build: Build,
    peels: int = 5,
    *,
    which: str | Iterable[str],
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Retrospective:
    """Fit the full model, and then each peel from that fit. One that fails loses no other.

    Args:
        build: `build(k)` returns the Model without its last k years.
        which: The names to follow. Each is compared along the axis that shrinks, by label or else
            by position. One with no such axis is compared as it is.
    """
    if not callable(build):
        what = f"rl.retrospective takes a function first, and not a {type(build).__name__}."
        raise ModelError(f"{what}\nWrite one that returns the Model without its last k years.")
    peels, full = count("peels", peels), quiet_fit(_built(build, 0))
    return from_fit(full, build, peels, which, executor, progress)


def from_fit(
    full: Fit, build: Build, peels: int, which: Any, executor: Any = None, progress: Any = None
) -> Retrospective:
    """The same, where the full model has been fitted already.

    With no names, it follows the reports that shrink, or else such states, or the fixed effects.
    """
    import pandas as pd

    details = details_of(full)
    names = chosen_names(which, details.kinds)
    bare = dataclasses.replace(details, model=None, owner=None)
    shared = build, dataclasses.replace(full, _details=bare)
    with Workers(shared, executor, progress, ("Refitting", peels, "peels")) as workers:
        outcomes = workers.map(_peel, list(range(1, peels + 1)))
    fits = [full, *(None if each.exception() else each.result() for each in outcomes)]
    failures = {k: failure_of(each) for k, each in enumerate(outcomes, 1) if each.exception()}
    failures |= {k: " ".join(x.problems) for k, x in enumerate(fits) if x and not x.converged}
    failures = dict(sorted(failures.items()))
    good = {k: x for k, x in enumerate(fits) if k and x and k not in failures and full.converged}
    if same := [str(k) for k, fit in good.items() if _is_unchanged(full, fit)]:
        warn(
            f"No observation is left out of peel {listed(same)}, which draws rho towards zero. "
            "Check that build(k) drops the last k years that have data."
        )
    names = names if which else series_in(full, good) or chosen_names("fixed", details.kinds)
    ends, rho, rows = {name: ends_of(name, full, good) for name in names}, {}, []
    for name, (axis, places) in ends.items():
        changes = []
        for k, fit in good.items():
            labels, last, later = _compared(name, axis, places.get(k, 0), full, fit)
            with np.errstate(all="ignore"):
                changes.append(np.where(last == later, 0.0, (last - later) / later))
            numbers = zip(labels, last.flat, later.flat, changes[-1].flat, strict=True)
            rows += [(label, k, *others) for label, *others in numbers]
        rho[name] = np.mean(changes, axis=0) if changes else np.nan
    table = pd.DataFrame(rows, columns=["", "peel", "estimate", "full", "relative"]).set_index("")
    if failures:
        what = {
            k: f"Peel {k} is left out" if k else "The full fit failed, so there is no rho"
            for k in failures
        }
        warn("\n".join(f"{what[k]}: {cause}" for k, cause in failures.items()))
    return Retrospective(fits, table.rename_axis(None), Named(rho), failures, ends)


def _built(build: Build, k: int) -> Model:
    if not isinstance(model := build(k), Model):
        raise ModelError(f"build({k}) must return a Model, and not a {type(model).__name__}.")
    return model


def _peel(shared: tuple[Build, Fit], k: int) -> Fit:
    """A fit that ends badly is tried from the model's own start too."""
    model, full = _built(shared[0], k), shared[1]
    fit = quiet_fit(model, full if full.converged else None)
    if fit.converged or not full.converged:
        return fit
    return again if (again := quiet_fit(model)).converged else fit


def _is_unchanged(full: Fit, peel: Fit) -> bool:
    one, other = (details_of(fit).known_subject() for fit in (full, peel))
    if one and other and one.data:
        return one.data == other.data
    return abs(full.nll - peel.nll) < 1e-6


def _compared(
    name: str, axis: int | None, last: int, full: Fit, peel: Fit
) -> tuple[list[str], Floats, Floats]:
    """The rows of the peel's last year, its estimates, and the full fit's. NaN is for no match."""
    axes, own = (details_of(fit).axes[name] for fit in (full, peel))
    places = [matched(*pair) for pair in zip(own, axes, strict=True)]  # of the full fit's elements
    wanted = [np.arange(len(labels)) for labels in axes]
    if axis is not None:
        wanted[axis], places[axis] = matched(axes[axis], own[axis])[[last]], np.array([last])
    values = taken(peel.estimate[name], places), taken(full.estimate[name], wanted)
    rows = [
        row_name(name, axes, index) for index in itertools.product(*(x.tolist() for x in wanted))
    ]
    ours, theirs = (x if axis is None else x.squeeze(axis) for x in values)
    return rows, ours, theirs
