"""The tables and plots of a mixed model on the command line."""

import functools
from collections.abc import Iterator
from typing import Any

import pandas as pd

import relaplace as rl

from .._overview import key_results
from ._design import INTERCEPT
from ._effects import Effects, Series
from ._model import Mixed

_PARTS = {"formula": "", "zero_inflation": "zero-inflation", "dispersion": "dispersion"}
_SCALARS = {
    "residual_sd": "Residual sd",
    "dispersion": "Dispersion parameter",
    "shape": "Shape",
    "df": "Degrees of freedom",
    "power": "Tweedie power",
    "zprob": "Chance of an extra zero",
}
_MOST = 6  # series of an ar1 term, or effects of a group, that are drawn


def outputs(result: Any, data: Mixed, options: dict[str, Any], rows: int) -> Iterator[Any]:
    yield "model", _description(data, options, rows, isinstance(result, rl.Posterior))
    for option, predictor in data.predictors.items():
        name, part = f"{predictor.prefix}coef", _PARTS[option]
        if name in result.labels and (option == "formula" or not predictor.is_constant):
            link = {"formula": data.family.link, "zero_inflation": "logit"}.get(option, "log")
            title = f"{part} coefficient".strip().capitalize() + f" ({link} link)" * (
                link != "identity"
            )
            table = result.summary([name], **{"tests": True} if isinstance(result, rl.Fit) else {})
            table = table.drop(columns=["mcse", "ess_tail", "geweke_z"], errors="ignore")
            labels = pd.Index(result.labels[name][0], name=title)
            yield f"{predictor.prefix}coefficients", table.set_axis(labels)
            yield f"{predictor.prefix}coefficients", functools.partial(_plot, result, name, labels)
    if variation := _variation(result, data):
        yield "variation", key_results(result, variation, "Variation")
    for predictor in data.predictors.values():
        for effects in predictor.effects:
            yield f"effects_of_{effects.name}", functools.partial(_by_group, result, effects)


def _description(data: Mixed, options: dict[str, Any], rows: int, is_sampled: bool) -> pd.DataFrame:
    found = {x.capitalize().replace("_", " "): options[x] for x in (*_PARTS, "weights")}
    found["Family"] = f"{data.family_name}, with the {data.family.link} link"
    found["Method"] = "REML" if options["reml"] else "maximum likelihood"
    if is_sampled:
        found["Method"] = "sampling, with flat priors on coefficients and on the logs of sds"
    dropped = f", after dropping {rows - len(data.rows):,} with missing values"
    found["Rows"] = f"{len(data.rows):,}{dropped * (len(data.rows) < rows)}"
    groups = {x.group: len(x.groups) for each in data.predictors.values() for x in each.effects}
    found["Groups"] = "; ".join(f"{name} ({count:,})" for name, count in groups.items())
    shown = {name: str(value) for name, value in found.items() if value}
    return pd.DataFrame({"": shown}).rename_axis("Model")


def _variation(result: Any, data: Mixed) -> dict[str, str]:
    rows = {}
    for option, predictor in data.predictors.items():
        part, prefix = _PARTS[option] and f", in the {_PARTS[option]}", predictor.prefix
        for each in predictor.effects:
            for kind, word, labels in (
                ("sd", "sd", each.sd_labels()),
                ("cor", "correlation", each.cor_labels()),
            ):
                for label in labels:
                    what = label.removesuffix(each.group).removesuffix("|") or INTERCEPT
                    rows[f"{each.group}: {word} of {what}{part}"] = f"{prefix}{kind}[{label}]"
    return rows | {title: name for name, title in _SCALARS.items() if name in result.labels}


def _plot(result: Any, name: str, labels: "pd.Index[str]") -> Any:
    """The intercept is left out, since it is often on another scale than the rest."""
    shown = [x for x in labels if x != INTERCEPT] or [INTERCEPT]
    ax = rl.plot.estimates(result, {x: f"{name}[{x}]" for x in shown})
    ax.set_xlabel(f"{labels.name}, with its 95% interval")
    return ax


def _by_group(result: Any, effects: Effects) -> Any:
    if not isinstance(effects, Series) and len(effects.varying) <= _MOST:
        return rl.plot.random_effects(result, effects.name)
    from matplotlib import pyplot

    is_series = isinstance(effects, Series)
    shown = (effects.groups if is_series else effects.varying)[:_MOST]
    down = (len(shown) + 1) // 2
    figure = pyplot.figure(figsize=(9, (2.6 if is_series else 5) * down), layout="constrained")
    draw = rl.plot.trajectory if is_series else rl.plot.random_effects
    panels = [figure.add_subplot(down, min(len(shown), 2), k + 1) for k in range(len(shown))]
    return [draw(result, effects.name, at=x, ax=ax) for x, ax in zip(shown, panels, strict=True)]
