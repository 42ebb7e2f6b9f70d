"""Quantile residuals: one step ahead (Thygesen et al. 2017), or given one draw of the states."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.observed import require_observed
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.inference.arguments import at_estimates, generator
from relaplace.inference.residuals.direct import normal_shares, quantile_residuals, shares_of
from relaplace.inference.residuals.gaussian_filter import innovations
from relaplace.inference.residuals.one_draw import draw_states, state_shares
from relaplace.inference.residuals.sequence import Sequence
from relaplace.inference.residuals.stepwise import steps
from relaplace.inference.residuals.stepwise.predictive_cdf import UNKNOWN
from relaplace.inference.residuals.stepwise.switched import record_switched
from relaplace.inference.residuals.stepwise.windows import Windows
from relaplace.inference.simulation.data_dependence import circular_term, require_no_data_dependence
from relaplace.inference.simulation.weights import is_unweighted, require_unweighted
from relaplace.support.cores import single_threaded_blas
from relaplace.support.errors import ModelError, warn
from relaplace.support.problems import listed
from relaplace.support.types import Floats
from relaplace.support.workers import Workers

METHODS = ("generic", "gaussian", "one_draw")
# Each task begins from the fit's mode, so that none depends on another. That takes a search of the
# whole model, so the tasks of a long series grow as the root of its length.
_TASKS, _SHORTEST = 8, 25


def residuals(
    fit: Fit,
    name: Any,
    seed: Any = None,
    *,
    order: Any = "C",
    method: str = "generic",
    given: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Any:
    """Residuals that are independent and standard normal if the model is right.

    Each is the normal quantile of an observation, given those before it and all under other names.
    A count's is drawn between its two cdf values. It is NaN for a missing observation, for the last
    of a composition, and for the first of a state that has no prior.

    Args:
        name: As given to `rl.observe`. For a list of names, the result is a dict of arrays.
        order: "C" takes the names in turn, row by row, and "F" column by column. Or the time of
            each observation: an array, or a list or dict with one for each name.
        method: "generic" integrates each predictive density. "gaussian" fits a normal to that of a
            continuous observation, and is many times quicker. "one_draw" takes all observations
            given one draw of the states, and is quicker than a fit. It takes a random effect's
            name too.
        given: A mask of observations that are only to be conditioned on, in a form of `order`.
    """
    is_list = isinstance(name, Iterable) and not isinstance(name, str)
    rng, names = generator(seed), list(name) if is_list else [name]
    shares = predictive_shares(fit, names, order, method, given, rng, executor, progress)
    found = {each: quantile_residuals(shares[each], rng) for each in shares}
    return found if is_list else found[names[0]]


@np.errstate(all="ignore")
def predictive_shares(
    fit: Fit,
    names: list[Any],
    order: Any = "C",
    method: str = "generic",
    given: Any = None,
    rng: Any = None,
    executor: Any = None,
    progress: bool | None = None,
) -> dict[str, Floats]:
    """The chances of a value below, at and above each observation, along a last axis."""
    model, flat = at_estimates(fit, "residuals")
    states = _check(model, names, method)
    model.require_unchanged(flat)
    with single_threaded_blas(not model.joint.has_large_blocks):
        is_direct = method == "one_draw" or not model.joint.program.n_random
        if is_direct and model.joint.program.n_random:
            flat = np.append(
                flat[: model.parameters.n_fixed], draw_states(details_of(fit).marginal(), rng)
            )
        observed = model.definition.plain(flat)[1].observed
        sequence = Sequence({x: observed[x] for x in names if x not in states}, order, given)
        sequence.has_densities = is_unweighted(model, flat, ["", *sequence.shapes])
        _require_densities(model, flat, sequence, is_direct)
        if is_direct:
            shares = _direct(sequence)
        elif (scores := innovations(model, flat, sequence)) is not None:
            shares = normal_shares(scores)
        else:
            shares = _by_steps(fit, sequence, method == "gaussian", executor, progress)
        found = sequence.by_name(shares) | {x: state_shares(model, flat, x) for x in states}
    return {name: found[name] for name in names}


def _check(model: Compiled, names: list[Any], method: Any) -> list[str]:
    """Gives those of the names that are random effects."""
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(f"method must be one of {', '.join(METHODS)}, and not {method!r}.")
    states = [x for x in names if x in model.parameters.random and x not in model.observed]
    if states and method != "one_draw":
        what = f"{states[0]} is a random effect, and is not observed."
        raise ModelError(f'{what}\nFor its residuals, pass method="one_draw".')
    for name in (x for x in names or [None] if x not in states):
        require_observed(name, model.observed, "Residuals need")
    if len(set(names)) < len(names):
        raise ModelError(f"the names for residuals repeat: {', '.join(names)}.\nGive each once.")
    return states


def _require_densities(model: Compiled, flat: Floats, sequence: Sequence, is_direct: bool) -> None:
    for name in () if sequence.has_densities else sequence.shapes:
        refusal = f"there are no residuals for {name}"
        require_unweighted(model, flat, name, refusal, or_absent=is_direct)
    if not is_direct:
        refusal = f"there are no residuals for {listed(sequence.shapes)}"
        require_no_data_dependence(model, flat, refusal, sequence.shapes)
    # Given the states, a regression on earlier observations is already a prediction from them.
    for name in sequence.shapes if is_direct else ():
        if site := circular_term(model, flat, name):
            warn(
                f"The distribution of each value of {name} is built from that observed value, or "
                "from others that are built from it, so it is no prediction, and the residuals "
                f"need not be standard normal.\n  {site}"
            )


def _direct(sequence: Sequence) -> Floats:
    parts = (shares_of(x.values, x.distribution).reshape(-1, 3) for x in sequence.parts.values())
    shares = np.concatenate([np.empty((0, 3)), *parts])[sequence.present]
    _warn_of_failures(sequence, np.isnan(shares).any(axis=-1).sum())
    return shares


def _by_steps(
    fit: Fit, sequence: Sequence, is_gaussian: bool, executor: Any, progress: bool | None
) -> Floats:
    (model, flat), size = at_estimates(fit, "residuals"), len(sequence.values)
    whole = record_switched(model, flat, sequence, details_of(fit).marginal())
    length = min(max(size / _TASKS, _SHORTEST), 4 * math.sqrt(size + 2000))
    count = math.ceil((size - sequence.n_given) / length)
    cuts = np.linspace(sequence.n_given, size, count + 1).astype(int).tolist()
    work, threads = ("Predicting", count, "batches"), model.joint.suits_two_threads
    with Workers(
        (Windows(whole), is_gaussian), executor, progress, work, threads=threads
    ) as workers:
        outcomes = workers.map(steps.predict, list(map(range, cuts, cuts[1:])))
    found = [x for outcome in outcomes for x in outcome.result()]
    shares = np.full((size, 3), np.nan)
    shares[sequence.order[sequence.n_given :]] = np.reshape(
        [x.shares or UNKNOWN for x in found], (-1, 3)
    )
    _warn_of_failures(
        sequence, sum(x.shares is not None and math.isnan(x.shares.at) for x in found)
    )
    if rough := sum(x.is_rough for x in found):
        warn(
            f"The predictive distribution of {rough} of the values of {listed(sequence.shapes)} "
            "could not be followed into its tails, so a normal was fitted to it instead."
        )
    return shares


def _warn_of_failures(sequence: Sequence, failed: int) -> None:
    if failed:
        warn(
            f"The predictive distribution of {failed} of the values of {listed(sequence.shapes)} "
            "could not be worked out, so their residuals are NaN."
        )
