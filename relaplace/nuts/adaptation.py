"""What warm-up learns: the step size, and the shape of the posterior."""

import math
from dataclasses import dataclass, field

import numpy as np

from relaplace.laplace import Joint
from relaplace.nuts.bounds import Bounds, free
from relaplace.nuts.whitening import Whitening, in_panels
from relaplace.sparse import Factor
from relaplace.support.types import Floats
from relaplace.tape.runtime.replay import Replay

_PRIOR_DRAWS = 2.0  # the weight of the last whitening, in draws
_KNEES = np.array([1 / 4, 1 / 2, 1, 2, 4, 16])  # those that are tried, in posterior sds
_WIDE = 1.5  # from this knee, a parameter is taken to act through its log
_WINDOWS = 0.05, 0.15, 0.35, 0.8  # their edges, as shares of the warm-up
_SMALL = 200  # random effects, whose square fits in a near cache
_MOBILE = 0.5  # 1 − an autocorrelation, up to which twice the steps give over twice the draws
_SHORTEST = 40  # a warm-up shorter than this adapts the step size alone


def window_edges(warmup: int) -> list[int]:
    """The iterations between which the metric is learned, and at which it is then replaced."""
    return [round(share * warmup) for share in _WINDOWS] if warmup >= _SHORTEST else []


@dataclass
class StepSize:
    """Dual averaging, with the constants of Hoffman and Gelman (2014)."""

    first: float
    count: int = 0
    shortfall: float = 0.0
    log_average: float = 0.0

    def learn(self, shortfall: float) -> float:
        """The next step size, from how far the last acceptance rate fell below the target."""
        self.count += 1
        self.shortfall += (shortfall - self.shortfall) / (self.count + 10)
        log_step = math.log(2 * self.first) - math.sqrt(self.count) / 0.05 * self.shortfall
        log_step = min(max(log_step, -300.0), 300.0)
        self.log_average += (log_step - self.log_average) * self.count**-0.75
        return math.exp(log_step)

    @property
    def settled(self) -> float:
        return math.exp(self.log_average) if self.count else self.first


def new_whitening(
    joint: Joint, points: list[Floats], bounds: Bounds, spread: Floats, logged: np.ndarray
) -> Whitening:
    """Centred on the last point, with the Hessian in u and across averaged over all of them.

    Over a posterior, the mean of the Hessian is the covariance of the gradient. If the first is not
    positive definite, as with too few draws or a kink, the second's diagonal stands in.
    """
    n, m = len(spread), len(points[-1]) - len(spread)
    x, shear, spread = free(bounds, points[-1][:n])[0], np.zeros((n, m)), spread.copy("C")
    if not m:
        return Whitening(x, points[-1], bounds, spread, logged, shear, np.empty(0), np.empty(0))
    replay, factor = Replay(joint.program), Factor(joint.analysis)
    entries, cross, squares = np.zeros(len(joint.halves)), np.zeros((n, m)), np.zeros(m)
    for point in points:
        replay.set_fixed(point[:n])
        replay.set_random(point[n:])
        entries += replay.hessian() / len(points)
        squares += replay.gradient() ** 2 / len(points)
        for k, move in enumerate(np.diag(np.where(logged, free(bounds, point[:n])[1], 1.0))):
            cross[k] += replay.push(move, 0.0, gradient=True) / len(points)
    if np.isfinite(cross).all() and factor.factorise(entries):
        for k in range(n):
            shear[k] = -factor.solve(cross[k])
    else:
        usable = np.isfinite(squares) & (squares > 0) & (len(points) > 1)
        factor.factorise(np.zeros(len(entries)), np.where(usable, squares, 1.0))
    is_full = m <= _SMALL and 4 * joint.analysis.size > m * m
    root = in_panels(factor.whiten(np.eye(m)[joint.analysis.position])) if is_full else np.empty(0)
    return Whitening(x, points[-1], bounds, spread, logged, shear, factor.values, root)


@dataclass
class Window:
    """θ, and the gradient in its part of z, at each draw since the whitening was last learnt."""

    thetas: list[Floats] = field(default_factory=list)
    gradients: list[Floats] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)  # some of the draws, whole
    steps: int = 0

    def add(self, theta: Floats, gradient: Floats) -> None:
        self.thetas.append(theta.copy())
        self.gradients.append(gradient.copy())

    def improve(self, whitening: Whitening, joint: Joint) -> Whitening:
        bounds, spread, logged = whitening.bounds, whitening.spread, whitening.logged
        thetas = np.array(self.thetas)
        _, slope, bend = free(bounds, thetas)
        in_theta = (np.linalg.solve(spread, np.transpose(self.gradients)).T + bend) / slope

        def in_x(own: Bounds) -> tuple[Floats, Floats]:
            x, slope, bend = free(own, thetas)
            return x, in_theta * slope - bend

        sd = thetas.std(axis=0)
        if np.isfinite(np.square(in_theta).sum()) and np.ptp(thetas, axis=0).all():
            # Var(x) Var(gradient) is one for a Gaussian, and more for anything else.
            knees = np.minimum(np.outer(_KNEES, sd), bounds.upper - bounds.lower)
            misfits = [np.var(in_x(bounds._replace(knee=k)), axis=1).prod(0) for k in knees]
            before = in_x(bounds)[0].std(axis=0)
            bounds = bounds._replace(knee=knees[np.argmin(misfits, axis=0), np.arange(len(sd))])
            x, gradients = (each - each.mean(axis=0) for each in in_x(bounds))
            spread = spread * (x.std(axis=0) / before)
            spread = _root(np.linalg.solve(spread.T, x.T).T, gradients @ spread.T).T @ spread
            logged = bounds.knee > _WIDE * sd
        return new_whitening(joint, self.points, bounds, spread, logged)

    def least_depth(self) -> int:
        """The depth of tree at which the slowest parameter would stop moving as a random walk.

        While it does, 1 − its autocorrelation grows as the square of a trajectory's length.
        """
        ranks = np.argsort(np.argsort(self.thetas, axis=0, kind="stable"), axis=0)
        mobility = np.mean(np.diff(ranks, axis=0) ** 2, axis=0) / (2 * ranks.var(axis=0))
        slack = mobility.min(initial=1)
        if slack > _MOBILE or len(ranks) < 100:
            return 0
        longer = np.clip(math.sqrt(0.9 / max(slack, 0.01)), 2.0, 4.0)
        return round(math.log2(longer * (self.steps / len(ranks) + 1)))


def _root(positions: Floats, gradients: Floats) -> Floats:
    """A root of the Σ that solves Σ Cov(gradient) Σ = Cov(position).

    For a Gaussian that is its covariance, from far fewer draws than Cov(position) would need. Along
    a direction that the draws have not explored, it is one.
    """
    prior = _PRIOR_DRAWS * np.eye(positions.shape[1])
    wide, steep = positions.T @ positions + prior, gradients.T @ gradients + prior
    root = _power(steep, 0.5)
    return _power(steep, -0.5) @ _power(root @ wide @ root, 0.25)


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-15 * values.max(initial=0.0)) ** exponent) @ vectors.T
