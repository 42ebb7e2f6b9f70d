"""Run a function of a fitted model's parameters and states, for the quantities that it gives."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.function import Definition
from relaplace.definition.statements import Statements, report
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats
from relaplace.tape.tracing.sites import definition


class Predicted(Statements):
    """What the function returns is reported, beside anything that it reports itself."""

    def __init__(self, function: Any) -> None:
        super().__init__()
        self._function = function

    def returned(self, result: Any) -> Any:
        if isinstance(result, Mapping) and all(isinstance(name, str) for name in result):
            report(**result)
        if not self.reports:
            raise ModelError(
                "there is nothing to predict: the function reports nothing, and returns no dict of "
                f"arrays by name.\n  {definition(self._function)}\n"
                'Give rl.predict a function that ends like return {"density": np.exp(p.u)}.'
            )
        return 0.0


def definition_of(model: Compiled, flat: Floats, function: Any, data: Any) -> Definition:
    """By default the function and the data are the model's own."""
    own = model.definition
    if function is None or data is None:
        model.require_unchanged(flat)
    if function is None and data is None:
        return own
    changed = {"function": function or own.function, "data": own.data if data is None else data}
    return dataclasses.replace(own, **changed, hidden={})


def plain_values(predicted: Definition, flat: Floats) -> dict[str, Floats]:
    statements = Predicted(predicted.function)
    with np.errstate(all="ignore"):
        predicted.run(flat, statements)
    return {name: np.asarray(value, float) for name, value in statements.reports.items()}
