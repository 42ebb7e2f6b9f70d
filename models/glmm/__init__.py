"""A generalised linear mixed model, from a formula.

Formulas are written as for glmmTMB. The manual's page "Mixed models" has the syntax, the
families, and the names in a fit.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import relaplace as rl

from ._advice import outputs
from ._model import Mixed, nll
from ._predict import predictions

__all__ = ["advice", "build", "example", "predict"]

SIMULATED = ADVICE_IS_WHOLE = True
RETROSPECTIVE = ()
FOR_EXAMPLE = {
    "formula": "count ~ species + depth + offset(log(area)) + (1|site)",
    "family": "nbinom2",
    "zero_inflation": "~1",
}


def build(
    table: pd.DataFrame,
    formula: str,
    family: str = "gaussian",
    zero_inflation: str | None = None,
    dispersion: str | None = None,
    reml: bool = False,
    integrate: str = "laplace",
    *,
    weights: str | None = None,
) -> rl.Model:
    """The model of a table, whose rows with missing values are dropped with a warning.

    Args:
        formula: Such as `"count ~ species * depth + offset(log(area)) + (1|site)"`.
        family: Such as "nbinom2", or "binomial(link=cloglog)" for another link than its usual one.
        zero_inflation: A formula for the logit of the chance of an extra zero, such as "~1".
        dispersion: A formula for the log of the dispersion, such as "~species".
        reml: Whether to integrate the coefficients of the mean out too.
        integrate: "laplace", "quadrature" or "importance", as for any model.
        weights: The column that multiplies each row's log-likelihood. For a binomial proportion, it
            is the number of trials.
    """
    if not isinstance(reml, bool | np.bool_ | int):
        raise rl.ModelError(f"reml must be True or False, and not {reml!r}.")
    options = {"zero_inflation": zero_inflation, "dispersion": dispersion, "weights": weights}
    data = Mixed(table, {"formula": formula, "family": family} | options)
    for note in data.notes:
        warnings.warn(note, stacklevel=2)
    start, predictors = data.starts(), data.predictors.values()
    random = ["coef"] * (bool(reml) and "coef" in start)
    random += [effects.name for each in predictors for effects in each.effects]
    labels = {name: axes for each in predictors for name, axes in each.labels.items()}
    if len(data.rows) < len(table):
        labels[data.observed] = [pd.Index(data.rows, name="Row, from zero")]
    return rl.Model(nll, start, data, random=random, labels=labels, integrate=integrate)


def predict(fit: rl.Fit | rl.Posterior, table: pd.DataFrame, *, random: bool = True) -> Any:
    """Predictions for the rows of a table, in their order, as `rl.predict` gives them.

    They are named `response`, for the mean, and `link`. With zero inflation there are also
    `conditional`, the mean without the extra zeros, and `zprob`, the chance of one.

    Args:
        random: Whether to include the random effects of each row's groups. Without them, the table
            needs no columns of groups, and the prediction is for a group whose effects are zero.
    """
    found, notes = predictions(fit, table, random)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return found


def advice(
    result: Any,
    table: pd.DataFrame,
    seed: Any = None,
    *,
    formula: str,
    family: str = "gaussian",
    zero_inflation: str | None = None,
    dispersion: str | None = None,
    reml: bool = False,
    weights: str | None = None,
) -> Iterator[tuple[str, Any]]:
    """The coefficients with their tests, the sds and correlations, and the effects by group."""
    options = {"formula": formula, "family": family, "zero_inflation": zero_inflation}
    options |= {"dispersion": dispersion, "weights": weights}
    return outputs(result, Mixed(table, options), options | {"reml": reml}, len(table))


def example(seed: int = 0) -> pd.DataFrame:
    """Simulated counts of three species, in four hauls at each of 30 sites, with extra zeros."""
    rng = np.random.default_rng(seed)
    site, species = np.repeat(np.arange(30), 12), np.tile(np.arange(3), 120)
    depth = np.repeat(rng.uniform(20, 120, 120).round(), 3)
    area = np.repeat(rng.uniform(0.5, 2.0, 120).round(2), 3)
    level = np.array([2.4, 1.7, 0.9])[species] - 0.012 * depth + rng.normal(0, 0.6, 30)[site]
    count = rng.poisson(area * np.exp(level) * rng.gamma(3.0, 1 / 3.0, 360))
    columns = {
        "site": [f"S{k + 1:02}" for k in site],
        "species": np.array(["cod", "haddock", "skate"])[species],
        "depth": depth,
        "area": area,
        "count": count * (rng.random(360) > 0.2),
    }
    return pd.DataFrame(columns)
