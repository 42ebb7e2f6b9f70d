"""A replay's workspace for its templates, whose lanes two threads share if there are many."""

import functools

import numpy as np

from relaplace.support.cores import side_by_side
from relaplace.support.types import Floats
from relaplace.tape.compiler.stage import HESSIAN, INPUTS, SLOPES, VALUE
from relaplace.tape.compiler.tiles import Tiles
from relaplace.tape.runtime.tile_sweeps import PULL, Task, new_space, sweep

_SHARED = 400_000  # terms, from which a second thread repays its start


class Tiled:
    def __init__(self, tiles: Tiles, values: Floats) -> None:
        self.tiles, self._values, kept = tiles, values, np.empty(tiles.kept)
        self.spaces = [new_space(tiles, kept)]
        self.known, self.total = INPUTS, 0.0
        self._summed = tiles.scattered
        if tiles.terms > _SHARED + 4 * self._summed:
            self.spaces.append(new_space(tiles, kept, self._summed))

    def sweep(self, slopes: Floats, kind: int, stage: int = VALUE, weight: float = 0.0) -> float:
        """Do a task, and give its number."""
        code, tables = self.tiles[:2]
        halves = [
            functools.partial(
                sweep,
                code,
                tables,
                space,
                Task(kind, stage, weight, self.known, part),
                self._values,
                slopes,
            )
            for part, space in enumerate(self.spaces, len(self.spaces) - 1)
        ]
        if len(halves) == 1:
            self.total, number = halves[0]()
        else:
            own, spare = int(kind == HESSIAN), self.spaces[1].spare
            sent = slice(self._summed) if kind == PULL else slice(*tables.slots[own : own + 2])
            spare[sent] = 0.0
            (a, b), (c, d) = side_by_side(*halves)
            slopes[sent] += spare[sent]
            self.total, number = a + c, b + d
        self.known = max(self.known, min(kind, SLOPES))
        return float(number)
