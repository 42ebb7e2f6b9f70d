"""Draw from the posterior of a fitted model."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.fit import Fit
from relaplace.fitting.diagnosis import named
from relaplace.inference.arguments import count, opened, seeds, share
from relaplace.inference.posterior import Posterior
from relaplace.inference.posterior.gaussian import gaussian_posterior
from relaplace.inference.posterior.result import assemble
from relaplace.nuts.centre import Centre, find_centre
from relaplace.nuts.chain import Chain, Leg, Plan, first_whitening, new_chain, run_leg
from relaplace.nuts.targets import Density
from relaplace.optimise import Flat
from relaplace.support import memory
from relaplace.support.cores import single_threaded_blas
from relaplace.support.errors import ModelError, warn
from relaplace.support.problems import Problem, listed
from relaplace.support.types import Bools
from relaplace.support.workers import Workers
from relaplace.tape.compiler.program import Program, compile_program

METHODS = ("laplace", "joint", "gaussian")


def sample(
    fit: Fit,
    method: str = "laplace",
    draws: int = 1000,
    chains: int = 4,
    seed: Any = None,
    *,
    warmup: int = 500,
    target_accept: float = 0.9,
    max_depth: int = 10,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample exp(−nll) by NUTS. A parameter with no prior in the model is flat within its bounds.

    Args:
        method: "laplace" samples the fixed effects on the model's marginal, and then the states
            from their conditional Gaussian. "joint" samples all together, with no approximation.
            "gaussian" gives independent draws from the joint normal approximation.
        draws: How many each chain keeps, after `warmup` more that adapt it.
        seed: The same seed gives the same draws, however many workers there are.
        target_accept: A higher one gives shorter steps, and fewer divergences.
        max_depth: A trajectory has fewer than 2 ** max_depth steps.
        executor: Where the chains run. By default, a long run spreads over this machine's cores.
        progress: Whether to show it. By default a long run does, on a terminal.

    Ctrl-C ends the run and keeps the draws so far. Each problem is a `ConvergenceWarning`.
    """
    model, solution = opened(fit, "sample")
    if method not in METHODS:
        raise ModelError(f"method must be one of {', '.join(METHODS)}, and not {method!r}.")
    draws, chains = count("draws", draws), count("chains", chains)
    settings = count("warmup", warmup, 0), draws, share("target_accept", target_accept)
    max_depth, streams = count("max_depth", max_depth, 1, 16), seeds(seed, chains)
    what = f"keeping {chains * draws:,} draws of {len(solution.values):,} quantities"
    memory.require(16.0 * chains * draws * len(solution.values), what, "Ask for fewer draws.")
    if method == "gaussian":
        with np.errstate(all="ignore"):
            return _announced(gaussian_posterior(fit, draws, streams))
    _require_proper(model, method)

    parameters, n = model.parameters, model.parameters.n_fixed
    estimate = solution.values[: parameters.size]
    with np.errstate(all="ignore"), single_threaded_blas():
        limits = parameters.lower, parameters.upper
        joint = model.joint if method == "laplace" else model.joint.using(None)
        centre = find_centre(joint, estimate, solution.errors[:n], solution.hessian, limits)
        first_order = _first_order(model, estimate, method)
        density = Density(joint, first_order, model.reports)
        plan = Plan(density, *settings, max_depth)
        started = _start(fit, plan, centre, streams)

    legs, problems = _run(plan, started, executor, progress)
    endless = np.isinf(parameters.upper - parameters.lower)
    if flats := [flat.members for flat in centre.flats if _is_open(flat, endless)]:
        names = [model.slot_name(int(slot)) for slot in np.flatnonzero(np.any(flats, axis=0))]
        sentence = (
            f"The posterior may be improper: it is flat along {listed(names)}, so the chains can "
            "wander off. Add a prior, or bounds."
        )
        problems.append(Problem(sentence, "improper", names))
    return _announced(assemble(fit, method, legs, problems))


def _is_open(flat: Flat, endless: Bools) -> bool:
    """Whether chains can go on along it. A walk shows that of one parameter, but not of a ridge."""
    may_go_on = flat.members.sum() > 1 or any(flat.open_ends)
    return bool(may_go_on and not flat.rough and (flat.members & endless).any())


def _announced(posterior: Posterior) -> Posterior:
    for problem in posterior.problems:
        warn(problem)
    return posterior


def _require_proper(model: Compiled, method: str) -> None:
    parameters = model.parameters
    if not (parameters.n_fixed if method == "laplace" else parameters.size):
        raise ModelError(
            "the model has no free fixed effects to sample.\n"
            'With random effects alone, use method="joint".'
        )
    endless = ~model.joint.program.uses_fixed() & np.isinf(parameters.upper - parameters.lower)
    if (endless := np.append(endless, model.joint.unused)).any():
        raise ModelError(
            f"the posterior is improper: the objective never uses {named(model, endless)}.\n"
            "Freeze what is not needed, or give it a prior."
        )


def _first_order(model: Compiled, estimate: np.ndarray, method: str) -> Program | None:
    if not model.joint.program.n_random:
        return model.joint.program
    if method == "laplace":
        return None
    recorded = model.record_again(estimate)
    return compile_program(recorded.trace, np.array([recorded.objective], np.int32), total=True)


def _start(fit: Fit, plan: Plan, centre: Centre, streams: list[Any]) -> list[Chain]:
    whitening, mode = first_whitening(plan.density, centre), centre.point[len(centre.spread) :]
    chains = [new_chain(plan.density, whitening, mode, stream) for stream in streams]
    if not all(chains):
        remedy = "Mend the fit first" + ("." if plan.density.first_order else ', or try "joint".')
        lines = ["no chain can begin: the density or its gradient is not finite at the estimates."]
        raise ModelError("\n".join([*lines, *fit.problems, remedy]))
    return [chain for chain in chains if chain]


def _run(
    plan: Plan, chains: list[Chain], executor: Executor | None, progress: bool | None
) -> tuple[list[tuple[np.ndarray, np.ndarray]], list[Problem]]:
    """Each chain's values and statistics, and the problem that an interruption makes."""
    length, kept = plan.warmup + plan.draws, [list[Leg]() for _ in chains]
    work, problems = ("Sampling", length * len(chains), "iterations"), []
    try:
        with Workers(plan, executor, progress, work, threads=plan.density.is_fused) as workers:
            for key, chain in enumerate(chains):
                workers.add(key, run_leg, chain)
            for key, outcome in workers.finished():
                leg = outcome.result()
                if len(leg.values):
                    kept[key].append(leg._replace(chain=None))
                workers.advance(leg.chain.iteration - chains[key].iteration)
                chains[key] = leg.chain
                if leg.chain.iteration < length:
                    workers.add(key, run_leg, leg.chain)
    except KeyboardInterrupt:
        if not any(kept):
            raise
        sentence = "Sampling was interrupted, so there are fewer draws than were asked for."
        problems.append(Problem(sentence, "interrupted"))
    # Chains of unequal length are cut to the one length that keeps most draws.
    lengths = [sum(len(leg.values) for leg in legs) for legs in kept]
    cut = max(lengths, key=lambda each: each * sum(other >= each for other in lengths))
    return [
        (
            np.concatenate([leg.values for leg in legs])[:cut],
            np.concatenate([leg.statistics for leg in legs])[:cut],
        )
        for legs, made in zip(kept, lengths, strict=True)
        if made >= cut
    ], problems
