"""Whether the objectives of two fits are likelihoods of the same thing.

They are not if the data differ. Nor are they if a coefficient with no density is integrated out, as
in REML, unless both fits integrate out the same ones.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from relaplace.definition.function import Recorded
from relaplace.definition.parameters import Parameters
from relaplace.definition.statements import Term, ids_in, joined_flat
from relaplace.dist.family import broadcasts
from relaplace.dist.gaussian.intrinsic import Improper
from relaplace.support.cores import in_background
from relaplace.support.problems import listed
from relaplace.support.types import Floats
from relaplace.tape.compiler.program import compile_program
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.scalar.operations import RANDOM
from relaplace.tape.tracing.traced import Traced

_LONG = 20_000  # observations


class Subject(NamedTuple):
    """What an objective is the likelihood of. A saved fit holds these fields under these names."""

    observations: int  # that are present
    data: list[float] | None  # their fingerprint, unless there are none or parameters enter them
    latent: list[str]  # the names that rl.latent gives a density
    integrated: dict[str, int]  # name → how many of its elements are integrated out with none
    design: dict[str, list[float]]  # the fingerprint of their covariates, by the statement it is in


class Entry(NamedTuple):
    """One fit of a comparison."""

    title: str
    subject: Subject | None
    free: set[str]  # the names of its fixed effects
    random: set[str]
    integral: str  # which is the same for fits whose errors in it can be set aside
    integral_in_words: str


def obstacle(a: Entry, b: Entry) -> str | None:
    """Why the AICs of two fits cannot be compared, as far as what they hold can show."""
    pair, so = f"The fits {a.title} and {b.title}", "so their AICs cannot be compared."
    reml = f"as in REML, {so} Fit both by ML, with the coefficients left out of `random`"
    reml += ", or with reml=False for a formula."
    if (x := a.subject) and (y := b.subject):
        if x.observations and y.observations and x.observations != y.observations:
            counts = " and ".join(map(str, sorted([x.observations, y.observations])))
            return f"{pair} have {counts} observations, {so}"
        if _differ(x.data, y.data):
            return (
                f"{pair} are of different data: their observations have other values or weights, "
                f"{so} Put a transformation in the distribution, as dist.LogNormal does, and not "
                "on the data."
            )
        if any(set(each.integrated) & set(each.latent) for each in (x, y)) and (
            sum(x.integrated.values()) != sum(y.integrated.values())
            or _differ(x.design.get("fields"), y.design.get("fields"))
        ):
            return (
                f"{pair} leave different parts of their random effects with no density, as walks "
                f"of different orders do. Each is by REML in its flat part, {so}"
            )
    for one, other in ((a, b), (b, a)):
        names = one.random & other.free
        if one.subject and other.subject:
            # A factor may be fixed in one fit, and have a density in the other.
            names -= (
                set(one.subject.latent) - set(other.subject.latent) - set(one.subject.integrated)
            )
            if other.subject.observations and not other.subject.integrated:
                names |= set(one.subject.integrated)
        if names:
            what = f"{listed(sorted(names))}, and the fit {other.title} does not"
            return f"The fit {one.title} integrates out {what}, {reml}"
    if (x := a.subject) and (y := b.subject) and x.integrated and y.integrated:
        same = sum(x.integrated.values()) == sum(y.integrated.values())
        if not same or any(_differ(x.design[key], y.design.get(key)) for key in x.design):
            return f"{pair} integrate out different coefficients, {reml}"
    if a.random and b.random and a.integral != b.integral:
        return (
            f"{pair} are by different integrals, {a.integral_in_words} and {b.integral_in_words}, "
            f"{so} Fit both with the same `integrate`, and with enough `points`."
        )
    return None


def _fingerprint(values: Floats) -> list[float]:
    """A few sums that depend on every value and not on their order. Rounding moves them little."""
    # The arcsinh keeps data in large units from hiding those in small ones.
    ranked = np.sort(np.arcsinh(values))
    ramp = np.linspace(-1, 1, len(ranked))
    return [*map(float, (abs(ranked).sum(), ranked.sum(), ranked @ ramp, ranked @ abs(ramp)))]


def _differ(a: list[float] | None, b: list[float] | None) -> bool:
    return a is not None and b is not None and not np.allclose(a, b, 0.0, 1e-11 * a[0])


def _data(term: Term) -> Floats | None:
    if isinstance(term.values, Traced):
        return term.values.current() if term.values.is_constant() else None
    return term.values


def subject_of(recorded: Recorded, parameters: Parameters) -> Callable[[], Subject]:
    """Long data have their fingerprint taken in the background, until the result is called."""
    statements = recorded.statements
    terms = [term for each in statements.observed.values() for term in each]
    parts = list(map(_data, terms))
    values = joined_flat([x for x in parts if x is not None])
    values = values[~np.isnan(values)]
    moving = sum(term.values.size for term, x in zip(terms, parts, strict=True) if x is None)
    weights = [term.weights[term.weights > 0] for term in terms if term.weights is not None]
    observations, has_data = len(values) + moving, len(values) > 0 and not moving
    data = in_background(
        lambda: _fingerprint(np.concatenate([values, *weights])) if has_data else None,
        observations > _LONG,
    )

    drawn = _inputs_in(recorded, ids_in(term.values for term in statements.latent))
    latent = [name for name in parameters.starts if drawn[parameters.free_slots(name)].any()]
    flat = _without_density(recorded, parameters, drawn, latent)
    counts = {name: int(flat[parameters.free_slots(name)].sum()) for name in parameters.random}
    integrated = {name: count for name, count in counts.items() if count}
    design = _design(recorded, parameters, flat, terms) if integrated and has_data else {}
    fields = list(_flat_parts(recorded, parameters))
    for name, _, count in fields:
        integrated[name] = integrated.get(name, 0) + count
    if integrated:  # The size of a field sets the scale of its flat part.
        design["fields"] = _fingerprint(np.array([1.0, *(size for _, size, _ in fields)]))
    return lambda: Subject(observations, data.result(), latent, integrated, design)


def _flat_parts(recorded: Recorded, parameters: Parameters) -> Iterator[tuple[str, int, int]]:
    """Each intrinsic field's name and size, and how many of its directions have no density."""
    for term in recorded.statements.latent:
        factors = getattr(term.distribution, "factors", [term.distribution])
        if any(isinstance(each, Improper) for each in factors):
            size, lengths = term.values.size, term.values.shape[-len(factors) :]
            rank = math.prod(each.rank(n) for each, n in zip(factors, lengths, strict=True))
            count = size - size // math.prod(lengths) * rank
            read = _inputs_in(recorded, ids_in([term.values]))
            names = [x for x in parameters.random if read[parameters.free_slots(x)].any()]
            yield from ((name, size, count) for name in names[:1] if count)


def _inputs_in(recorded: Recorded, ids: Any) -> np.ndarray:
    """The free values that these ids are, or else are worked out from."""
    size = recorded.trace.n_fixed + recorded.trace.n_random
    if ids.max(initial=0) > size:
        return recorded.inputs_read(ids)
    return np.bincount(ids.clip(0), minlength=size + 1)[1:] > 0


def _without_density(
    recorded: Recorded, parameters: Parameters, drawn: np.ndarray, latent: list[str]
) -> np.ndarray:
    """The random effects that are coefficients. One in bare arithmetic may have a density there."""
    flat = ~drawn & (np.arange(len(drawn)) >= parameters.n_fixed)
    if any(flat[parameters.free_slots(name)].any() for name in latent):
        # The first state of a walk is no coefficient.
        steps = recorded.inputs_read(ids_in(term.cost for term in recorded.statements.latent))
        for slots in map(parameters.free_slots, latent):
            flat[slots] &= ~steps[slots]
    if flat.any():
        flat &= recorded.inputs_read(recorded.objective) & ~recorded.read_outside_statements()
    return flat


def _design(
    recorded: Recorded, parameters: Parameters, flat: np.ndarray, observed: list[Term]
) -> dict[str, list[float]]:
    """From diag XᵀX and Xᵀy, where X is the slope of the arguments in the coefficients."""
    n, found = parameters.n_fixed, {}
    for statement, terms in (("observe", observed), ("latent", recorded.statements.latent)):
        roots, weights = [np.empty(0, np.int32)], [np.empty(0)]
        for term in terms:
            y = np.ones(term.values.shape) if (data := _data(term)) is None else np.arcsinh(data)
            for leaf in term.distribution.parameter_arrays():
                if isinstance(leaf, Traced) and broadcasts(leaf.shape, y.shape):
                    ids = np.broadcast_to(leaf.ids, y.shape)
                    kept = ~np.isnan(y) & (recorded.trace.kinds(ids) & RANDOM > 0)
                    roots.append(ids[kept])
                    weights.append(y[kept])
        replay = Replay(compile_program(recorded.trace, np.concatenate(roots, dtype=np.int32)))
        point = np.append(parameters.start[:n], np.zeros(parameters.size - n))
        slopes = replay.at(point).whole_jacobian()[:, flat[n:]]
        sums = np.append(slopes.power(2).sum(axis=0), abs(np.concatenate(weights) @ slopes))
        if sums.any() and np.isfinite(sums).all():
            found[statement] = _fingerprint(sums)
    return found
