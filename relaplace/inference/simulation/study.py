"""Simulate, refit, and see how the estimates and their intervals behave."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from relaplace.definition.compiled import Compiled, compile_model
from relaplace.definition.function import outputs_at
from relaplace.definition.labels import row_names
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.intervals import normal_quantile
from relaplace.fit.named import chosen_names
from relaplace.fitting import solve
from relaplace.inference.arguments import count, seeds
from relaplace.inference.simulation.simulate import Simulator, simulator
from relaplace.inference.tabled import Tabled, failure_of
from relaplace.model import Model, compiled_of
from relaplace.support.errors import ModelError, warn
from relaplace.support.types import DataFrame, Floats
from relaplace.support.workers import Workers

OwnSimulator = Callable[[np.random.Generator], tuple[Model, Mapping[str, Any]]]


@dataclass(frozen=True, repr=False, eq=False)
class Study(Tabled):
    """The replicates that converged, and the reasons for the rest.

    Attributes:
        table: Each quantity's mean `truth`, and the `mean`, `bias`, `median`, `sd` and `rmse` of
            its estimates. `coverage` is that of the Wald `intervals` that it had. `lower` and
            `upper` are percentiles of the estimates, which make a parametric bootstrap interval.
        estimates, se, truth: A row for each replicate, and a column for each quantity.
        failures: Replicate → what went wrong.
    """

    table: DataFrame
    estimates: DataFrame
    se: DataFrame
    truth: DataFrame
    failures: dict[int, str]

    def _headline(self) -> str:
        total = len(self.estimates) + len(self.failures)
        return f"Simulation study: {len(self.estimates)} of {total} replicates converged"


class _Replicate(NamedTuple):
    rows: list[str]
    numbers: Floats  # the estimates, their standard errors and the truth
    failure: str


def simulation_study(
    source: Fit | OwnSimulator,
    replicates: int = 100,
    seed: Any = None,
    *,
    which: str | Iterable[str] | None = None,
    states: str = "redraw",
    level: float = 0.95,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Study:
    """Fit many simulated data sets. A replicate that fails is recorded, and loses no other.

    Args:
        source: A fit to simulate from, as `rl.simulate` does. Or a function of a NumPy generator
            that returns a Model of new data, and a dict of true values by name.
        which: The names to follow. By default they are the fixed effects and the reported scalars
            of a fit, or all that a function gives the truth of.
        level: That of the intervals.
    """
    import pandas as pd

    reach, streams = normal_quantile(level), seeds(seed, count("replicates", replicates))
    which = which if which is None or isinstance(which, str) else list(which)
    task: Any = _own_replicate
    shared: Any = source, which
    if isinstance(source, Fit) or not callable(source):
        own = simulator(source, "simulation_study", states)
        kinds, axes = own.model.kinds, own.model.axes
        usual = [k for k in kinds if kinds[k] == "fixed" or (kinds[k] == "report" and not axes[k])]
        n, names = own.model.parameters.n_fixed, chosen_names(which or usual, kinds)
        adrift = np.isnan(details_of(source).opened()[1].errors[:n])
        task, shared = _replicate, (own, names, np.flatnonzero(adrift))
    with Workers(shared, executor, progress, ("Refitting", replicates, "fits")) as workers:
        outcomes = workers.map(task, streams)

    causes = {k: failure_of(each) or each.result().failure for k, each in enumerate(outcomes)}
    failures = {k: cause for k, cause in causes.items() if cause}
    if all(outcome.exception() for outcome in outcomes):
        cause = outcomes[0].exception()
        raise ModelError(f"every replicate failed. The first gave {failures[0]}") from cause
    good = {k: outcomes[k].result() for k in causes if k not in failures}
    by_row = [[dict(zip(x.rows, of, strict=True)) for of in x.numbers] for x in good.values()]
    estimates, se, truth = (pd.DataFrame([x[k] for x in by_row], list(good)) for k in range(3))
    errors = estimates - truth
    table = {"truth": truth.mean(), "mean": estimates.mean(), "bias": errors.mean()}
    table["median"] = estimates.median()
    table |= {"sd": estimates.std(), "rmse": (errors**2).mean() ** 0.5}
    table["coverage"] = (errors.abs() <= reach * se).sum() / se.count()
    table["intervals"] = se.count()
    table |= {"lower": estimates.quantile(0.5 - level / 2)}
    table |= {"upper": estimates.quantile(0.5 + level / 2)}
    if failures:
        warn(
            f"{len(failures)} of {replicates} replicates failed, and are left out of the table; "
            f"see `failures`. The first: {next(iter(failures.values()))}"
        )
    return Study(pd.DataFrame(table), estimates, se, truth, failures)


def _replicate(
    shared: tuple[Simulator, list[str], Any], seed: np.random.SeedSequence
) -> _Replicate:
    """The refit starts from the truth, but for any fixed effect that had drifted off."""
    own, names, adrift = shared
    flat, observations = own(np.random.default_rng(seed))
    definition = dataclasses.replace(own.model.definition, observations=observations)
    model = compile_model(definition, own.model.axes)
    truth = model.by_name(np.append(flat, outputs_at(model.reports, flat)))
    flat[adrift] = model.parameters.start[adrift]
    return _refit(model, flat, {name: truth[name] for name in names})


def _own_replicate(shared: tuple[OwnSimulator, Any], seed: np.random.SeedSequence) -> _Replicate:
    match shared[0](np.random.default_rng(seed)):
        case (Model() as model, Mapping() as truth):
            compiled = compiled_of(model)
            names = chosen_names(shared[1] or list(truth), compiled.kinds)
            truth = {name: truth[name] for name in names}
            return _refit(compiled, compiled.parameters.start, truth)
    raise ModelError("a simulator must return a pair: a Model, and a dict of true values by name.")


def _refit(model: Compiled, start: Floats, truth: Mapping[str, Any]) -> _Replicate:
    solution = solve(model, start)
    model.require_symmetry(solution.values[: model.parameters.size])
    estimate, se = model.by_name(solution.values), model.shaped(solution.errors, np.nan)
    truth = {name: np.broadcast_to(truth[name], np.shape(estimate[name])) for name in truth}
    tables = estimate, se, truth
    numbers = [np.concatenate([[], *(np.ravel(of[x]) for x in truth)]) for of in tables]
    rows = [row for name in truth for row in row_names(name, model.axes[name])]
    failure = "" if solution.converged else " ".join(solution.problems)
    return _Replicate(rows, np.array(numbers), failure)
