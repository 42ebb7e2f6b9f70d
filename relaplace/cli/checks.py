"""Residuals and a retrospective, as the tables and plots of a run."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import relaplace as rl
from relaplace.cli.pictures import titled
from relaplace.cli.sources import Source
from relaplace.definition.compiled import Compiled
from relaplace.definition.labels import as_times, calendar_axis, row_names
from relaplace.definition.statements import joined
from relaplace.fit.details import details_of
from relaplace.inference.refits.retrospective import Retrospective, from_fit
from relaplace.model import compiled_of
from relaplace.support.errors import warn

Outputs = Iterator[tuple[str, Any]]  # tables, and functions that draw

TEST = "Kolmogorov–Smirnov p"
_WORK = 1e8  # terms of the tape times observations, which take about 20 s one step at a time
_MOST = 12  # names or rows that are drawn


def residuals(fit: rl.Fit, method: str, seed: int) -> Outputs:
    """Whatever stands in the way of some is a warning, and the rest are still given."""
    import pandas as pd

    model, solution = details_of(fit).opened()
    method = _affordable(model) if method == "auto" else method
    found = dict(_by_name(fit, model, method, seed))
    observed, tables = model.statements_at(solution.values[: model.parameters.size]).observed, []
    for name, values in found.items():
        data = {
            "observed": np.ravel(joined([x.values for x in observed[name]])),
            "residual": np.ravel(values),
        }
        tables.append(pd.DataFrame(data, row_names(name, model.observed[name])))
    if tables:
        yield "residuals", pd.concat(tables).assign(method=method)
        rows = {name: _checked(np.ravel(values)) for name, values in found.items()}
        table = pd.DataFrame(rows.values(), pd.Index(rows, name="Residuals of"))
        yield "residual_checks", table.assign(method=method)
    for name in [x for x in found if np.isfinite(found[x]).sum() > 1][:_MOST]:
        labels = [None if isinstance(x, range) else x for x in model.observed[name]]
        draw = functools.partial(rl.plot.residuals, found[name], labels=labels)
        yield f"residuals_{name}", draw
        if 1 < found[name].size / max(found[name].shape) <= 40:
            yield f"bubbles_{name}", functools.partial(draw, "bubbles")


def _checked(values: Any) -> dict[str, Any]:
    """Kolmogorov and Smirnov's test is against the standard normal, so it sees a wrong spread."""
    from scipy import stats

    if len(values := values[np.isfinite(values)]) < 2:
        return {"count": len(values)}
    found = {"count": len(values), "mean": values.mean(), "sd": values.std(ddof=1)}
    found["share beyond ±1.96"] = np.mean(abs(values) > 1.96)
    return found | {TEST: stats.kstest(values, "norm").pvalue}


def _affordable(model: Compiled) -> str:
    joint = model.joint
    work = model.subject.observations * joint.cost
    if joint.program.has_constant_hessian or work < _WORK:
        return "generic"
    warn(
        "The residuals are given one draw of the states, since one step at a time would be slow. "
        "Choose another method with --residuals."
    )
    return "one_draw"


def _by_name(fit: rl.Fit, model: Compiled, method: str, seed: int) -> Outputs:
    """Series that are labelled with years are predicted a year at a time."""
    times, rng = {}, np.random.default_rng(seed)
    for name, axes in model.observed.items():
        if (axis := calendar_axis(axes)) is not None:
            others = [k for k in range(len(axes)) if k != axis]
            times[name] = np.expand_dims(as_times(axes[axis])[0], others)
    if len(times) == len(model.observed) > 1:
        with contextlib.suppress(rl.ModelError):
            yield from rl.residuals(fit, list(times), rng, order=times, method=method).items()
            return
    for name in model.observed:
        try:
            yield name, rl.residuals(fit, name, rng, order=times.get(name, "C"), method=method)
        except rl.ModelError as error:
            warn(str(error))


def years_of(table: Any, peels: int) -> Any:
    """The year of each row, checked before anything is fitted."""
    import pandas as pd

    columns = [
        x for x in getattr(table, "columns", ()) if re.sub(r"\W", "", str(x)).lower() == "year"
    ]
    if len(columns) != 1:
        raise rl.ModelError("--retro drops the last years of the table, which needs a column year.")
    years = pd.to_numeric(table[columns[0]], errors="coerce").to_numpy(float)
    if np.isnan(years).any():
        row = np.argmax(np.isnan(years)) + 1
        raise rl.DataError(f"--retro needs a number for each year, and data row {row} has none.")
    if peels >= (count := len(np.unique(years))):
        raise rl.ModelError(f"--retro {peels} would leave nothing of the table's {count} years.")
    return years


def retrospective(
    fit: rl.Fit, source: Source, table: Any, options: dict[str, Any], peels: int
) -> Outputs:
    import pandas as pd

    build = functools.partial(_peeled, source.builder(options), table, years_of(table, peels))
    spare = _years_without_data(fit, build)
    found = from_fit(fit, lambda k: build(spare + k), peels, source.get("RETROSPECTIVE"))
    rows: dict[str, float] = {}
    for name, (axis, _) in found.ends.items():
        others = tuple(x for k, x in enumerate(details_of(fit).axes[name]) if k != axis)
        rho = np.broadcast_to(found.rho[name], tuple(map(len, others)))
        rows |= dict(zip(row_names(name, others), rho.flat, strict=True))
        if axis is not None:
            ats = list(itertools.product(*others))[:_MOST]
            title = (source.get("TITLES") or {}).get(name)
            yield f"retrospective_{name}", functools.partial(_panels, found, name, ats, title)
    yield "mohn_rho", pd.DataFrame({"Mohn's rho": rows})
    yield "peels", found.table


def _years_without_data(fit: rl.Fit, build: Callable[[int], rl.Model]) -> int:
    """Those at the end of the table, such as a forecast's. They are no peels."""
    data, count = compiled_of(fit.model).subject.data, 0
    with contextlib.suppress(Exception):  # The peel that cannot be built says why.
        while data and compiled_of(build(count + 1)).subject.data == data:
            count += 1
    return count


def _peeled(build: Callable[[Any], rl.Model], table: Any, years: Any, k: int) -> rl.Model:
    return build(table[years <= np.unique(years)[-1 - k]].reset_index(drop=True))


def _panels(found: Retrospective, name: str, rows: list[Any], title: str | None) -> Any:
    from matplotlib import pyplot

    size = 6.8, 1.6 + 2.4 * len(rows)
    axes = np.ravel(pyplot.subplots(len(rows), figsize=size, layout="constrained")[1])
    return [
        titled(title, rl.plot.retrospective, found, name, at=x or None, ax=ax)
        for x, ax in zip(rows, axes, strict=True)
    ]
