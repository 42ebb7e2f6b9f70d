"""The score test of the Laplace approximation.

At the true parameters, the gradient of a true log-likelihood has mean zero over new data. If the
Laplace marginal's has mean ḡ and covariance C instead, the estimates are biased by about −C⁻¹ ḡ.
"""

import dataclasses
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from relaplace.definition.compiled import joint_of
from relaplace.definition.statements import Statements
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.estimates import data_frame
from relaplace.inference.arguments import count, seeds
from relaplace.inference.simulation.simulate import Simulator
from relaplace.inference.tabled import Tabled, failure_of
from relaplace.laplace import Marginal
from relaplace.support.errors import ModelError
from relaplace.support.problems import listed
from relaplace.support.types import DataFrame, Floats
from relaplace.support.workers import Workers

_SIGNIFICANT = 0.001


@dataclass(frozen=True, repr=False, eq=False)
class LaplaceCheck(Tabled):
    """Whether the score has mean zero.

    Attributes:
        table: Each fixed effect's `estimate` and `se`, the `bias` that the approximation gives it,
            that bias's Monte Carlo error `bias_mcse`, and the `p_value` of its own score.
        p_value: Of the test on all the scores together.
        failures: How many simulations gave no score.
        advice: What to do if there is a bias.
    """

    table: DataFrame
    p_value: float
    failures: int
    advice: str = 'If that matters, use rl.sample(fit, method="joint").'

    @property
    def ok(self) -> bool:
        return self.p_value >= _SIGNIFICANT

    def _headline(self) -> str:
        lost = f" {self.failures} simulations failed, and are left out." if self.failures else ""
        if self.ok:
            return f"No bias from the Laplace approximation is seen (p = {self.p_value:.2g}).{lost}"
        clear = (self.table["bias"] / self.table["bias_mcse"]).abs()
        worst = self.table[clear >= min(3.0, clear.max())]
        sizes = (f"{k} ({row.bias / row.se:+.2f} se)" for k, row in worst.iterrows())
        return (
            f"The Laplace approximation is biased (p = {self.p_value:.2g}), in {listed(sizes)}. "
            f"{self.advice}{lost}"
        )


class _Generating(Statements):
    """The model that the data come from: no priors or penalties, and held states as constants."""

    def __init__(self, flat: Floats, held: np.ndarray, masks: list[np.ndarray]) -> None:
        super().__init__()
        self._flat, self._held, self._masks = flat, held, masks

    def inputs(self, flat: Any) -> Any:
        return np.where(self._held, self._flat, flat)

    def objective(self, result: Any, flat: Any) -> Any:
        total = sum(term.cost for terms in self.observed.values() for term in terms)
        for term, drawn in zip(self.latent, self._masks, strict=False):
            total = total - term.distribution.logpdf(term.values).reshape(drawn.shape)[drawn].sum()
        return total


def score_test(
    fit: Fit,
    own: Simulator,
    simulations: int,
    seed: Any,
    executor: Executor | None,
    progress: bool | None,
) -> LaplaceCheck:
    """A fixed effect with no standard error, or only a prior, is not tested."""
    n = len(details_of(fit).names)
    streams = seeds(seed, count("simulations", simulations, n + 10))
    with Workers(own, executor, progress, ("Simulating", simulations, "data sets")) as workers:
        outcomes = workers.map(_score, streams)
    scores = [outcome.result() for outcome in outcomes if not outcome.exception()]
    scores = [score for score in scores if np.isfinite(score).all()]
    if (kept := len(scores)) < n + 5:
        causes = [cause for outcome in outcomes if (cause := failure_of(outcome))]
        raise ModelError("\n".join([f"only {kept} of the simulations gave a score.", *causes[:1]]))

    se, sd = details_of(fit).opened()[1].errors[:n], np.std(scores, axis=0, ddof=1)
    tested = sd * se > 1e-6
    z = (np.mean(scores, axis=0) - _jacobian_slope(own, se * tested))[tested] / sd[tested]
    correlation = np.atleast_2d(np.corrcoef(np.transpose(scores)[tested])) if len(z) else np.eye(0)
    inverse, rank = np.linalg.pinv(correlation, 1e-9, hermitian=True), len(z)
    # Hotelling's T², scaled to an F distribution.
    statistic = kept * (z @ inverse @ z) * (kept - rank) / (max(rank, 1) * (kept - 1))
    columns = np.full((n, 5), np.nan)
    columns[:, 0], columns[:, 1] = own.estimate[:n], se
    columns[tested, 2] = -(inverse @ z) / sd[tested]
    columns[tested, 3] = np.sqrt(np.diag(inverse) / kept) / sd[tested]
    columns[tested, 4] = 2 * special.stdtr(kept - 1, -np.abs(z) * np.sqrt(kept))
    header = ["estimate", "se", "bias", "bias_mcse", "p_value"]
    table = data_frame(columns, details_of(fit).names, header)
    p_value = float(special.fdtrc(rank, kept - rank, statistic)) if rank else 1.0
    return LaplaceCheck(table, p_value, simulations - kept)


def _jacobian_slope(own: Simulator, se: Floats) -> Floats:
    """That part of the score is the same for all data, so differences will do."""
    slope = np.zeros(len(se))
    for k in np.flatnonzero(se > 0):
        if own.states:
            step = 1e-4 * se[k] * (np.arange(len(own.estimate)) == k)
            ahead, behind = (own.states.log_jacobian(own.estimate + x) for x in (step, -step))
            slope[k] = (ahead - behind) / (2 * step[k])
    return slope


def _score(own: Simulator, seed: np.random.SeedSequence) -> Floats:
    (flat, observations), n = own(np.random.default_rng(seed)), own.model.parameters.n_fixed
    held = np.append(np.zeros(n, np.bool_), ~own.states.drawn if own.states else []).astype(bool)
    definition = dataclasses.replace(own.model.definition, observations=observations)
    masks = own.states.masks if own.states else []
    recorded = definition.record(flat, _Generating(flat, held, masks))
    return Marginal(joint_of(recorded, flat[n:])).evaluate(flat[:n])[1]
