"""Notice terms that are weighted or mixed, and so are not densities of the model."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.statements import Statements
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats


class _Raised(Statements):
    """Each term under some names costs more by its own amount, so that no weights can cancel."""

    def __init__(self, names: Collection[str], size: float) -> None:
        super().__init__()
        self._names, self._size, self._rng = names, size, np.random.default_rng(0)
        self.total = 0.0

    def settle(self, name: str, cost: Any) -> Any:
        # A term whose values are all missing costs nothing, whatever its weight.
        if name not in self._names or cost == 0:
            return cost
        self.total += (rise := self._size * self._rng.uniform(0.5, 1.5))
        return cost + rise


@np.errstate(all="ignore")
def is_unweighted(
    model: Compiled, flat: Floats, names: Collection[str], *, or_absent: bool = False
) -> bool:
    """Whether the terms under observed names, or of rl.latent for "", are added as they are.

    A large rise finds a cap on a term, and a second point a weight that is 1 only at the first.
    `or_absent` also allows terms that are no part of the objective, as data held out are.
    """
    observed = model.definition.plain(flat)[1].observed
    added = all(term.weights is None for name in names for term in observed.get(name, ()))
    absent = True
    first, second = (model.definition, flat), model.witness.place(model.definition)
    here, there = (definition.plain(point)[0] for definition, point in (first, second))
    for (definition, point), before, size in (
        (first, here, 1),
        (first, here, 1e4),
        (second, there, 1),
    ):
        raised = _Raised(names, size)
        try:
            rise = float(definition.run(point, raised)) - before
        except (ArithmeticError, ValueError):  # as math.log(math.exp(-cost)) gives
            rise = math.nan
        added &= abs(rise - raised.total) <= 1e-6 + 1e-11 * (abs(before) + raised.total)
        absent &= rise == 0
    return added or (absent and or_absent)


def require_unweighted(
    model: Compiled, flat: Floats, name: str, refusal: str, *, or_absent: bool = False
) -> None:
    if not is_unweighted(model, flat, [name], or_absent=or_absent):
        statements = model.definition.plain(flat)[1]
        terms = statements.observed[name] if name else statements.latent
        sites = "".join(dict.fromkeys(f"\n  {term.site}" for term in terms))
        raise ModelError(
            f"{refusal}: a term of {name or 'rl.latent'} is given a weight, or is not simply "
            f"added, as in a mixture, so it is not a density.{sites}\n"
            "In place of a weight, scale its sd or its sample size."
        )
