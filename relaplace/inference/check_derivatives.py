"""A second opinion on a model's derivatives."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.function import points_near
from relaplace.definition.parameters import FROZEN
from relaplace.definition.statements import Statements
from relaplace.inference.tabled import Tabled
from relaplace.laplace import Marginal
from relaplace.model import Model, compiled_of
from relaplace.support.errors import muted
from relaplace.support.problems import listed
from relaplace.support.types import DataFrame, Floats
from relaplace.tape.runtime.replay import Replay

_TOLERANCE = 1e-6
_COLUMNS = ["derivative", "name", "tape", "reference", "error", "against", "ok"]


@dataclass(frozen=True, repr=False, eq=False)
class DerivativeCheck(Tabled):
    """`table` has a row for each derivative and name, and `ok` says whether all of them agree."""

    table: DataFrame

    @property
    def ok(self) -> bool:
        return bool(self.table["ok"].all())

    def _headline(self) -> str:
        wrong = self.table["name"][~self.table["ok"]].unique()
        verdict = f"DISAGREE in {listed(wrong)}" if len(wrong) else "agree"
        return f"The derivatives {verdict}."


def check_derivatives(model: Model) -> DerivativeCheck:
    """Compare the tape's derivatives with independent ones, at a point near the start.

    The joint gradient and Hessian are compared with autograd where it can run the function, and
    with finite differences otherwise. The marginal gradient is always compared with differences,
    which also tests any derivative that was given to an external function. Each name's derivative
    is taken along one random direction through its elements.
    """
    import pandas as pd

    compiled = compiled_of(model)
    compiled.require_unchanged(compiled.parameters.start)
    n, marginal = compiled.parameters.n_fixed, Marginal(compiled.joint)
    for flat in points_near(compiled.parameters):
        if math.isfinite(marginal.value(flat[:n]) + compiled.definition.plain(flat)[0]):
            break
    with np.errstate(all="ignore"):
        rows = [*_joint_rows(compiled, flat), *_marginal_rows(compiled, flat)]
    return DerivativeCheck(pd.DataFrame(rows, columns=_COLUMNS).astype({"ok": bool}))


def _directions(
    model: Compiled, flat: Floats, names: tuple[str, ...]
) -> Iterator[tuple[str, Floats]]:
    rng = np.random.default_rng(1)
    for name in names:
        slots = model.parameters.slots[name]
        if len(slots := slots[slots != FROZEN]):
            direction = np.zeros(len(flat))
            sizes = np.maximum(np.abs(flat[slots]), 0.1)
            direction[slots] = rng.uniform(0.5, 1.0, len(slots)) * sizes
            yield name, direction


def _joint_rows(model: Compiled, flat: Floats) -> Iterator[tuple[Any, ...]]:
    parameters, program = model.parameters, model.joint.program
    n, replay = parameters.n_fixed, Replay(program)

    def taped_gradient(x: Floats) -> Floats:
        replay.at(x).pull(outputs=np.ones(1))
        return np.append(replay.pull_fixed(), replay.gradient())

    gradient, entries = taped_gradient(flat), 2 * model.joint.halves * replay.hessian()
    exact = _by_autograd(model, flat, None)
    for name, v in _directions(model, flat, parameters.fixed + parameters.random):
        opinion = None if exact is None else exact @ v
        slope = partial(_difference, lambda x: model.definition.plain(x)[0], flat, v)
        yield "gradient", name, *_judged(gradient @ v, opinion, slope)
    everywhere = np.append(np.zeros(n), np.random.default_rng(2).uniform(-1, 1, len(flat) - n))
    exact = None if exact is None or n == len(flat) else _by_autograd(model, flat, everywhere)
    for name, v in _directions(model, flat, parameters.random):
        a, b, i, j = v[n:], everywhere[n:], program.rows, program.columns
        taped = entries @ (a[i] * b[j] + a[j] * b[i]) / 2
        opinion = None if exact is None else exact @ v
        slope = partial(_difference, lambda x: taped_gradient(x) @ everywhere, flat, v)
        yield "Hessian", name, *_judged(taped, opinion, slope)


def _marginal_rows(model: Compiled, flat: Floats) -> Iterator[tuple[Any, ...]]:
    n, marginal = model.parameters.n_fixed, Marginal(model.joint)
    value, gradient = marginal.evaluate(flat[:n])
    if math.isfinite(value):
        marginal.accept()
    for name, v in _directions(model, flat, model.parameters.fixed):
        slope = partial(_difference, marginal.value, flat[:n], v[:n])
        yield "marginal gradient", name, *_judged(gradient @ v[:n], None, slope)


def _by_autograd(model: Compiled, flat: Floats, direction: Floats | None) -> Floats | None:
    """The gradient, or the Hessian times a direction; None if autograd cannot run the function."""
    import autograd
    import autograd.numpy as anp

    # autograd warns of a result that reads nothing of x, so each reads an empty slice of it.
    gradient = autograd.grad(lambda x: model.definition.run(x, Statements()) + anp.sum(x[:0]))
    along = autograd.grad(lambda x: anp.dot(gradient(x), direction) + anp.sum(x[:0]))
    try:
        with muted():
            return np.asarray((gradient if direction is None else along)(flat), float)
    except Exception:
        return None


def _judged(taped: Any, exact: Any, by_differences: Callable[[], Any]) -> tuple[Any, ...]:
    # autograd lets NaN out of a branch that was not taken, so differences have the last word.
    if exact is not None and math.isclose(taped, exact, rel_tol=1e-9, abs_tol=1e-9):
        return taped, exact, abs(taped - exact), "autograd", True
    differenced, doubt = by_differences()
    error, size = abs(taped - differenced), abs(differenced)
    ok = error <= _TOLERANCE * (size + 1e-3) + min(10 * doubt, 1e-3 * (1 + size))
    return taped, differenced, error, "finite differences", ok


def _difference(function: Callable[[Floats], Any], x: Floats, v: Floats) -> tuple[float, float]:
    """The slope along v, from the step at which extrapolated central differences settle best."""
    steps = 4.0 ** -np.arange(3, 20)
    central = ((function(x + h * v) - function(x - h * v)) / (2 * h) for h in steps)
    refined = (fine + (fine - coarse) / 15 for coarse, fine in itertools.pairwise(central))
    best = math.nan, math.inf
    for coarse, fine in itertools.pairwise(refined):
        if abs(fine - coarse) < best[1]:
            best = fine, abs(fine - coarse)
        elif best[1] < 1e-3 * (1 + abs(best[0])):
            break
    return best
