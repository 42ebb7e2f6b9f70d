"""What it means in the model when parameters head for the end of their range.

It is read by comparing the estimates with a point where those parameters still matter. Their names
play no part.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace import dist
from relaplace.definition.compiled import Compiled
from relaplace.definition.statements import Statements, Term
from relaplace.dist.family import Family
from relaplace.fitting.diagnosis.verdict import Ending
from relaplace.support.problems import listed
from relaplace.support.types import Floats

VARIANCE, CORRELATION = "a variance goes to zero", "a correlation goes to ±1"
SINGULAR = "the correlations leave a combination of the effects with no variance"
_EXTRA = "the extra variance goes to zero"
_SHRUNK = 0.2  # of what it was where it mattered


def _sds(cov: Floats) -> Floats:
    return np.sqrt(np.diagonal(cov, 0, -2, -1))


def _independence(cov: Floats) -> Floats:
    """The least eigenvalue of the correlation matrix."""
    sds = _sds(cov)
    return np.linalg.eigvalsh(np.nan_to_num(cov / sds[..., None] / sds[..., None, :]))[..., 0]


def _scale_of_field(field: Family) -> Floats:
    return 1 / np.abs(field.parameter_arrays()[0]).max()


# For each distribution: what may happen to it, and a number that goes to zero as that does.
_MARGINS: dict[type, dict[str, Callable[[Any], Any]]] = {
    dist.Normal: {VARIANCE: lambda d: d.sd},
    dist.LogNormal: {VARIANCE: lambda d: d.sdlog},
    dist.Logistic: {VARIANCE: lambda d: d.scale},
    dist.StudentT: {VARIANCE: lambda d: d.scale, "the tails become a normal's": lambda d: 1 / d.df},
    dist.Gamma: {VARIANCE: lambda d: 1 / d.shape},
    dist.InverseGamma: {VARIANCE: lambda d: 1 / d.shape},
    dist.Weibull: {VARIANCE: lambda d: 1 / d.shape},
    dist.Beta: {VARIANCE: lambda d: 1 / (d.a + d.b)},
    dist.Dirichlet: {VARIANCE: lambda d: 1 / d.alpha.sum(axis=-1)},
    dist.Tweedie: {
        "the power goes to 2, which gives a gamma,": lambda d: 2 - d.power,
        "the power goes to 1, which gives a scaled Poisson,": lambda d: d.power - 1,
        VARIANCE: lambda d: d.dispersion,
    },
    dist.NegativeBinomial: {_EXTRA: lambda d: 1 / d.size},
    dist.BetaBinomial: {_EXTRA: lambda d: 1 / (d.a + d.b)},
    dist.DirichletMultinomial: {_EXTRA: lambda d: 1 / d.alpha.sum(axis=-1)},
    dist.ZeroInflated: {"the share of extra zeros vanishes": lambda d: d.p},
    dist.AR1: {VARIANCE: lambda d: d.sd, CORRELATION: lambda d: 1 - np.abs(d.phi)},
    dist.MultivariateNormal: {
        VARIANCE: lambda d: _sds(d.cov),
        CORRELATION: lambda d: _independence(d.cov),
    },
    dist.GMRF: {VARIANCE: _scale_of_field},
    dist.Intrinsic: {VARIANCE: _scale_of_field},
    dist.ICAR: {VARIANCE: _scale_of_field},
    dist.Toeplitz: {VARIANCE: lambda d: d.autocovariance[0]},
    dist.Circulant: {VARIANCE: lambda d: d.autocovariance[0]},
    dist.RandomWalk: {VARIANCE: lambda d: d.sd},
    dist.Matern: {
        "the range goes to zero, far below what the mesh can show,": lambda d: d.range,
        VARIANCE: lambda d: d.sd,
        "the range grows without limit": lambda d: 1 / d.range,
    },
    dist.SkewNormal: {
        VARIANCE: lambda d: d.scale,
        "one tail vanishes": lambda d: 1 / np.hypot(1, d.shape),
    },
    dist.GeneralisedGamma: {
        "one tail vanishes": lambda d: 1 / np.hypot(1, d.q),
        VARIANCE: lambda d: d.sigma,
    },
    dist.VonMises: {
        VARIANCE: lambda d: 1 / d.kappa,
        "the angles become uniform": lambda d: d.kappa,
    },
    dist.COMPoisson: {VARIANCE: lambda d: 1 / d.nu, "the counts become geometric": lambda d: d.nu},
    dist.LogisticNormal: {VARIANCE: lambda d: _sds(d.cov)},
    dist.Mixture: {"a component's weight vanishes": lambda d: np.concatenate(d.weights, axis=None)},
    dist.Ordinal: {"a category vanishes": lambda d: np.diff(d.cutpoints, axis=0)},
}


class Meaning(NamedTuple):
    what: str
    where: str
    margin: float  # what is left of it at the estimates
    share: float  # the same, beside what there was where it mattered

    def __str__(self) -> str:
        return f"{self.what} {self.where}"


def statements_at(model: Compiled, flat: Floats) -> Statements:
    """Empty if the function cannot be run there."""
    try:
        return model.definition.plain(flat)[1]
    except (ArithmeticError, ValueError, RuntimeError):
        return Statements()


def line_of(term: Term) -> str:
    """Empty for a private module's, such as the formula model's, which is no help to its user."""
    line = str(term.site).partition("  ")[0]
    return "" if line.startswith("_") and not line.startswith("__") else line


def _is_pair(distribution: Any) -> bool:
    """Whether two of the effects are enough to make their covariance singular."""
    if not isinstance(distribution, dist.MultivariateNormal) or distribution.cov.shape[-1] < 3:
        return True
    sds = _sds(cov := distribution.cov)
    return bool(np.max(np.tril(abs(cov / sds[..., None] / sds[..., None, :]), -1)) > 0.99)


def meaning(ending: Ending, theta: Floats) -> Meaning | None:
    """What vanishes on the way from these fixed effects to the estimates."""
    model, here, marginal = ending.model, ending.estimates, ending.beside()
    found = marginal.value(theta, 1e-6) < np.inf
    there = np.append(theta, marginal.inner.u if found else ending.marginal.inner.u)
    for near, far in zip(*(statements_at(model, x).terms for x in (there, here)), strict=False):
        for (what, old), (_, new) in zip(
            *(_margins(x.distribution) for x in (near, far)), strict=True
        ):
            if np.any(shrunk := np.abs(new) < _SHRUNK * old):
                where = f"in the {far.distribution.name} at {line_of(far)}".removesuffix(" at ")
                what = SINGULAR if what == CORRELATION and not _is_pair(far.distribution) else what
                left = np.abs(new)[shrunk]
                return Meaning(what, where, left.min(), (left / old[shrunk]).min())
    if not (found and len(model.joint.start)):
        return None
    # No statement shows it, but the random effects may: their scale is in the model's arithmetic.
    n, pinned = len(theta), np.zeros(len(model.joint.start), np.bool_)
    pinned[model.joint.used] = ending.marginal.inner.diagonal > 1e3 * marginal.inner.diagonal
    shares = np.abs(here[n:] / there[n:])
    for what, chosen in ((VARIANCE, shares < 0.02), (f"{VARIANCE}, or {CORRELATION},", pinned)):
        if names := _wholly(model, chosen):
            where = f"among the random effects {listed(names)}"
            return Meaning(what, where, 1.0, shares[chosen].min())
    return None


def _wholly(model: Compiled, chosen: np.ndarray) -> list[str]:
    """The random names that have most of their elements chosen, or most of a row or column."""
    parameters, found = model.parameters, []
    for name in parameters.random:
        slots = parameters.slots[name] - parameters.n_fixed
        picked = np.atleast_1d((slots >= 0) & chosen[slots.clip(0)] if slots.size else False)
        if picked.mean(axis=int(np.argmax(picked.shape))).max() > 0.7:
            found.append(name)
    return found


def _margins(distribution: Family) -> Iterator[tuple[str, Floats]]:
    parts = (x for name in ("factors", "components") for x in getattr(distribution, name, ()))
    for part in (*parts, getattr(distribution, "base", None)):
        if part is not None:
            yield from _margins(part)
    for what, margin in _MARGINS.get(type(distribution), {}).items():
        yield what, np.atleast_1d(margin(distribution))
