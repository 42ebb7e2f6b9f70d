"""The epsilon method (Thorson and Kristensen 2016).

The mean of φ(u, θ) over the random effects, given the data, is the slope at ε = 0 of the marginal
of f + ε φ. With one ε for each quantity, a single gradient gives them all.

That is an expansion about the mode, which cannot see a step or a kink. A quantity for which one
matters is averaged over draws from the Gaussian approximation instead.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import special

from relaplace.definition.compiled import Compiled, joint_of
from relaplace.definition.labels import row_names
from relaplace.definition.statements import Statements, ids_in
from relaplace.fit import Fit
from relaplace.fit.named import chosen_names
from relaplace.inference.arguments import at_estimates
from relaplace.laplace import Marginal
from relaplace.support.cores import single_threaded_blas
from relaplace.support.errors import ModelError, warn
from relaplace.support.problems import listed
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import Program, compile_program
from relaplace.tape.runtime.branches import Held, switches
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.tracing.traced import lift

_DRAWS = 1000, 10_000  # for the largest models, and for the rest
_WORK = 5e8  # terms, over all the draws
_BLOCK = 2_000_000  # random numbers held at once
_NEGLIGIBLE = 1e-3  # of a quantity's sd: the mean effect of a step that does not matter


class _Tilted(Statements):
    def __init__(self, model: Compiled, names: list[str], finite: np.ndarray) -> None:
        super().__init__()
        self._model, self._names, self._finite = model, names, finite
        self.extra = np.zeros(np.count_nonzero(finite))

    def objective(self, result: Any, flat: Any) -> Any:
        known = self._model.parameters.unflatten(flat) | self.reports
        quantities = np.concatenate([np.ravel(known[name]) for name in self._names])
        self.quantities = lift(quantities[self._finite], self.extra.tape)
        return result + (self.extra * self.quantities).sum()


def bias_correct(fit: Fit, names: str | Iterable[str] = "report") -> dict[str, Any]:
    """Each quantity's mean over the random effects, in place of its value at their mode.

    `names` are reported or random names, or "report" for all that are reported. An element that is
    not finite, or has no finite slope, is NaN. One that passes through a step or a kink, such as
    a comparison, is a mean over seeded draws, with an error of about 1% of its sd.
    """
    model, flat = at_estimates(fit, "bias_correct")
    names, n = chosen_names(names, model.kinds), model.parameters.n_fixed
    means: Floats = np.concatenate([[], *(np.ravel(fit.estimate[name]) for name in names)])
    if (finite := np.isfinite(means)).any():
        tilted = _Tilted(model, names, finite)
        recorded = model.record_again(flat, tilted)
        marginal = Marginal(joint_of(recorded, flat[n:]))
        theta = np.append(flat[:n], np.zeros(finite.sum()))
        quantities = compile_program(recorded.trace, ids_in([tilted.quantities]))
        with single_threaded_blas(), np.errstate(all="ignore"):
            if marginal.value(theta) == math.inf:
                reason = marginal.failure and marginal.failure.reason
                raise ModelError(f"the correction failed: {reason}.")
            means[finite] = marginal.gradient()[0][n:]
            if len(switches(quantities)):
                means[finite] = _across_steps(quantities, marginal, theta, means[finite])
    if (lost := ~np.isfinite(means)).any():
        means[lost] = np.nan
        rows = np.array([row for name in names for row in row_names(name, model.axes[name])])
        problem = f"{listed(rows[lost])}, or a derivative, is not finite, so its correction is NaN."
        warn(problem)
    ends = np.cumsum([np.size(fit.estimate[name]) for name in names])
    return {
        name: part.reshape(np.shape(fit.estimate[name]))[()]
        for name, part in zip(names, np.split(means, ends), strict=False)
    }


def _across_steps(
    quantities: Program, marginal: Marginal, theta: Floats, expanded: Floats
) -> Floats:
    """The mean over draws where switches change a quantity, and the expansion where they do not."""
    replay, held = Replay(quantities), Held(quantities, theta, marginal.inner.u)
    replay.at(np.append(theta, marginal.inner.u))
    at_mode, sums = replay.outputs(), np.zeros((3, len(expanded)))
    terms_per_draw = len(quantities.code.coef) + marginal.joint.analysis.size
    count = int(np.clip(_WORK / terms_per_draw, *_DRAWS))
    for u in _draws(marginal, count):
        replay.set_random(u)
        values, smooth = replay.outputs(), held.outputs(u)
        same = (values == smooth) | (np.isnan(values) & np.isnan(smooth))
        sums += values - at_mode, (values - at_mode) ** 2, np.where(same, 0.0, abs(values - smooth))
    shift, square, effect = sums / count
    negligible = (effect == 0) | (effect <= _NEGLIGIBLE * np.sqrt(square - shift**2))
    return np.where(negligible, expanded, at_mode + shift)


def _draws(marginal: Marginal, count: int) -> Iterator[Floats]:
    """Latin hypercubes, about the mean of the random effects: û − H⁻¹ ∇(½ log det H)."""
    factor, rng, m = marginal.factor, np.random.default_rng(0), len(marginal.inner.u)
    slope = marginal.replay.pull(hessian=factor.inverse_entries() * marginal.joint.halves)
    mean = marginal.inner.u - factor.solve(slope)
    for block in np.array_split(np.arange(count), min(1 + count * m // _BLOCK, count)):
        strata = rng.permuted(np.tile(np.arange(len(block))[:, None], m), axis=0)
        for z in special.ndtri((strata + rng.random(strata.shape)) / len(block)):
            yield mean + factor.colour(z)
