"""Any function of a model's parameters and states, with its errors, and with no refit."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from relaplace.definition.compiled import UNCHANGED, Compiled
from relaplace.definition.function import Definition, disagreement, outputs_at
from relaplace.definition.labels import axes_of, row_name
from relaplace.definition.traits.scales import Scales, scales_of
from relaplace.fit import Fit, Named
from relaplace.fit.details import Details, details_of
from relaplace.fitting import solve
from relaplace.fitting.standard_errors import Correction, Directions, Linearised
from relaplace.inference.arguments import at_estimates
from relaplace.inference.posterior import Posterior
from relaplace.inference.prediction.bias import correction, doubts
from relaplace.inference.prediction.recording import Predicted, definition_of, plain_values
from relaplace.inference.prediction.result import Prediction
from relaplace.model import check_signature
from relaplace.support import memory
from relaplace.support.cores import single_threaded_blas
from relaplace.support.errors import ModelError, warn
from relaplace.support.flat import end_to_end, split
from relaplace.support.problems import Problem, listed
from relaplace.support.types import Floats, Indices, Shape
from relaplace.tape.ancestry.blame import first_fault
from relaplace.tape.compiler.program import Program, compile_program
from relaplace.tape.tracing.sites import definition


def predict(
    result: Fit | Posterior,
    function: Callable[[Any, Any], Mapping[str, Any]] | None = None,
    data: Any = None,
    *,
    labels: Mapping[str, Any] | None = None,
    bias_correct: bool = False,
) -> Any:
    """Quantities that the model did not report, or its own on new data. Nothing is refitted.

    From a fit, the result has `estimate`, `se`, `summary` and `covariance_of`, with the numbers
    that `rl.report` would have given. From a posterior it is a posterior of these quantities.

    Args:
        function: `function(p, data)` returns a dict of arrays, in the NumPy of a model. By default
            it is the model's own, and its reports are the result.
        data: By default, the model's own.
        labels: Name → one list of labels for each axis.
        bias_correct: Whether to give means over the random effects, with their errors, in place of
            values at the mode. Draws need no such correction.
    """
    if not isinstance(result, Fit | Posterior):
        raise ModelError(
            f"rl.predict takes a Fit or a Posterior, and not a {type(result).__name__}."
        )
    if not (function is None or callable(function)):
        what = f"rl.predict takes a function second, and not a {type(function).__name__}."
        raise ModelError(f"{what}\nFor the model's own reports on new data, write data=new.")
    if function is not None:
        check_signature(function, "what rl.predict is given")
    if isinstance(result, Posterior):
        found: Any = _from_draws(result, function, data, labels)
    else:
        with np.errstate(all="ignore"):
            found = _from_fit(result, function, data, labels, bias_correct)
    for problem in found.problems:
        if problem not in result.problems:
            warn(problem)
    return found


def _details(
    model: Compiled, predicted: Definition, shapes: dict[str, Shape], labels: Any, scales: Scales
) -> Details:
    axes = axes_of(shapes, labels)
    if predicted is model.definition:
        axes |= {name: model.axes[name] for name in axes if name not in (labels or {})}
    kinds = dict.fromkeys(shapes, "report")
    return Details(kinds, axes, [], np.empty((0, 0)), None, None, None, scales)


def _not_finite(details: Details, lost: Mapping[str, Any], where: str, cause: str) -> list[Problem]:
    places = [(name, np.argwhere(mask)) for name, mask in lost.items()]
    rows = [row_name(x, details.axes[x], index) for x, at in places for index in at[:100].tolist()]
    total = sum(len(at) for _, at in places)
    sentence = f"The prediction of {listed(rows, total)} is not finite {where}.{cause}"
    return [Problem(sentence, "report", rows)] if total else []


def _from_fit(fit: Fit, function: Any, data: Any, labels: Any, corrected: bool) -> Prediction:
    model, flat = at_estimates(fit, "predict")
    predicted, parameters = definition_of(model, flat, function, data), model.parameters
    recorded = predicted.record(flat, Predicted(predicted.function))
    shapes = {x: ids.shape for x, ids in recorded.reports.items()}
    roots = end_to_end(recorded.reports.values())
    scales = (
        model.scales
        if predicted is model.definition
        else scales_of(recorded, parameters, model.scales)
    )
    details = _details(
        model, predicted, shapes, labels, {x: scales[x] for x in shapes if x in scales}
    )
    program = compile_program(recorded.trace, roots)
    _require_agreement(predicted, program, flat)
    directions, theta = _directions(fit), flat[: parameters.n_fixed]

    def linearised() -> tuple[Linearised, Correction | None]:
        marginal = details_of(fit).marginal()
        change = correction(marginal, program, theta, directions.spread) if corrected else None
        return Linearised(marginal, program, parameters.basis, theta, change), change

    @np.errstate(all="ignore")
    def covariance(places: Indices) -> Floats:
        return linearised()[0].covariance(parameters.size + places, directions.spread)

    with single_threaded_blas(not model.joint.has_large_blocks):
        every, change = linearised()
        values, errors = (
            x[parameters.size :] for x in (every.values, every.standard_errors(directions))
        )
    lost, cause = ~np.isfinite(values), ""
    if len(faulty := roots[lost & (roots > 0) & ~np.isfinite(recorded.trace.values(roots))]):
        cause = f"\n  {first_fault(recorded.trace, int(faulty[0])).place}"
    problems = _not_finite(details, split(lost, shapes), "at the estimates", cause)
    problems += doubts(change, details.axes.values(), shapes) if change else []
    estimate, se = (Named(split(x, shapes)) for x in (values, errors))
    return Prediction(estimate, se, corrected, (*fit.problems, *problems), details, covariance)


def _directions(fit: Fit) -> Directions:
    model, solution = details_of(fit).opened()
    found = solution.directions or solve(model, solution.values[: model.parameters.size]).directions
    assert found
    return found._replace(spread=solution.spread)


def _require_agreement(predicted: Definition, program: Program, flat: Floats) -> None:
    plain = {name: np.ravel(x) for name, x in plain_values(predicted, flat).items()}
    if found := disagreement(plain, outputs_at(program, flat), (program,), flat, UNCHANGED):
        raise ModelError(
            f"the function does not compute the same thing each time: {found}.\n"
            f"  {definition(predicted.function)}\nLook for data that it changes in place. To add "
            'random numbers, predict from draws, as rl.sample(fit, "gaussian") gives.'
        )


def _from_draws(posterior: Posterior, function: Any, data: Any, labels: Any) -> Posterior:
    """The function runs on plain arrays, so it may branch, and draw random numbers."""
    if details_of(posterior).solution is None:
        raise ModelError(
            "these draws are predictions, with no parameters.\nPass those of rl.sample."
        )
    model, solution = details_of(posterior).opened()
    parameters, shape = model.parameters, posterior.stats["lp"].shape
    predicted = definition_of(model, solution.values[: parameters.size], function, data)
    count = math.prod(shape)
    owned = (
        posterior.draws[name].reshape(count, -1)[:, parameters.owners[name]]
        for name in parameters.fixed + parameters.random
    )
    draws: dict[str, Floats] = {}
    for k, natural in enumerate(np.hstack(list(owned))):
        values = plain_values(predicted, parameters.basis.coordinates(natural))
        if not k:
            shapes = {name: value.shape for name, value in values.items()}
            size = sum(value.size for value in values.values())
            what = f"keeping {count:,} draws of {size:,} predictions"
            memory.require(16.0 * count * size, what, "Predict less at a time, or from the fit.")
            draws = {name: np.empty((count, *shapes[name])) for name in shapes}
        if {name: value.shape for name, value in values.items()} != shapes:
            what = "the function gives other names or shapes for some draws than for the first."
            raise ModelError(f"{what}\n  {definition(predicted.function)}")
        for name, value in values.items():
            draws[name][k] = value
    details = _details(model, predicted, shapes, labels, {})
    lost = {name: ~np.isfinite(each).all(axis=0) for name, each in draws.items()}
    problems = *posterior.problems, *_not_finite(details, lost, "in some draws", "")
    named = Named({name: each.reshape(shape + shapes[name]) for name, each in draws.items()})
    return dataclasses.replace(posterior, draws=named, _problems=problems, _predicted=details)
