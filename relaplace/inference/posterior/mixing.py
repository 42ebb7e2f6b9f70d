"""Whether chains have mixed. Draws are shaped (quantity, chain, draw).

R-hat, effective sample sizes and Monte Carlo errors are those of Vehtari et al. (2021), from ArviZ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.support.problems import Kind, Problem, listed
from relaplace.support.types import Floats

_R_HAT, _ESS_PER_CHAIN = 1.01, 100
_STATES = 20  # how many of the random effects are looked at closely
_FEWEST = 8  # draws that a statistic needs


def _arviz(name: str, draws: Floats, **options: Any) -> Floats:
    """NaN for a quantity that never varies, or is not finite."""
    from arviz_stats.base import array_stats

    found = np.full(len(draws), np.nan)
    with np.errstate(all="ignore"):
        if draws.shape[-1] >= _FEWEST:
            spread = np.ptp(draws, axis=(1, 2))
            if (usable := np.isfinite(spread) & (spread > 0)).any():
                # ArviZ takes values that differ by less than 1e-15 for constants.
                scale = spread[usable] if name == "mcse" else 1.0
                scaled = draws[usable] / spread[usable, None, None]
                found[usable] = scale * getattr(array_stats, name)(scaled, **options)
    return found


def r_hat(draws: Floats) -> Floats:
    if draws.shape[1] == 1:
        half = draws.shape[2] // 2
        draws = draws[..., : 2 * half].reshape(len(draws), 2, half)
    return _arviz("rhat", draws, method="rank")


def ess_bulk(draws: Floats) -> Floats:
    return _arviz("ess", draws, method="bulk")


def ess_tail(draws: Floats) -> Floats:
    return _arviz("ess", draws, method="tail", prob=(0.05, 0.95))


def mcse(draws: Floats) -> Floats:
    return _arviz("mcse", draws, method="mean")


def geweke(draws: Floats) -> Floats:
    """The mean of the first tenth less that of the last half, in standard errors (Geweke 1992)."""
    length = draws.shape[-1]
    if length // 10 < _FEWEST:
        return np.full(len(draws), np.nan)
    early, late = draws[..., : length // 10], draws[..., length // 2 :]
    with np.errstate(all="ignore"):
        gap = early.mean(axis=(1, 2)) - late.mean(axis=(1, 2))
        return gap / np.hypot(mcse(early), mcse(late))


def _suspects(values: Floats, n_fixed: int) -> np.ndarray:
    """Every fixed effect, and the random ones whose means differ most between parts of chains."""
    states = values[..., n_fixed:]
    parts = [part.mean(axis=1) for part in np.array_split(states, min(4, states.shape[1]), axis=1)]
    drift = np.concatenate(parts).var(axis=0) / states.var(axis=(0, 1))
    return np.append(np.arange(n_fixed), n_fixed + np.argsort(-drift)[:_STATES])


@np.errstate(all="ignore")
def verdict(model: Compiled, values: Floats, statistics: np.ndarray) -> tuple[bool, list[Problem]]:
    """Whether the chains agree, and their problems. `values` is (chain, draw, parameter)."""
    slots = _suspects(values, model.parameters.n_fixed)
    draws, found = np.moveaxis(values[..., slots], -1, 0), []

    def add(
        kind: Kind, badness: Floats, chosen: Any, detail: Callable[[int], str], sentence: str
    ) -> None:
        """The chosen quantities, worst first, take the place of "{}"."""
        rows = {model.slot_name(slots[k]): detail(k) for k in np.argsort(-badness) if chosen[k]}
        names = listed(f"{row} ({note})" for row, note in rows.items())
        found.append(Problem(sentence.replace("{}", names), kind, rows))

    ess = np.nan_to_num(np.fmin(ess_bulk(draws), ess_tail(draws)))
    if (diverged := statistics["diverging"]).any():
        ranks = draws.reshape(len(draws), -1).argsort().argsort()[:, diverged.ravel()]
        lean = (ranks.mean(axis=1) + 0.5) / diverged.size - 0.5
        chosen = np.abs(lean) >= max(0.8 * np.abs(lean).max(), np.sort(np.abs(lean))[-3:][0])
        sentence = (
            f"{diverged.sum():,} of {diverged.size:,} transitions diverged, so a part of the "
            "posterior may be missed. They lean most to extremes of {}. Raise target_accept, "
            "add a prior or a bound there, or try the other method."
        )
        add("divergent", np.abs(lean), chosen, lambda k: "high" if lean[k] > 0 else "low", sentence)
    if (saturated := statistics["reached_max_treedepth"]).any():
        sentence = (
            f"{saturated.sum():,} of {saturated.size:,} trajectories were cut short at the largest "
            "tree depth. The slowest to mix are {}. Raise max_depth, or look for a ridge "
            "among them."
        )
        slowest = ess <= np.sort(ess)[:3][-1]
        add("tree_depth", -ess, slowest, lambda k: f"ESS {ess[k]:.0f}", sentence)
    if (high := (ratio := r_hat(draws)) > _R_HAT).any():
        sentence = (
            f"R-hat is above {_R_HAT} for {{}}, so the chains do not agree. Run them for longer, "
            "or look for several modes."
        )
        add("r_hat", ratio, high, lambda k: f"{ratio[k]:.3f}", sentence)
    if (low := ess < (least := _ESS_PER_CHAIN * len(values))).any():
        sentence = (
            f"The effective sample size (ESS) is below {least} for {{}}, so summaries are rough. "
            "Take more draws."
        )
        add("ess", -ess, low, lambda k: f"{ess[k]:.0f}", sentence)
    return bool((ratio <= _R_HAT).all()), found
