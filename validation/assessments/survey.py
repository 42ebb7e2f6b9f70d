"""A trawl survey: 3,000 Tweedie tows over a Matérn field of 361 vertices by 10 years."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import relaplace as rl
from relaplace import dist

SIDE, YEARS = 19, 10


class Places(NamedTuple):
    """Tows, or the cells of a grid."""

    year: Any
    depth: Any  # three columns of a spline
    projection: Any  # from the vertices of every year
    catch: Any = None


def _matrices() -> list[Any]:
    """Those of the Matérn equation, for right triangles on a square grid."""
    step = sparse.diags([-1.0, 1.0], [0, 1], shape=(SIDE - 1, SIDE))
    stiffness = sparse.csr_array(sparse.kronsum(step.T @ step, step.T @ step))
    return [sparse.eye_array(SIDE**2, format="csr"), stiffness, stiffness @ stiffness]


MATRICES = _matrices()


def places(points: Any, year: Any) -> Places:
    """`points` lie in the unit square."""
    corner, within = np.divmod(points * (SIDE - 1), 1.0)
    first = (year * SIDE**2 + corner @ [SIDE, 1]).astype(int)
    low, high = np.sort(within).T
    middle = first + np.where(within[:, 0] > within[:, 1], SIDE, 1)
    vertices = np.column_stack([first, middle, first + SIDE + 1])
    weights = np.column_stack([1 - high, high - low, low])
    rows = weights.ravel(), vertices.ravel(), 3 * np.arange(len(year) + 1)
    depth = np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1] + points[:, 0])
    projection = sparse.csr_array(rows, (len(year), YEARS * SIDE**2))
    return Places(year, depth[:, None] ** [1, 2, 3], projection)


def field(log_kappa: Any, log_tau: Any, phi: Any) -> Any:
    precision = dist.matern_precision(np.exp(log_kappa), *MATRICES, tau=np.exp(log_tau))
    return dist.Separable(dist.AR1(phi), dist.GMRF(precision))


def log_density(p: Any, at: Places) -> Any:
    return p.year[at.year] + at.depth @ p.depth + at.projection @ p.field.ravel()


def nll(p: Any, tows: Places) -> Any:
    power = 1 + 1 / (1 + np.exp(-p.logit_power))
    catches = dist.Tweedie(np.exp(log_density(p, tows)), np.exp(p.log_dispersion), power)
    states = rl.latent(p.field, field(p.log_kappa, p.log_tau, np.tanh(p.atanh_phi)))
    return states + rl.observe("catch", tows.catch, catches)


def densities(p: Any, grid: Places) -> dict[str, Any]:
    return {"density": np.exp(log_density(p, grid))}


def log_index(p: Any, grid: Places) -> dict[str, Any]:
    return {"log_index": np.log(densities(p, grid)["density"].reshape(YEARS, -1).sum(axis=1))}


def simulate(seed: int = 0, tows: int = 3000) -> Places:
    rng = np.random.default_rng(seed)
    at = places(rng.random((tows, 2)), np.arange(tows) * YEARS // tows)
    states = field(-0.7, -0.5, 0.6).sample(rng, (YEARS, SIDE**2))
    mean = np.exp(1.0 + at.depth @ [0.6, -0.8, 0.2] + at.projection @ states.ravel())
    return at._replace(catch=dist.Tweedie(mean, 2.5, 1.5).sample(rng))


def grid(cells: int = 7000) -> Places:
    """The same cells in every year."""
    points = np.random.default_rng(0).random((cells, 2))
    return places(np.tile(points, (YEARS, 1)), np.repeat(np.arange(YEARS), cells))


def build(tows: Places, function: Any = nll) -> rl.Model:
    start = {"year": np.zeros(YEARS), "depth": np.zeros(3), "field": np.zeros((YEARS, SIDE**2))}
    scalars = "log_kappa", "log_tau", "atanh_phi", "log_dispersion", "logit_power"
    return rl.Model(function, start | dict.fromkeys(scalars, 0.0), tows, random=["field"])
