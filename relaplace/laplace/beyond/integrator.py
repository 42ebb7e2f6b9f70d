"""What is known of a better integral before any number is put in."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relaplace.laplace.beyond import rules
from relaplace.laplace.beyond.rules import QUADRATURE, Rule, antithetic, gauss_hermite
from relaplace.support import memory
from relaplace.support.types import Bools, Indices
from relaplace.tape.compiler.program import Program


@dataclass(frozen=True)
class Integrator:
    method: str
    points: int
    program: Program  # Σ_b ω_b f_b, whose random inputs are u and then ω
    blocks: Indices  # that of each random effect
    used: Bools  # whether the objective reads it

    @functools.cached_property
    def sizes(self) -> Indices:
        """Those of the blocks."""
        return np.bincount(self.blocks, self.used).astype(np.int64)

    @property
    def largest(self) -> int:
        return max(int(self.sizes.max()), 1)

    @property
    def nodes(self) -> int:
        return int(self.points**self.largest) if self.method == QUADRATURE else self.points

    @property
    def cost(self) -> float:
        """That of a sweep at every node, in terms of the tape."""
        return self.nodes * (self.program.cost + 4 * len(self.blocks))

    @functools.cached_property
    def rule(self) -> Rule:
        if self.method != QUADRATURE:
            return antithetic(self.points, self.blocks, self.used)
        order = np.lexsort([~self.used, self.blocks])
        places = np.empty(len(order), np.int64)
        places[order] = np.arange(len(order)) - np.searchsorted(
            self.blocks[order], self.blocks[order]
        )
        return gauss_hermite(self.points, places * self.used)

    def coarser(self) -> "Integrator | None":
        """One to search with, if it would be much the quicker."""
        other = replace(self, points=rules.coarser(self.method, self.largest))
        return other if 8 * other.nodes <= self.nodes else None

    def finer(self) -> "Integrator":
        """The quadrature that this one is judged by."""
        return replace(self, points=rules.finer(self.points, self.largest))

    def require_room(self) -> None:
        """For the weights of two workspaces, or of the finer rule that a fit is judged by."""
        size = self.nodes * (40.0 * len(self.sizes) + 12.0 * len(self.blocks))
        if self.method == QUADRATURE:
            size = 8.0 * (self.finer().nodes + 2 * self.nodes) * (len(self.sizes) + 10)
        what = f"an integral at {self.nodes:,} nodes, over {len(self.blocks):,} random effects,"
        memory.require(size, what, "Give fewer points.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rule"}
