"""Notice times that are unsorted or skip, on states that the model takes to be evenly spaced."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from relaplace.definition.function import Definition
from relaplace.definition.labels import Axes, as_times
from relaplace.definition.statements import joined
from relaplace.support.problems import Problem, listed
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import Program
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.tracing.sites import Site

_SLACK = 0.25  # of a step, since months and rounded decimal years are not quite even
# Plain numbers count as times, and not as ids, if this share of their steps are even, and they
# span less than this multiple of an unbroken run.
_REGULAR, _SPAN = 0.6, 5


def irregular_times(
    definition: Definition, program: Program, axes: dict[str, Axes], point: Floats
) -> list[Problem]:
    """`point` is one at which no parameter has a special value, as a correlation of zero is."""
    problems = []
    for name in definition.parameters.random:
        for axis, (source, labels) in enumerate(_labels(name, axes, definition)):
            odd, backward = _odd_steps(labels)
            if not odd.any():
                continue
            entries, step = _links(definition, program, name, axis)
            linked = np.bincount(step, minlength=len(odd)) > 0
            if linked.mean() < 0.7 or not (odd := odd & linked).any():
                continue
            if (backward & odd).any():
                odd, fault, remedy = backward & odd, "are out of order", "Sort the rows by time."
            elif any(
                _stand_out(measure, odd, linked & ~odd)
                for measure in _by_step(definition, program, name, axis, point, entries, step)
            ):
                continue
            else:
                fault = "skip, or are unevenly spaced"
                remedy = "Add rows of NaN for the missing times, or use the gaps in the transition."
            jumps = itertools.compress(itertools.pairwise(labels), odd)
            places = listed(f"from {before} to {after}" for before, after in jumps)
            sentence = (
                f"The labels of {source} {fault}: they go {places}. The model links each element "
                f"of {name} to the next as if that were one ordinary step. {remedy}"
            )
            problems.append(Problem(sentence, "labels", [name]))
    return problems


def _labels(
    name: str, axes: dict[str, Axes], definition: Definition
) -> Iterator[tuple[str, Sequence[Any]]]:
    """Those of each axis, and whose they are. A report of the same shape may lend its own."""
    shapes = {key: tuple(map(len, axes[key])) for key in axes}
    alike = [x for x in axes if x not in definition.parameters.starts and shapes[x] == shapes[name]]
    for axis in range(len(axes[name])):
        source = next((x for x in (name, *alike) if not isinstance(axes[x][axis], range)), name)
        yield source, axes[source][axis]


def _odd_steps(labels: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The steps between times that are not of the usual length, and those that go the other way."""
    if len(labels) > 2 and not isinstance(labels, range):
        with contextlib.suppress(ValueError):
            times, is_calendar = as_times(labels)
            steps = np.diff(times)
            steps *= 1 if 2 * (steps > 0).sum() >= len(steps) else -1
            usual = np.sort(np.abs(steps))[(len(steps) - 1) // 2]
            odd = np.abs(steps - usual) > _SLACK * usual
            is_run = odd.mean() <= 1 - _REGULAR and np.ptp(times) < _SPAN * usual * len(times)
            if is_calendar or is_run:
                return odd, steps < 0
    return np.zeros(0, np.bool_), np.zeros(0, np.bool_)


def _links(
    definition: Definition, program: Program, name: str, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian's entries that join neighbours along an axis, and the step that each spans.

    There are none if the states are linked at most distances, as by a dense covariance.
    """
    parameters = definition.parameters
    shape, place = parameters.starts[name].shape, np.full(program.n_random, -1)
    indices = np.unravel_index(parameters.owners[name], shape)
    place[parameters.free_slots(name) - parameters.n_fixed] = indices[axis]
    a, b = place[program.rows], place[program.columns]
    lags = np.where((a >= 0) & (b >= 0), np.abs(a - b), 0)
    is_banded = np.count_nonzero(np.bincount(lags)[1:]) <= (shape[axis] - 1) / 2
    entries = np.flatnonzero((lags == 1) & is_banded)
    return entries, np.minimum(a, b)[entries]


def _by_step(
    definition: Definition,
    program: Program,
    name: str,
    axis: int,
    point: Floats,
    entries: np.ndarray,
    step: np.ndarray,
) -> Iterator[np.ndarray]:
    """Measures of each step with all states alike, so that only the model makes steps differ."""
    parameters, flat, replay = definition.parameters, point.copy(), Replay(program)
    for slots in filter(len, map(parameters.free_slots, parameters.random)):
        flat[slots] = flat[slots].mean() + 0.01
    shape = parameters.starts[name].shape
    yield np.bincount(step, replay.at(flat).hessian()[entries], shape[axis] - 1)
    # A drift that is multiplied by the gap shows in the density, and not in the Hessian.
    with contextlib.suppress(ArithmeticError, ValueError, RuntimeError):
        by_site: dict[Site, list[Any]] = {}
        for term in definition.plain(flat)[1].latent:
            by_site.setdefault(term.site, []).append(term.log_densities)
        for logs in map(joined, by_site.values()):
            if np.ndim(logs) > axis and logs.shape[axis] in (shape[axis] - 1, shape[axis]):
                totals = np.moveaxis(logs, axis, 0).reshape(logs.shape[axis], -1).sum(axis=1)
                yield totals[1 - shape[axis] :]


def _stand_out(measure: Floats, odd: np.ndarray, even: np.ndarray) -> bool:
    low, high = measure[even].min(initial=np.inf), measure[even].max(initial=-np.inf)
    margin = 1e-9 * np.abs(measure[odd])
    return bool(((measure[odd] < low - margin) | (measure[odd] > high + margin)).all())
