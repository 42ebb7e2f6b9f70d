"""Means over the random effects, as the epsilon method gives them (Thorson and Kristensen 2016):

    E φ = φ + ½ tr(H⁻¹ ∇²φ) − ½ ∇φᵀ H⁻¹ ∇ log det H

That is an expansion about the mode, which cannot see a step or a kink. A quantity for which one
matters is averaged over draws from the Gaussian approximation instead. Draws also check the
expansion where the random effects vary widely, as they do far ahead in a forecast.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import special

from relaplace.definition.compiled import Compiled
from relaplace.definition.labels import Axes, row_names
from relaplace.definition.statements import Statements
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.named import chosen_names
from relaplace.fitting.standard_errors import Correction
from relaplace.inference.arguments import at_estimates
from relaplace.laplace import Marginal
from relaplace.laplace.variances import covariances
from relaplace.support.cores import single_threaded_blas
from relaplace.support.errors import warn
from relaplace.support.flat import end_to_end, split
from relaplace.support.problems import Problem, listed
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import Program, compile_program
from relaplace.tape.runtime.branches import Held, switches
from relaplace.tape.runtime.expansion import Expansion, Expected
from relaplace.tape.runtime.replay import Replay

_DRAWS = 1000, 10_000  # for the largest models, and for the rest
_CHECKS = 200, 5000  # the same, for a check of the expansion
_CALL = 1e5  # terms that take as long as an external function may
_WORK = 5e8  # terms, over all the draws
_BLOCK = 2_000_000  # random numbers held at once
_NEGLIGIBLE = 1e-3  # of a quantity's sd: the mean effect of a step that does not matter
_STEP = 1e-3  # standard errors of the fixed effects, for the slope of a correction


class _Named(Statements):
    """Random effects are reported too."""

    def __init__(self, model: Compiled) -> None:
        super().__init__()
        self._parameters = model.parameters

    def objective(self, result: Any, flat: Any) -> Any:
        self.reports |= self._parameters.unflatten(flat)
        return result


def bias_correct(fit: Fit, names: str | Iterable[str] = "report") -> dict[str, Any]:
    """Each quantity's mean over the random effects, in place of its value at their mode.

    `names` are reported or random names, or "report" for all that are reported. An element that is
    not finite, or has no finite slope, is NaN. One that passes through a step or a kink, such as
    a comparison, is a mean over seeded draws, with an error of about 1% of its sd.
    """
    model, flat = at_estimates(fit, "bias_correct")
    names, n = list(dict.fromkeys(chosen_names(names, model.kinds))), model.parameters.n_fixed
    recorded = model.record_again(flat, _Named(model))
    quantities = compile_program(recorded.trace, end_to_end(recorded.reports[x] for x in names))
    with single_threaded_blas(not model.joint.has_large_blocks), np.errstate(all="ignore"):
        nowhere = np.empty((n, 0))
        found = correction(details_of(fit).marginal(), quantities, flat[:n], nowhere)
    means = found.values
    for problem in doubts(found, [model.axes[name] for name in names], names):
        warn(problem)
    if (lost := ~np.isfinite(means)).any():
        means[lost] = np.nan
        rows = np.array([row for name in names for row in row_names(name, model.axes[name])])
        warn(f"{listed(rows[lost])}, or a derivative, is not finite, so its correction is NaN.")
    return split(means, {name: np.shape(fit.estimate[name]) for name in names})


def doubts(found: Correction, axes: Iterable[Axes], names: Iterable[str]) -> list[Problem]:
    if not len(places := np.flatnonzero(~np.isnan(found.rivals))):
        return []
    rows = np.array([row for each in zip(names, axes, strict=True) for row in row_names(*each)])
    worst = places[np.argmax(abs(found.rivals / found.values - 1)[places])]
    sentence = (
        f"The bias correction of {listed(rows[places])} is not to be trusted: the random effects "
        f"vary too widely for its expansion. For {rows[worst]} it gives {found.values[worst]:.3g}, "
        f"and draws give about {found.rivals[worst]:.3g}. Take the mean of predictions from "
        "rl.sample instead."
    )
    return [Problem(sentence, "approximation", rows[places].tolist())]


def correction(
    marginal: Marginal, quantities: Program, theta: Floats, spread: Floats
) -> Correction:
    """The means, and what their errors need. `marginal` is at θ, and is left there."""
    replay, m = Replay(quantities), len(marginal.inner.u)
    expansion = Expansion(replay.at(np.append(theta, marginal.inner.u)))

    def expected(at: Floats) -> Expected:
        shift = marginal.mean_shift() if m else np.empty(0)
        replay.at(np.append(at, marginal.inner.u))
        return expansion.at(replay, shift, functools.partial(covariances, marginal))

    shift, linearisation, is_strained = expected(theta)
    means, drawn, rivals = replay.outputs() + shift, *np.full((2, len(shift)), np.nan)
    if len(switches(quantities)):
        means, drawn = _across_steps(quantities, marginal, theta, means)
    if is_strained:
        rivals = np.where(np.isnan(drawn), _rivals(replay, marginal, means), np.nan)
    # The correction itself depends on the fixed effects, and most of all on the variances.
    carried = np.full((spread.shape[1], len(shift)), np.nan if m else 0.0)
    for k, direction in enumerate(spread.T if m else ()):
        for step in (_STEP, -_STEP):
            if marginal.value(moved := theta + step * direction) < math.inf:
                carried[k] = (expected(moved).shift - shift) / step
                break
    if carried.size:
        marginal.value(theta)
    in_random = linearisation.matrix(quantities.outputs)
    return Correction(means, in_random, carried, drawn, rivals)


def _across_steps(
    quantities: Program, marginal: Marginal, theta: Floats, expanded: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance over draws where switches change a quantity.

    Where they do not, the expansion and NaN.
    """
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
    means = np.where(negligible, expanded, at_mode + shift)
    return means, np.where(negligible, np.nan, square - shift**2)


def _rivals(replay: Replay, marginal: Marginal, expanded: Floats) -> Floats:
    """The mean over draws, where it differs by more than chance and by enough to matter."""
    program, sums = replay.program, np.zeros((2, len(expanded)))
    cost = len(program.code.coef) + marginal.joint.analysis.size + _CALL * len(program.calls)
    count = int(np.clip(_WORK / 4 / cost, *_CHECKS))
    for u in _draws(marginal, count):
        replay.set_random(u)
        sums += (gaps := replay.outputs() - expanded), gaps**2
    gap, sd = sums[0] / count, np.sqrt(sums[1] / count - (sums[0] / count) ** 2)
    chance = -special.ndtri(0.002 / len(gap)) * sd / math.sqrt(count)
    matters = abs(gap) > np.clip(0.1 * abs(expanded), 0.05 * sd, 0.5 * sd)
    return np.where(matters & (abs(gap) > chance), expanded + gap, np.nan)


def _draws(marginal: Marginal, count: int) -> Iterator[Floats]:
    """Latin hypercubes, about the mean of the random effects: û − H⁻¹ ∇(½ log det H)."""
    factor, rng, m = marginal.factor, np.random.default_rng(0), len(marginal.inner.u)
    mean = marginal.inner.u + marginal.mean_shift()
    for block in np.array_split(np.arange(count), min(1 + count * m // _BLOCK, count)):
        strata = rng.permuted(np.tile(np.arange(len(block))[:, None], m), axis=0)
        for z in special.ndtri((strata + rng.random(strata.shape)) / len(block)):
            yield mean + factor.colour(z)
