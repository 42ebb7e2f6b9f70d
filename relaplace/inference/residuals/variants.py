"""What the variants of a model that residuals record have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.statements import Statements
from relaplace.inference.residuals.sequence import Key, Sequence, part_of
from relaplace.support.types import Floats


class AtEstimates(Statements, ABC):
    """The fixed effects are constants, and the terms in hand may be given other costs."""

    def __init__(self, model: Compiled, flat: Floats, sequence: Sequence) -> None:
        super().__init__()
        self._estimates, self._sequence = flat, sequence
        self._is_fixed = np.arange(len(flat)) < model.parameters.n_fixed

    def inputs(self, flat: Any) -> Any:
        return np.where(self._is_fixed, self._estimates, flat)

    def settle(self, name: str, cost: Any) -> Any:
        if name in self._sequence.shapes:
            key = name, len(self.observed[name]) - 1
            part = part_of(name, self.observed[name][-1], self._sequence.parts[key].ranks)
            return self.observation(key, part.values, part.distribution)
        return self.process(cost) if not name and self._sequence.has_densities else cost

    @abstractmethod
    def observation(self, key: Key, values: Floats, distribution: Any) -> Any:
        """What a call of `rl.observe` is to return."""

    @abstractmethod
    def process(self, cost: Any) -> Any:
        """What the last call of `rl.latent` is to return."""
