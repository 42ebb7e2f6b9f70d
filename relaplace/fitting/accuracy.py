"""How far a fit by quadrature or by importance sampling may be from that by the exact integral."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.laplace import Marginal
from relaplace.laplace.beyond import rules
from relaplace.laplace.beyond.integrator import Integrator
from relaplace.laplace.beyond.rules import IMPORTANCE, QUADRATURE
from relaplace.laplace.inner import Inner, InnerError
from relaplace.optimise import Point
from relaplace.support.problems import Problem, listed
from relaplace.support.types import Floats
from relaplace.tape.runtime.replay import Replay

# The estimates are to be within 0.03 standard errors of the exact ones. A finer rule has some error
# of its own, and a Monte Carlo error is often exceeded.
_SHIFT = {QUADRATURE: 0.02, IMPORTANCE: 0.015}
_ERROR, _FEWEST, _UNDEFINED = 0.1, 100, 1e-3
_BATCHES = 10  # of the jackknife
_JOINT = 'check the fit with rl.sample(fit, "joint")'


class Integral(NamedTuple):
    """How the random effects were integrated out. What is not known is NaN.

    For quadrature, an error is the change that a finer rule makes. For importance sampling it is
    the Monte Carlo standard error.
    """

    method: str = "laplace"
    points: int | None = None
    error: float = math.nan  # of the objective
    shift: float = math.nan  # the largest error of a fixed effect, in its standard errors
    effective_draws: float = math.nan  # in the block that has fewest

    def __str__(self) -> str:
        if self.points is None:
            return "the Laplace approximation"
        if self.method == QUADRATURE:
            return f"quadrature with {self.points} nodes a dimension"
        return f"importance sampling with {self.points:,} draws"

    @property
    def accuracy(self) -> str:
        """A sentence, or nothing."""
        if math.isnan(self.error):
            return ""
        found = f"{self.error:.1g} in the objective"
        if not math.isnan(self.shift):
            found += f", and at most {self.shift:.1g} standard errors in an estimate"
        if self.method == QUADRATURE:
            return f"Its error is about {found}."
        return f"{self.effective_draws:,.0f} are effective. The Monte Carlo error is {found}."


def asked_for(model: Compiled) -> Integral:
    own = model.joint.integrator
    return Integral(own.method, own.points) if own else Integral()


def assess(
    model: Compiled, marginal: Marginal, point: Point, spread: Floats, errors: Floats
) -> tuple[Integral, list[Problem]]:
    """At a minimum, where `marginal` is. `errors` are the fixed effects' standard errors."""
    if not (own := model.joint.integrator) or not marginal.nodes:
        return Integral(), []
    error, slopes, effective = (
        _by_finer_rule(marginal, own, point)
        if own.method == QUADRATURE
        else _by_jackknife(marginal, own)
    )
    moves = np.pad(slopes @ spread @ spread.T, [(0, 0), (0, len(own.blocks))])
    shifts = (
        np.linalg.norm(model.parameters.basis.natural(moves)[:, : len(errors)], axis=0) / errors
    )
    worst = float(np.fmax.reduce(shifts, initial=np.nan))
    found = Integral(own.method, own.points, error, worst, effective)
    names = [model.slot_name(int(k)) for k in np.flatnonzero(shifts > _SHIFT[own.method])]
    problems = []
    if names or not error <= _ERROR or effective < _FEWEST:
        problems.append(Problem(_too_few(found, own, names), "integral", names))
    if (share := marginal.nodes.undefined) > _UNDEFINED:
        sentence = (
            f"The objective is NaN over about {100 * share:.2g}% of the range of some random "
            f"effects, where {found} takes their density to be zero. If that is not meant, write "
            "the model so that it is defined for all their values."
        )
        problems.append(Problem(sentence, "integral", model.parameters.random))
    if (missed := _beyond_reach(marginal, own, point.x)) > _ERROR:
        sentence = (
            f"Some random effects have another mode, which {found} does not reach. It would lower "
            f"the objective by about {missed:.2g}, and the stated accuracy leaves it out. Write "
            f"the model so that each effect has one mode, or {_JOINT}."
        )
        problems.append(Problem(sentence, "modes", model.parameters.random))
    return found, problems


def _beyond_reach(marginal: Marginal, own: Integrator, theta: Floats) -> float:
    """Roughly what is lost in modes that no node is near, as far as two more searches find them.

    One begins from the mirror image of the mode, and one with each effect at another's value.
    """
    joint, mode, count = marginal.joint, marginal.inner.u, len(own.sizes)
    if joint.program.has_constant_hessian:
        return 0.0
    rows, columns, missed = joint.program.rows, joint.program.columns, np.zeros(count)
    weights, search = 2 * joint.halves * marginal.replay.hessian(), Inner(joint)
    reach = np.abs(own.rule.table).max()

    def by_block(u: Floats) -> Floats:
        replay = Replay(own.program).at(np.concatenate([theta, u, 0 * u]))
        return replay.pull(np.ones(1))[len(u) : len(u) + count]

    search.replay.set_fixed(theta)
    for start in (-mode, mode[::-1].copy()):
        with contextlib.suppress(InnerError):
            search.minimise(start, 1e-2, warm=False, patience=50)
            gap = search.u - mode
            squares = np.bincount(own.blocks[rows], weights * gap[rows] * gap[columns], count)
            if (is_far := squares > reach**2).any():
                share = np.logaddexp(0.0, by_block(mode) - by_block(search.u))
                missed = np.fmax(missed, np.where(is_far, share, 0.0))
    return float(missed.sum())


def _by_finer_rule(
    marginal: Marginal, own: Integrator, point: Point
) -> tuple[float, Floats, float]:
    """The change in the objective, and a row with that in its gradient."""
    other = Marginal(marginal.joint.using(own.finer()))
    other.anchor = marginal.inner.u
    other.inner.copy_factor(marginal.inner)
    value, gradient = other.evaluate(point.x)
    return abs(value - point.value), (gradient - point.gradient)[None], math.nan


def _by_jackknife(marginal: Marginal, own: Integrator) -> tuple[float, Floats, float]:
    """The objective's error, rows whose squares add up to the gradient's variance, and the ESS."""
    assert marginal.nodes
    shares = marginal.nodes.shares
    pairs, effective = len(shares) // 2 - 1, float(1 / np.einsum("kb,kb->b", shares, shares).max())
    if pairs < 2:
        return math.inf, np.full((1, marginal.joint.program.n_fixed), np.nan), effective
    gaps = shares[2::2] + shares[3::2] - 2 * np.exp(own.rule.log_weights[2::2])
    error = math.sqrt(np.square(gaps).sum() * pairs / (pairs - 1))
    count, gradients = min(pairs, _BATCHES), []
    for k in range(count):
        rest = shares.copy()
        rest[2 + 2 * (k * pairs // count) : 2 + 2 * ((k + 1) * pairs // count)] = 0.0
        rest /= rest.sum(axis=0)
        gradients.append(marginal.gradient(shares=rest)[0])
    return error, (gradients - np.mean(gradients, axis=0)) * math.sqrt(1 - 1 / count), effective


def _too_few(found: Integral, own: Integrator, names: list[str]) -> str:
    moved = f"{listed(names)} by up to {found.shift:.2g} standard errors, and " if names else ""
    moved += f"the objective by {found.error:.2g}"
    if own.method == QUADRATURE:
        points = own.finer().points
        way = (
            f"Raise points, to {points} or more"
            if points <= rules.MOST_POINTS[QUADRATURE]
            else f"See whether the model is smooth in them, and {_JOINT}"
        )
        return (
            f"Quadrature with {own.points} nodes is not accurate for these random effects: "
            f"{points} would move {moved}. {way}."
        )
    excess = np.nanmax([found.shift / _SHIFT[IMPORTANCE], found.error / _ERROR]) ** 2
    wanted = 2 * own.points * max(excess, _FEWEST / found.effective_draws)
    way = f"Raise points to about {float(f'{wanted:.1g}'):,.0f}" if wanted < 1e6 else "Raise points"
    if found.effective_draws < min(_FEWEST, own.points / 20):
        way = f"So few are effective that the errors may be larger, and more may not help: {_JOINT}"
    return (
        f"Importance sampling is not accurate here. Of its {own.points:,} draws, "
        f"{found.effective_draws:,.0f} are effective, and Monte Carlo error moves {moved}. {way}."
    )
