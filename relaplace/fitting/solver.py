"""From a compiled model and a start to the numbers of a fit."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.conditioning import with_fixed_decorrelated
from relaplace.fitting import diagnosis
from relaplace.fitting.absorbed import absorbed
from relaplace.fitting.accuracy import Integral, asked_for, assess
from relaplace.fitting.search import Search
from relaplace.fitting.standard_errors import Directions, Linearised
from relaplace.laplace import Joint, Marginal
from relaplace.laplace.profiled import profiled
from relaplace.optimise import Optimum, Problem, minimise
from relaplace.optimise.descent import first_hessian
from relaplace.optimise.problem import typical
from relaplace.optimise.quadratic import least_share
from relaplace.support.cores import single_threaded_blas
from relaplace.support.problems import Problem as Finding
from relaplace.support.types import Bools, Floats

Tick = Callable[[Marginal], None] | None

_ILL_CONDITIONED = 1e-4  # the least eigenvalue of the Hessian, scaled to a unit diagonal


@dataclass(frozen=True)
class Solution:
    """`values` and `errors` run over the free fixed effects, the random ones, and the reports.

    The random effects' `values` are the engine's coordinates, which `by_name` makes natural.
    """

    nll: float
    converged: bool
    at_minimum: bool  # if perhaps not a unique one
    problems: list[Finding]
    values: Floats
    errors: Floats
    spread: Floats  # the covariance of the fixed effects is spread · spreadᵀ, where it has meaning
    hessian: Floats
    evaluations: int
    directions: Directions | None = None  # which the first release did not keep
    integral: Integral | None = None


def solve(
    model: Compiled, start: Floats, tick: Tick = None, curvature: Floats | None = None
) -> Solution:
    """`curvature` is a guess at the Hessian near the start, with NaN in the rows that it lacks."""
    with np.errstate(all="ignore"), single_threaded_blas(not model.joint.has_large_blocks):
        return _solve(model, start, tick, curvature, may_decorrelate=True)


def _search(model: Compiled, joint: Joint, start: Floats, tick: Tick, held: Bools) -> Search:
    parameters, marginal = model.parameters, Marginal(joint, tick)
    theta, u = np.split(start, [parameters.n_fixed])
    if not np.array_equal(u, joint.start):
        marginal.anchor = u
    costly = joint.is_slow
    lower, upper = (np.where(held, theta, side) for side in (parameters.lower, parameters.upper))
    problem = Problem(marginal, lower, upper, not (len(u) or costly), costly, profiled(marginal))
    return Search(problem, marginal, parameters.start[: len(theta)], model.autocorrelations)


def _solve(
    model: Compiled,
    start: Floats,
    tick: Tick,
    curvature: Floats | None,
    *,
    may_decorrelate: bool,
    redundant: Bools | None = None,
) -> Solution:
    """A better integral begins where Laplace's has ended, whose gradients are far cheaper."""
    laplace, theta, spent = model.joint.using(None), start[: model.parameters.n_fixed], 0
    unused = ~laplace.program.uses_fixed() | (False if redundant is None else redundant)
    search = _search(model, laplace, start, tick, unused)
    problem, marginal = search.problem, search.marginal
    if not (first := problem.settle(theta)).finite:
        return _unstarted(model, marginal, start)
    hessian = first_hessian(problem, first := search.begin(first), curvature)
    if may_decorrelate and least_share(hessian) < _ILL_CONDITIONED:
        if twin := with_fixed_decorrelated(model):
            return _solve_twin(model, twin, start, tick, marginal.evaluations)
        may_decorrelate = False
    optimum = minimise(problem, first, hessian)
    if redundant is None and (optimum.curvature.flats or not optimum.settled):
        found = absorbed(laplace, theta, optimum.point.x, ~unused)
        if found.any():
            return _solve(
                model, start, tick, None, may_decorrelate=may_decorrelate, redundant=found
            )
    # A start may be too far off for its Hessian to show that columns are collinear.
    if may_decorrelate and optimum.in_doubt and (twin := with_fixed_decorrelated(model)):
        return _solve_twin(model, twin, start, tick, marginal.evaluations)
    if not (own := model.joint.integrator):
        optimum = search.improve(optimum)
    for k, integrator in enumerate(filter(None, [own and own.coarser(), own])):
        before, search = search, _search(model, model.joint.using(integrator), start, tick, unused)
        spent += before.marginal.evaluations
        if not (better := search.take_over(before, optimum, theta, thorough=not k)):
            return _unstarted(model, search.marginal, start)
        optimum = better
    problem, marginal = search.problem, search.marginal
    optimum, other_mode = _minimise_over_modes(problem, marginal, optimum)
    solution = _solution(diagnosis.Ending(model, marginal, theta, optimum, unused, other_mode))
    return dataclasses.replace(solution, evaluations=solution.evaluations + spent)


def _solve_twin(model: Compiled, twin: Compiled, start: Floats, tick: Tick, spent: int) -> Solution:
    """Solve the same model in other coordinates of its fixed effects, and come back."""
    n, size, basis = model.parameters.n_fixed, model.parameters.size, twin.parameters.basis
    forth, back = (basis.operator(size, inverse=x)[:n, :n] for x in (True, False))
    found = _solve(twin, np.append(forth @ start[:n], start[n:]), tick, None, may_decorrelate=False)
    return dataclasses.replace(
        found,
        values=np.append(back @ found.values[:n], found.values[n:]),
        spread=back @ found.spread,
        hessian=forth.T @ found.hessian @ forth,
        evaluations=found.evaluations + spent,
        directions=found.directions and Directions(*(back @ x for x in found.directions)),
    )


def _minimise_over_modes(
    problem: Problem, marginal: Marginal, optimum: Optimum
) -> tuple[Optimum, float | None]:
    """Warm starts follow one mode of the random effects. See whether a cold start finds the same.

    Returns the objective at the other mode too, if there is one.
    """
    joint = marginal.joint
    if not len(joint.start) or joint.program.has_constant_hessian or optimum.runaway:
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
    reach = np.where(model.joint.program.uses_fixed(), 100 * typical(theta), 1e100)
    flats = enumerate(curvature.flats)
    probes = [_probe(each.probe, k in verdict.saturated, theta) for k, each in flats]
    probes += [*verdict.moot, *np.diag(reach)[unused]]
    flat = np.reshape(probes, (len(probes), n)).T
    linearised = Linearised(marginal, model.reports, model.parameters.basis, theta)
    directions = Directions(curvature.spread, flat, np.eye(n)[:, curvature.held])
    errors = linearised.standard_errors(directions)
    errors[np.flatnonzero(diagnosis.moved(model, verdict.without_error))] = np.nan
    if not verdict.at_minimum:
        errors[:] = np.nan
    problems = verdict.problems + diagnosis.of_reports(model, linearised.values)
    integral = asked_for(model)
    if verdict.at_minimum:
        integral, coarse = assess(model, marginal, optimum.point, curvature.spread, errors[:n])
        problems += coarse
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
        directions,
        integral,
    )


def _probe(probe: Floats, is_saturated: bool, theta: Floats) -> Floats:
    """A move along a flat direction, by whose effect on a quantity that is judged undetermined.

    A correlation has only a little way left to go, which a long straight move would overstate.
    """
    if not is_saturated:
        return probe
    return probe * min(1.0, abs(theta[np.argmax(abs(probe))] / abs(probe).max()))


def _unstarted(model: Compiled, marginal: Marginal, start: Floats) -> Solution:
    n = model.parameters.n_fixed
    values = np.append(start, np.full(len(model.reports.outputs.node), np.nan))
    problems, nothing = [diagnosis.of_start(model, marginal, start)], np.full((n, n), np.nan)
    errors = np.full(len(values), np.nan)
    return Solution(
        math.nan,
        False,
        False,
        problems,
        values,
        errors,
        nothing,
        nothing,
        0,
        None,
        asked_for(model),
    )
