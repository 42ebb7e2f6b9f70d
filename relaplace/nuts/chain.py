"""A chain, run a leg at a time, so that any worker can take it up where the last one left it.

A leg ends after a set number of gradients, and never by the clock, so the draws depend on the seed
alone.
"""

import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from relaplace.nuts.adaptation import StepSize, Window, new_whitening, window_edges
from relaplace.nuts.centre import Centre
from relaplace.nuts.targets import Density
from relaplace.nuts.trajectory import (
    DRAW,
    GRADIENT,
    POSITION,
    Tree,
    acceptance,
    draw_random_numbers,
    new_tree,
)
from relaplace.nuts.whitening import Whitening, locate
from relaplace.support.kernels.references import call_directly
from relaplace.support.types import Floats
from relaplace.tape.runtime.replay import Replay

STATISTICS = np.dtype(
    [
        ("lp", float),
        ("energy", float),
        ("acceptance_rate", float),
        ("step_size", float),
        ("tree_depth", np.int64),
        ("n_steps", np.int64),
        ("diverging", np.bool_),
        ("reached_max_treedepth", np.bool_),
    ]
)
_LEG = 0.3  # seconds, roughly
_CURVATURES = 25  # measured in each window


class Plan(NamedTuple):
    density: Density
    warmup: int
    draws: int
    target_accept: float
    max_depth: int


@dataclass
class Chain:
    rng: np.random.Generator
    whitening: Whitening
    z: Floats
    mode: Floats  # of the random effects, if they are integrated out
    step: float
    tuner: StepSize
    window: Window = field(default_factory=Window)
    iteration: int = 0
    least_depth: int = 0


class Leg(NamedTuple):
    chain: Chain
    values: Floats  # of each draw after warm-up: θ, u and the reports
    statistics: np.ndarray


def first_whitening(density: Density, centre: Centre) -> Whitening:
    point, logged = centre.point[: density.size], np.zeros(len(centre.spread), np.bool_)
    return new_whitening(density.joint, [point], centre.bounds, centre.spread.T, logged)


def new_chain(
    density: Density, whitening: Whitening, mode: Floats, seed: np.random.SeedSequence
) -> Chain | None:
    """From a point scattered about the centre, or nearer to it if the density is poor there."""
    rng, step = np.random.default_rng(seed), 0.7 * density.size**-0.25
    target, tree = density.target(mode), new_tree(density.size, 1)
    target.move_to(whitening, tree, np.zeros(density.size))
    # A Gaussian's potential would rise by half its dimension.
    ceiling = tree.picked["potential"][DRAW] + 3 * density.size + 20
    for scatter in (1.0, 1.0, 0.5, 0.25, 0.1, 0.01, 0.0):
        z = scatter * rng.standard_normal(density.size)
        if target.move_to(whitening, tree, z) and not tree.picked["potential"][DRAW] > ceiling:
            return Chain(rng, whitening, z, target.mode, step, StepSize(step))
    return None


@np.errstate(all="ignore")
def run_leg(plan: Plan, chain: Chain) -> Leg:
    density, chain = plan.density, copy.deepcopy(chain)  # an executor may run a task twice
    target, tree = density.target(chain.mode), new_tree(density.size, plan.max_depth)
    whitening, state, draw = chain.whitening, tree.state[0], tree.picked[DRAW]
    target.move_to(whitening, tree, chain.z)
    reports, values, statistics = Replay(density.reports), [], []
    budget = max(_LEG / density.seconds_per_gradient, 30)
    length = plan.warmup + plan.draws
    while budget > 0 and chain.iteration < length and chain.whitening is whitening:
        state["least_depth"] = chain.least_depth * (chain.iteration >= plan.warmup)
        draw_random_numbers(tree, chain.rng)
        target.transition(whitening, tree, chain.step)
        chain.z, chain.iteration = tree.picks[DRAW, POSITION].copy(), chain.iteration + 1
        call_directly(locate, whitening, chain.z, target.place)
        budget -= state["steps"] + 5 * density.is_fused
        if chain.iteration <= plan.warmup:
            _adapt(plan, chain, target.place.point, tree)
            continue
        point = target.complete(chain.rng)
        values.append(np.append(point, reports.at(point).outputs()))
        energies = -draw["potential"], draw["energy"], acceptance(tree), chain.step
        counts = state["depth"], state["steps"], state["diverged"], state["saturated"]
        statistics.append((*energies, *counts))
    chain.mode = target.mode
    return Leg(chain, np.array(values), np.array(statistics, STATISTICS))


def _adapt(plan: Plan, chain: Chain, point: Floats, tree: Tree) -> None:
    edges, n, joint = window_edges(plan.warmup), len(chain.whitening.x), plan.density.joint
    chain.step = chain.tuner.learn(plan.target_accept - acceptance(tree))
    if chain.iteration == plan.warmup:
        chain.step = chain.tuner.settled
    if not 0 < (last := np.searchsorted(edges, chain.iteration)) < len(edges):
        return
    chain.window.add(point[:n], tree.picks[DRAW, GRADIENT, :n])
    chain.window.steps += tree.state["steps"][0]
    every = max((edges[last] - edges[last - 1]) // _CURVATURES, 1)
    if (edges[last] - chain.iteration) % every == 0:
        chain.window.points.append(point.copy())
    if chain.iteration == edges[last]:
        chain.whitening = chain.window.improve(chain.whitening, joint)
        chain.z = np.zeros(len(point))
        chain.least_depth = min(chain.window.least_depth(), plan.max_depth - 1)
        chain.window, chain.step = Window(), chain.tuner.settled
        chain.tuner = StepSize(chain.step)
