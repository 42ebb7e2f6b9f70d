"""A mixed model's data, and its joint negative log-likelihood."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import relaplace as rl
from relaplace import dist

from . import _terms
from ._bases import Transform
from ._families import LINKS, Given, family_of
from ._frame import Frame, columns_of, listed
from ._predictor import PARAMETERS, PREFIXES, Predictor, unused_name
from ._response import response, variables_of
from ._syntax import Call, Name, Node, is_call, parse

_RESERVED = {prefix + name for prefix in PREFIXES.values() for name in PARAMETERS}
_NO_RESIDUAL = np.finfo(float).eps ** 0.25  # the sd that dispersion="~0" stands for in glmmTMB
_EDGE = 1e-6


class Mixed:
    """All that the likelihood and the predictions need.

    A pickle holds only the table and the options, so that any release can open it. Pickles name
    this class and `nll` by this module.
    """

    def __init__(self, table: Any, options: dict[str, Any]) -> None:
        self._options = options = dict(options)
        self.family_name, self.family = family_of(options["family"])
        self.link = LINKS[self.family.link]
        left, sides = self._sides(table, options)
        weights = None if options["weights"] is None else _weights(table, options["weights"])
        variables = [*variables_of(left, self.family), *([weights] if weights else [])]
        variables += [x for side in sides.values() for x in side.variables()]
        self.learned: dict[Node, Transform] = {}
        frame = Frame(columns_of(table, variables), variables, self.learned)
        self.table, self.rows, self.notes = frame.table, frame.rows, frame.notes
        _count_dropped(frame)
        has_zeros = "zero_inflation" in sides
        taken = _RESERVED | {self.family.dispersion or ""}
        if extra := self.family.extra:
            taken |= {extra.parameter, extra.report}
        try:
            self.response = response(left, weights, frame, self.family_name, self.family, has_zeros)
            self.predictors = {x: Predictor(x, side, frame, taken) for x, side in sides.items()}
        except rl.DataError as error:
            for note in self.notes:  # Dropped rows may be the cause.
                error.add_note(note)
            raise
        self.spread = float(np.std(self.response.values)) or 1.0
        self.least_sd = _NO_RESIDUAL * 10.0 ** round(np.log10(self.spread))  # so that units cancel
        self.observed = unused_name(str(variables[0]), taken)

    def __reduce__(self) -> tuple[Any, ...]:
        return Mixed, (self.table, self._options)

    def _sides(self, table: Any, options: dict[str, Any]) -> tuple[Node, dict[str, _terms.Side]]:
        whole = parse(options["formula"], "formula")
        if not isinstance(whole, Call) or whole.function != "~" or len(whole.arguments) != 2:
            raise rl.ModelError(
                f"the formula needs a response and a ~, as in y ~ x. It is {whole}."
            )
        left, right = whole.arguments
        if "." in _terms.names_in(right):
            options["dot"] = options.get("dot") or _others(table, whole, options["weights"])
            right = _terms.substituted(right, Call("+", tuple(map(Name, options["dot"]))))
        sides = {"formula": _terms.side(right)}
        for option in ("zero_inflation", "dispersion"):
            if (given := options[option]) is not None:
                # A dot stands for the mean's terms, but not for its offsets.
                dot = Call("-", (right, Call("+", tuple(sides["formula"].offsets))))
                sides[option] = _terms.side(_terms.substituted(_one_sided(given, option), dot))
        empty, constant = (_terms.Side(_terms.Fixed(x, []), [], []) for x in (False, True))
        if sides.get("zero_inflation") == empty:
            del sides["zero_inflation"]
        if not self.family.dispersion:
            if sides.pop("dispersion", constant) not in (constant, empty):
                raise rl.ModelError(
                    f"the {self.family_name} family has no dispersion to model.\n"
                    "Take nbinom2 for counts, or betabinomial for successes."
                )
        elif sides.setdefault("dispersion", constant) == empty:
            if self.family_name != "gaussian":
                raise rl.ModelError('dispersion="~0" is for the gaussian family alone.')
            del sides["dispersion"]
        return left, sides

    def distribution(self, p: Any, eta: Any, log_phi: Any) -> dist.Distribution:
        """That of the response, before any zeros are added or taken away."""
        extra = self.family.extra and self.family.extra.natural(p[self.family.extra.parameter])
        return self.family.distribution(Given(self.link, eta, log_phi, extra, self.response.trials))

    def starts(self) -> dict[str, Any]:
        y, trials, _ = self.response
        mean = (y.sum() + 0.5) / (np.sum(trials * np.ones(len(y))) + 1)
        if self.family.values not in ("counts", "successes"):
            mean = y.mean()
        with np.errstate(all="ignore"):
            level = self.link.link(mean)
            is_bounded = self.family.link in ("identity", "inverse", "sqrt")
            reach = abs(level) / 10 if is_bounded else 1.0
        if not np.isfinite(level):
            raise rl.DataError(
                f"the mean of {self.observed} is {mean:.4g}, which the {self.family.link} link "
                "cannot give. Choose another link."
            )
        if (self.family.values, self.family.link) == ("numbers", "identity"):
            reach = self.spread
        is_sd = self.family.values == "numbers" or self.family.dispersion == "residual_sd"
        # Wide effects on the zeros can give the random effects several modes, so they start narrow.
        levels = {"formula": (level, reach), "zero_inflation": (-1.0, 0.3)}
        levels["dispersion"] = np.log(self.spread) if is_sd else 0.0, 0.5
        found: dict[str, Any] = {}
        for option, predictor in self.predictors.items():
            found |= predictor.starts(*levels[option])
        return found | ({x.parameter: x.start} if (x := self.family.extra) else {})


def nll(p: Any, data: Mixed) -> Any:
    family, predictors = data.family, data.predictors
    total = sum(each.latent(p) for each in predictors.values())
    values = {option: each.value(p) for option, each in predictors.items()}
    if "dispersion" in values and predictors["dispersion"].is_constant:
        rl.report(**{str(family.dispersion): np.exp(values["dispersion"])})
    if family.extra:
        rl.report(**{family.extra.report: family.extra.natural(p[family.extra.parameter])})
    log_phi = values.get("dispersion", np.log(data.least_sd))
    found = data.distribution(p, values["formula"], log_phi)
    _flag(data, values["formula"])
    if "zero_inflation" in values:
        chance = special.expit(values["zero_inflation"])
        found = (dist.Hurdle if family.is_truncated else dist.ZeroInflated)(found, chance)
        if predictors["zero_inflation"].is_constant:
            rl.report(zprob=chance)
    elif family.is_truncated:
        found = dist.Truncated(found, lower=1)
    y, _, weights = data.response
    return total + rl.observe(data.observed, y, found, weights=weights)


def _flag(data: Mixed, eta: Any) -> None:
    (low, high), link = data.family.means, data.family.link
    if data.link.reach[0] < low or data.link.reach[1] > high:
        mean, margin = data.link.mean(eta), _EDGE * min(data.spread, 1.0)
        rl.flag(
            np.any((mean < low + margin) | (mean > high - margin)),
            f"The {link} link takes the mean of some rows to the edge of what the "
            f"{data.family_name} family allows, so the errors mean little. Use a link that keeps "
            f"within that range, such as {'logit' if high == 1 else 'log'}.",
        )
    if data.family.dispersion and "dispersion" not in data.predictors:
        gaps = abs(data.link.mean(eta) - data.response.values)
        rl.flag(
            np.any(gaps > 10 * data.least_sd),
            'With dispersion="~0" the random effects must account for each row exactly, and these '
            "cannot. Leave that option out.",
        )


def _one_sided(given: Any, option: str) -> Node:
    node = parse(str(given) if type(given) is int else given, option)
    if isinstance(node, Call) and is_call(node, "~"):
        if len(node.arguments) > 1:
            raise rl.ModelError(f"{option} has no left side: write ~{node.arguments[1]}.")
        return node.arguments[0]
    return node


def _weights(table: Any, given: Any) -> Node:
    is_column = isinstance(given, str) and isinstance(table, pd.DataFrame) and given in table
    return Name(given) if is_column else parse(given, "weights")


def _others(table: Any, formula: Call, weights: Any) -> list[str]:
    """The columns that a dot stands for, spelled as the formula spells any of them."""
    named = [formula.arguments[0], *([] if weights is None else [_weights(table, weights)])]
    used = {table[x].name if x in table else x for x in columns_of(table, named)}
    spelled = {table[x].name: x for x in _terms.names_in(formula) if x != "." and x in table}
    return [spelled.get(x, str(x)) for x in table.columns if x not in used]


def _count_dropped(frame: Frame) -> None:
    counts = listed(f"{n:,} in {name}" for name, n in frame.missing.sum().items() if n)
    if not len(frame.rows):
        cause = f"every row has a missing value: {counts}" if counts else "the table has no rows"
        raise rl.DataError(f"there is nothing to fit, since {cause}.")
    if dropped := len(frame.table) - len(frame.rows):
        frame.notes.append(
            f"Dropped {dropped:,} of {len(frame.table):,} rows for missing values: {counts}."
        )
