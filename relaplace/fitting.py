"""From a compiled model and a start to the numbers of a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relaplace import diagnosis
from relaplace.compiled import Compiled
from relaplace.cores import single_threaded_blas
from relaplace.laplace import Marginal
from relaplace.optimise import Optimum, Problem, minimise
from relaplace.parameters import Floats
from relaplace.uncertainty import Directions, Linearised


@dataclass(frozen=True)
class Solution:
    """`values` and `errors` run over the free fixed effects, the random ones, and the reports."""

    nll: float
    converged: bool
    at_minimum: bool  # if perhaps not a unique one
    problems: list[str]
    values: Floats
    errors: Floats
    spread: Floats  # the covariance of the fixed effects is spread · spreadᵀ, where it has meaning
    hessian: Floats
    evaluations: int


def solve(
    model: Compiled, start: Floats, tick: Callable[[Marginal], None] | None = None
) -> Solution:
    parameters, marginal = model.parameters, Marginal(model.joint, tick)
    theta, u = np.split(start, [parameters.n_fixed])
    if not np.array_equal(u, model.joint.start):
        marginal.anchor = u
    unused = ~model.joint.program.uses_fixed()
    lower, upper = (
        np.where(unused, theta, parameters.lower),
        np.where(unused, theta, parameters.upper),
    )
    problem = Problem(marginal, lower, upper, exact=not len(u), costly=model.joint.is_costly)
    with np.errstate(all="ignore"), single_threaded_blas(not model.joint.has_large_blocks):
        first = problem.settle(theta)
        if not first.finite:
            return _unstarted(model, marginal, start)
        optimum, other_mode = _minimise_over_modes(problem, marginal, minimise(problem, first))
        return _solution(diagnosis.Ending(model, marginal, theta, optimum, unused, other_mode))


def _minimise_over_modes(
    problem: Problem, marginal: Marginal, optimum: Optimum
) -> tuple[Optimum, float | None]:
    """Warm starts follow one mode of the random effects. See whether a cold start finds the same.

    Returns the objective at the other mode too, if there is one.
    """
    joint = marginal.joint
    if not len(joint.start) or joint.program.steady_hessian or optimum.runaway:
        return optimum, None
    for last in (False, True):
        theta, height = optimum.point.x, marginal.inner.value
        other = marginal.other_mode(theta)
        if other is None:
            return optimum, None
        if last or other.value >= height:
            break
        anchor, marginal.anchor = marginal.anchor, other.u
        if not (moved := problem.settle(theta)).finite:
            marginal.anchor = anchor
            marginal.value(theta)
            break
        optimum = minimise(problem, moved)
    return optimum, other and other.marginal


def _solution(ending: diagnosis.Ending) -> Solution:
    model, marginal, _, optimum, unused, _ = ending
    curvature, theta, n = optimum.curvature, optimum.point.x, len(unused)
    verdict = diagnosis.diagnose(ending)
    flat = np.reshape([each.probe for each in curvature.flats], (len(curvature.flats), n)).T
    flat = np.hstack([flat, 1e100 * np.eye(n)[:, unused]])
    linearised = Linearised(marginal, model.reports, theta)
    errors = linearised.standard_errors(
        Directions(curvature.spread, flat, np.eye(n)[:, curvature.held])
    )
    errors[:n][verdict.without_error] = np.nan
    if not verdict.at_minimum:
        errors[:] = np.nan
    problems = verdict.problems + diagnosis.of_reports(model, linearised.values)
    return Solution(
        optimum.point.value,
        verdict.converged,
        verdict.at_minimum,
        problems,
        linearised.values,
        errors,
        curvature.spread,
        curvature.slopes @ curvature.slopes.T,
        marginal.evaluations,
    )


def _unstarted(model: Compiled, marginal: Marginal, start: Floats) -> Solution:
    n = model.parameters.n_fixed
    values = np.append(start, np.full(len(model.reports.outputs.node), np.nan))
    problems, nothing = [diagnosis.of_start(model, marginal, start)], np.full((n, n), np.nan)
    errors = np.full(len(values), np.nan)
    return Solution(math.nan, False, False, problems, values, errors, nothing, nothing, 0)
