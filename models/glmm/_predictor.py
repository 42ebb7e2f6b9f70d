"""One linear predictor: of the mean, of the extra zeros, or of the dispersion."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import relaplace as rl

from ._design import INTERCEPT, Columns, Estimable
from ._effects import Effects, Placed, Series, group_name
from ._factors import Floats, numbers
from ._frame import Frame
from ._terms import Side

PREFIXES = {"formula": "", "zero_inflation": "zero_", "dispersion": "dispersion_"}
PARAMETERS = "coef", "log_sd", "theta_cor", "sd", "cor"  # each after its predictor's prefix


def unused_name(wanted: str, taken: Iterable[str]) -> str:
    """Square brackets would be read as the start of a row's labels."""
    name = base = wanted.replace("[", "(").replace("]", ")")
    others, count = set(taken), 1
    while name in others:
        name = f"{base}.{(count := count + 1)}"
    return name


class Design(NamedTuple):
    """A predictor in some rows."""

    coef: str
    matrix: Floats
    offset: Floats | float
    placed: list[Placed]

    def of(self, p: Any) -> Any:
        total = self.matrix @ p[self.coef] if self.matrix.shape[1] else np.zeros(len(self.matrix))
        return sum((each.of(p) for each in self.placed), total + self.offset)


class Predictor:
    def __init__(self, option: str, side: Side, frame: Frame, taken: set[str]) -> None:
        """The names of its random effects are added to those that are `taken`."""
        self.side, self.prefix = side, PREFIXES[option]
        self._columns = Columns(side.fixed, frame)
        matrix = self._columns.matrix(frame)
        self._estimable = Estimable(self._columns.names, matrix)
        if causes := self._estimable.causes:
            frame.notes.append(
                f"Dropped {len(causes):,} of the coefficients of `{option}`, which the data cannot "
                f"determine: {'; '.join(causes[:6])}{'; and more' * (len(causes) > 6)}."
            )
        self.effects: list[Effects] = []
        for term in side.random:
            taken.add(name := unused_name(self.prefix + group_name(term), taken))
            self.effects.append((Series if term.structure == "ar1" else Effects)(term, frame, name))
        sds = [x for each in self.effects for x in each.sd_labels()]
        if twice := [x for k, x in enumerate(sds) if x in sds[:k]]:
            raise rl.ModelError(
                f"two random terms give the effect {twice[0]}, so its variance cannot be shared "
                "out.\nAn intercept is implied unless it is removed: write (1|g) + (0 + x|g)."
            )
        cors = [x for each in self.effects for x in each.cor_labels()]
        names = (self.prefix + x for x in PARAMETERS)
        own = zip(names, (self._estimable.names, sds, cors, sds, cors), strict=True)
        self.labels: dict[str, Any] = {name: [axis] for name, axis in own if axis}
        self.labels |= {each.name: each.axes for each in self.effects}
        self.fitted = self._design(frame, matrix, True)

    @property
    def is_constant(self) -> bool:
        return self._estimable.names == [INTERCEPT] and not (self.side.offsets or self.effects)

    def _design(self, frame: Frame, matrix: Floats, random: bool) -> Design:
        offset = sum((numbers(frame[x]) for x in self.side.offsets), 0.0)
        placed = [each.placed(frame) for each in self.effects if random]
        return Design(f"{self.prefix}coef", self._estimable.reduced(matrix), offset, placed)

    def design(self, frame: Frame, random: bool) -> tuple[Design, NDArray[np.bool_]]:
        """In new rows, with those of them that the fit cannot predict."""
        matrix = self._columns.matrix(frame)
        return self._design(frame, matrix, random), self._estimable.lacks(matrix)

    def value(self, p: Any) -> Any:
        return p[self.fitted.coef][0] if self.is_constant else self.fitted.of(p)

    def starts(self, level: float, spread: float) -> dict[str, Any]:
        """At which the predictor is about `level`, and each term varies it by about `spread`."""
        found: dict[str, Any] = {}
        if count := (matrix := self.fitted.matrix).shape[1]:
            wanted = np.broadcast_to(level - self.fitted.offset, len(matrix))
            found[self.fitted.coef] = (
                np.eye(count)[0] * wanted.mean()
                if self.side.fixed.intercept
                else np.linalg.lstsq(matrix, wanted)[0]
            )
        if self.effects:
            sizes = np.concatenate([each.spread for each in self.effects])
            found[f"{self.prefix}log_sd"] = np.log(spread / sizes)
        if cors := self.labels.get(f"{self.prefix}cor"):
            found[f"{self.prefix}theta_cor"] = np.zeros(len(cors[0]))
        return found | {each.name: np.zeros(tuple(map(len, each.axes))) for each in self.effects}

    def latent(self, p: Any) -> Any:
        """The negative log density of its random effects, whose sds and correlations it reports."""
        if not self.effects:
            return 0.0
        sd, has_cors = np.exp(p[f"{self.prefix}log_sd"]), f"{self.prefix}cor" in self.labels
        theta = p[f"{self.prefix}theta_cor"] if has_cors else np.empty(0)
        total, cors, i, j = 0.0, [], 0, 0
        for each in self.effects:
            own_sd = sd[i : (i := i + len(each.spread))]
            own_theta = theta[j : (j := j + len(each.cor_labels()))]
            distribution, found = each.distribution(own_sd, own_theta)
            total += rl.latent(p[each.name], distribution)
            cors.append(found)
        rl.report(**{f"{self.prefix}sd": sd})
        if has_cors:
            rl.report(**{f"{self.prefix}cor": np.concatenate(cors)})
        return total
