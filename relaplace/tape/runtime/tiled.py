"""A replay's workspace for its templates, whose lanes two threads share if there are many."""

import functools

import numpy as np

from relaplace.support.cores import side_by_side
from relaplace.support.types import Floats
from relaplace.tape.compiler.stage import HESSIAN
from relaplace.tape.compiler.templates.tiles import Tiles
from relaplace.tape.runtime.tile_sweeps import PULL, Task, new_space, sweep

_SHARED = 400_000  # terms, from which a second thread repays its start


class Tiled:
    def __init__(self, tiles: Tiles, values: Floats) -> None:
        self.tiles, self._values, kept = tiles, values, np.empty(tiles.kept)
        self.spaces = [new_space(tiles, kept)]
        if tiles.effort > _SHARED + 8 * tiles.scattered:
            self.spaces.append(new_space(tiles, kept, tiles.scattered))

    def sweep(self, slopes: Floats, task: Task) -> tuple[float, float]:
        """The templates' total, and the task's number."""
        code, tables, spaces = self.tiles.code, self.tiles.tables, self.spaces
        if len(spaces) == 1:
            return sweep(code, tables, spaces[0], task, self._values, slopes)
        first, second = (
            functools.partial(
                sweep, code, tables, space, task._replace(part=part), self._values, slopes
            )
            for part, space in enumerate(spaces, 1)
        )
        own, spare = int(task.kind == HESSIAN), spaces[1].spare
        sent = slice(len(spare)) if task.kind == PULL else slice(*tables.slots[own : own + 2])
        spare[sent] = 0.0
        (a, b), (c, d) = side_by_side(first, second)
        slopes[sent] += spare[sent]
        return a + c, b + d
