"""One-step-ahead quantile residuals (Thygesen et al. 2017).

The model is recorded again with each observation as an input, and a switch that drops it. Up to a
constant, the marginal of the first i observations is the density of the last given those before it.
"""

import itertools
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from relaplace.definition.compiled import Compiled, joint_of
from relaplace.definition.parameters import suggestion
from relaplace.definition.statements import Statements, Term, joined
from relaplace.dist import LogNormal, Normal
from relaplace.dist.family import Univariate
from relaplace.dist.sequential import one_at_a_time
from relaplace.fit import Fit
from relaplace.inference.arguments import at_estimates, generator
from relaplace.inference.residuals import predictive_cdf
from relaplace.inference.residuals.predictive_cdf import UNKNOWN, Shares
from relaplace.inference.residuals.support import Support, atoms, supports
from relaplace.inference.simulation.data_dependence import circular_term, require_no_data_dependence
from relaplace.inference.simulation.weights import require_unweighted
from relaplace.laplace import Joint, Marginal
from relaplace.support.errors import ModelError, warn
from relaplace.support.types import Floats
from relaplace.support.workers import Workers
from relaplace.tape.tracing.traced import Traced

_RIDGE = 1e-9  # of the Hessian's diagonal: the precision that stands in for a flat prior
_TASK = 25  # observations


class _Switched(Statements):
    """`extra` is each present observation, then the switch of each, and then a ridge on u."""

    def __init__(self, name: str, values: Floats, mode: Floats) -> None:
        super().__init__()
        self._name, self._mode = name, mode
        self.extra = np.concatenate([values, np.ones(len(values)), np.zeros(len(mode))])

    def objective(self, result: Any, flat: Any) -> Any:
        m = len(self._mode)
        inputs, switches = self.extra[:-m].reshape(2, -1)
        for term in self.observed[self._name]:
            values, distribution = _elements(self._name, term)
            present, result = ~np.isnan(values), result - term.cost
            if count := np.count_nonzero(present):
                # A neighbour stands in for each missing value, and is then left out.
                places = np.maximum(np.cumsum(present) - 1, 0).reshape(values.shape)
                density = distribution.logpdf(inputs[places])[present]
                result = result - np.where(switches[:count] > 0, density, 0.0).sum()
                inputs, switches = inputs[count:], switches[count:]
        return result + 0.5 * (self.extra[-m:] * (flat[-m:] - self._mode) ** 2).sum()


def _elements(name: str, term: Term) -> tuple[Any, Univariate]:
    values = term.values
    if isinstance(values, Traced) and values.is_constant():
        values = values.current()
    if isinstance(values, Traced):
        fault = "depend on parameters, so they are not data"
    elif (found := one_at_a_time(np.asarray(values), term.distribution)) is None:
        fault = f"cannot be taken one at a time from this {term.distribution.name}"
    else:
        return found
    raise ModelError(f"there are no residuals for {name}: its values {fault}.\n  {term.site}")


def _at(distribution: Univariate, shape: tuple[int, ...], index: Any) -> Univariate:
    return distribution.map_parameters(lambda x: np.broadcast_to(x, shape)[index] if x.shape else x)


class _Series(NamedTuple):
    joint: Joint
    theta: Floats
    values: Floats
    distributions: list[Any]  # of each value; for a user's own, its support and some quantiles
    order: np.ndarray
    ridge: Floats

    def inputs(self, kept: int, firmness: float = 1.0) -> Floats:
        switches = np.zeros(len(self.values))
        switches[self.order[:kept]] = 1.0
        return np.concatenate([self.theta, self.values, switches, firmness * self.ridge])


def residuals(
    fit: Fit,
    name: str,
    seed: Any = None,
    *,
    order: str = "C",
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Floats:
    """Residuals that are independent and standard normal if the model is right.

    Each is the normal quantile of an observation, given those before it under this name and all
    under other names. A count's is drawn between its two cdf values. It is NaN for a missing
    observation, for the last of a composition, and for the first of a state that has no prior.

    Args:
        name: As given to `rl.observe`.
        order: "C" takes the observations row by row, and "F" column by column.
    """
    rng, shares = generator(seed), predictive_shares(fit, name, order, executor, progress)
    below, at, above = np.moveaxis(shares, -1, 0)
    part = rng.random(at.shape)
    lower, upper = below + part * at, above + (1 - part) * at
    return np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))


@np.errstate(all="ignore")
def predictive_shares(
    fit: Fit, name: str, order: str = "C", executor: Any = None, progress: bool | None = None
) -> Floats:
    """The chances of a value below, at and above each observation, along a last axis."""
    model, flat = at_estimates(fit, "residuals")
    observed = model.statements_at(flat).observed
    if not isinstance(name, str) or name not in observed:
        what = f"the model observes nothing named {name!r}. {suggestion(name, observed)}"
        raise ModelError(f"{what}\nResiduals need the data to go through rl.observe.")
    if order not in ("C", "F"):
        raise ModelError(f'order must be "C" or "F", and not {order!r}.')
    elements = [_elements(name, term) for term in observed[name]]
    values = joined([each for each, _ in elements])
    present, shares = ~np.isnan(values), np.full((*values.shape, 3), np.nan)
    refusal = f"there are no residuals for {name}"
    is_direct = not model.joint.program.n_random
    require_unweighted(model, flat, name, refusal, or_absent=is_direct)
    if is_direct:
        # A regression on earlier observations is already a prediction from them.
        if site := circular_term(model, flat, name):
            warn(
                f"The distribution of each value of {name} is built from that observed value, or "
                "from others that are built from it, so it is no prediction, and the residuals "
                f"need not be standard normal.\n  {site}"
            )
        sides = [np.stack(_direct(*each), axis=-1).reshape(-1, 3) for each in elements]
        shares = np.concatenate(sides).reshape(shares.shape)
        _warn_of_failures(name, np.isnan(shares[present]).any(axis=-1).sum())
        return shares

    require_no_data_dependence(model, flat, refusal, [name])
    ranks = np.arange(values.size).reshape(values.shape, order="F" if order == "F" else "C")
    ranks = ranks[present]
    series = _series(model, flat, name, elements, values[present], np.argsort(ranks))
    tasks = [range(k, min(k + _TASK, len(ranks))) for k in range(0, len(ranks), _TASK)]
    with Workers(series, executor, progress, ("Predicting", len(tasks), "batches")) as workers:
        found = [each for outcome in workers.map(_predict, tasks) for each in outcome.result()]
    ordered = np.reshape([each or UNKNOWN for each in found], (-1, 3))
    shares[present] = ordered[np.argsort(series.order)]
    _warn_of_failures(name, sum(each is not None and math.isnan(each.at) for each in found))
    return shares


def _warn_of_failures(name: str, failed: int) -> None:
    if failed:
        warn(
            f"The predictive distribution of {failed} of the values of {name} could not be worked "
            "out, so their residuals are NaN."
        )


def _direct(y: Floats, distribution: Univariate) -> list[Floats]:
    discrete, has_atom = atoms(y, distribution)
    atom = discrete | (has_atom & (y == 0))
    at = np.where(atom, np.exp(distribution.logpdf(y)), 0.0)
    if distribution.is_custom:  # whose cdf need not hold below its range
        below = distribution.tail(y, False) - at
        below = np.where(below > -1e-9, np.maximum(below, 0.0), np.nan)
    else:
        below = distribution.tail(np.where(atom, np.nextafter(y, -np.inf), y), False)
    return [np.where(np.isnan(y), np.nan, x) for x in (below, at, distribution.tail(y, True))]


def _each_distribution(model: Compiled, flat: Floats, name: str, elements: Any) -> Iterator[Any]:
    if any(distribution.is_custom for _, distribution in elements):
        theta, u = np.split(flat, [model.parameters.n_fixed])
        moved = u + np.random.default_rng(0).uniform(0.01, 0.02, len(u)) * (1 + abs(u))
        others = model.definition.plain(np.append(theta, moved))[1].observed[name]
    for k, (values, distribution) in enumerate(elements):
        if distribution.is_custom:
            yield from supports(values, distribution, _elements(name, others[k])[1])
        else:
            indices = itertools.compress(np.ndindex(values.shape), ~np.isnan(values).ravel())
            yield from (_at(distribution, values.shape, index) for index in indices)


def _series(
    model: Compiled, flat: Floats, name: str, elements: Any, values: Floats, order: Any
) -> _Series:
    theta, mode = np.split(flat, [model.parameters.n_fixed])
    joint = joint_of(model.definition.record(flat, _Switched(name, values, mode)), mode)
    distributions, marginal = list(_each_distribution(model, flat, name, elements)), Marginal(joint)
    series = _Series(joint, theta, values, distributions, order, 0 * mode)
    if marginal.value(series.inputs(0)) < math.inf and marginal.inner.pivot_shares.min() > 1e-11:
        return series
    # Some states have no proper prior. Each gets a weak one, on the scale of its own process.
    marginal.replay.set_random(mode)
    for kept in (len(values), 0):
        marginal.replay.set_fixed(series.inputs(kept, 0.0))
        diagonal = np.abs(marginal.replay.hessian()[joint.diagonal])
        series.ridge[:] = np.where(diagonal > 0, _RIDGE * diagonal, series.ridge)
    return series


@np.errstate(all="ignore")
def _predict(series: _Series, steps: range) -> list[Shares | None]:
    """None for an observation that has no proper predictive distribution."""
    marginal = Marginal(series.joint)
    return [_predict_one(series, marginal, step) for step in steps]


def _is_diffuse(series: _Series, marginal: Marginal, step: int) -> bool:
    """Whether all that is known of an observation's state beforehand comes from the ridge."""

    def information(firmness: float) -> float:
        logs = []
        for kept in (step, step + 1):
            marginal.value(series.inputs(kept, firmness), 1e-5)
            logs.append(marginal.inner.log_determinant)
        return logs[1] - logs[0]

    return (weak := information(1.0)) > 5 and weak - information(100.0) > 2


def _predict_one(series: _Series, marginal: Marginal, step: int) -> Shares | None:
    index, inputs = series.order[step], series.inputs(step + 1)
    y, distribution = series.values[index], series.distributions[index]

    def cost(value: float) -> float:
        inputs[len(series.theta) + index] = value
        return marginal.value(inputs, 1e-5)

    if series.ridge.any() and _is_diffuse(series, marginal, step):
        return None
    if cost(y) == math.inf:
        return UNKNOWN
    marginal.accept()
    if isinstance(distribution, tuple):
        return predictive_cdf.shares(cost, y, distribution[0], distribution[1], visit=True)
    z = None
    if series.joint.program.has_constant_hessian and isinstance(distribution, Normal):
        z = predictive_cdf.gaussian_score(cost, y, float(distribution.sd))
    elif series.joint.program.has_constant_hessian and isinstance(distribution, LogNormal):
        scale = float(distribution.sdlog)
        z = predictive_cdf.gaussian_score(lambda t: cost(np.exp(t)) - t, math.log(y), scale)
    if z is not None:
        return Shares(special.ndtr(z), 0.0, special.ndtr(-z))
    low, high = map(float, distribution.ends())
    support = Support(low, high, distribution.discrete, distribution.has_atom_at_zero)
    draws = distribution.draw(np.random.default_rng(0), (20,))
    return predictive_cdf.shares(cost, y, support, draws)
