"""What a model may say besides its objective: `report`, `observe`, `latent` and `flag`."""

import contextlib
import contextvars
import copy
import functools
import sys
from collections.abc import Iterable, Iterator
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from numpy import float64

from relaplace.definition.parameters import element_name
from relaplace.definition.slips.arguments import check_shapes, check_support, weights_of
from relaplace.dist.base import Distribution
from relaplace.dist.continuous import Normal
from relaplace.dist.custom import as_family
from relaplace.dist.family import Family, broadcasts
from relaplace.dist.rarer.censored import Censored
from relaplace.support.errors import warn
from relaplace.support.types import Bools, Floats, Ids
from relaplace.tape.numpy_api.ufuncs import guarded_product
from relaplace.tape.straight import Straight
from relaplace.tape.tracing.sites import Site, current_site, mistake, package_of, site_from
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import Traced, lift, plain, tape_of

_new: Any = tuple.__new__  # in half the time of a named tuple's own
_blank, _frame = object.__new__, sys._getframe


class Term(NamedTuple):
    values: Any
    distribution: Family
    site: Site
    cost: Any  # what the statement returned
    log_densities: Any = None  # of the draws that are present
    weights: Any = None  # of each draw, if any is not 0 or 1


class Statements:
    """All that one run of a model's function has said.

    A subclass may record a variant of the model, with `extra` fixed inputs of its own.
    """

    extra: Any = np.empty(0)  # their values, and then their traced selves
    invalid: Site | None = None  # where plain arithmetic gave NaN, since the last observation

    def __init__(self) -> None:
        self.substitutes: dict[str, Iterator[Any]] = {}  # for the values of each call to observe
        self.hidden: dict[str, Bools] = {}  # which of the values still to come are to be missing
        self.reports: dict[str, Any] = {}
        self.observed: dict[str, list[Term]] = {}
        self.latent: list[Term] = []
        self.flags: list[tuple[Any, str, Any]] = []
        self.is_listening = False  # as it is while a model runs, with NumPy's warnings silenced
        self.trace: Trace | None = None  # that is being recorded

    @property
    def terms(self) -> list[Term]:
        return [*self.latent, *(term for terms in self.observed.values() for term in terms)]

    def inputs(self, flat: Any) -> Any:
        """The free values as the model is to see them."""
        return flat

    def returned(self, result: Any) -> Any:
        """What the function is taken to have returned."""
        return result

    def objective(self, result: Any, flat: Any) -> Any:
        """What is to be recorded in place of the model's result."""
        return result

    def settle(self, name: str, cost: Any) -> Any:
        """What a statement returns. The name is "" for `rl.latent`."""
        return cost

    def check(self, name: str | None, values: Any, distribution: Family) -> None:
        """Only the first run of a model needs to. The name is None for `rl.latent`."""

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        token, self.is_listening = _current.set(self), True
        try:
            yield
        finally:
            self.is_listening, self.trace = False, None
            _current.reset(token)


class FirstRun(Statements):
    """Checks each statement's shapes and data."""

    def check(self, name: str | None, values: Any, distribution: Family) -> None:
        check_shapes(name or "the random effects", values, distribution)
        if name is None:
            return
        if isinstance(values, (np.ndarray, np.float64)):
            check_support(name, values, distribution, 1 + len(self.observed.get(name, ())))
            if self.invalid and np.isnan(values).any():
                warn(
                    f"{name} has NaN, which is taken as missing, just after this gave NaN from a "
                    "value out of its range, as the log of a negative number does: "
                    f"{self.invalid}",
                    RuntimeWarning,
                )

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with super().listening(), np.errstate(invalid="call", call=self._notice):
            yield

    def _notice(self, *_: Any) -> None:
        caller = sys._getframe(1)
        if package_of(caller) != "relaplace" or caller.f_code.co_qualname == "_StandIn.__call__":
            self.invalid = current_site()


_current: contextvars.ContextVar[Statements | None] = contextvars.ContextVar(
    "relaplace", default=None
)


def may_fail() -> bool:
    """Whether a model is being run again, where a failure is NaN and not an error."""
    statements = _current.get()
    return not (statements is None or isinstance(statements, FirstRun))


def _require_outside(trace: Trace | None) -> None:
    if trace and trace.depth:
        what = "rl.observe, rl.latent and rl.report cannot stand in the f of rl.root or rl.quad."
        raise mistake(what, "Use a distribution's logpdf there, and report the result afterwards.")


def report(**quantities: Any) -> None:
    """Name derived quantities. Each gets an estimate and a delta-method standard error."""
    if (statements := _current.get()) is None:
        return
    _require_outside(statements.trace)
    for name, value in quantities.items():
        if name in statements.reports:
            what = f"{name} is reported twice."
            raise mistake(what, "Collect the values with np.stack, and report them once.")
        value = lift(value)
        statements.reports[name] = value.copy() if hasattr(value, "copy") else value


def observe(name: str, values: Any, distribution: Distribution, *, weights: Any = None) -> Any:
    """The summed negative log density of data. NaN, `pd.NA` and masked values are missing.

    The name registers the data for simulation, residuals and plots. Calls under one name, as in a
    loop, are joined in order.

    `weights` are data that multiply each draw's log density. A weight of zero makes it missing.
    """
    if not isinstance(name, str):
        remedy = 'Write rl.observe("index", values, distribution).'
        raise mistake("rl.observe takes a name first.", remedy)
    values, statements, term = lift(values), _current.get() or FirstRun(), None
    if name in statements.substitutes:
        values = next(statements.substitutes[name])
    if name in statements.hidden:
        values = _hide(statements, name, values)
    if type(distribution) is Censored and broadcasts(distribution.batch_shape(), values.shape):
        values = distribution.snapped(values)
    if weights is not None:
        term = _weighted_term(statements, name, values, distribution, weights)
    elif type(distribution) is Normal and statements.is_listening:
        term = _normal_term(statements, values, distribution)
    term = term or _term(statements, name, values, distribution)
    statements.observed.setdefault(name, []).append(term)
    statements.invalid = None
    return statements.settle(name, term.cost)


def latent(values: Any, distribution: Distribution) -> Any:
    """The summed negative log density of random effects, registered for simulation."""
    values, statements, term = lift(values), _current.get() or FirstRun(), None
    if type(distribution) is Normal and statements.is_listening:
        term = _normal_term(statements, values, distribution)
    term = term or _term(statements, None, values, distribution)
    statements.latent.append(term)
    return statements.settle("", term.cost)


def flag(condition: Any, message: str, labels: Any = None) -> None:
    """State a problem of the fit if `condition` holds anywhere at the estimates.

    "{}" in the message stands for the elements where it does, by their `labels` or their indices.
    """
    if labels is not None and len(labels) != np.size(condition):
        what = f"rl.flag has {len(labels)} labels for a condition of shape {np.shape(condition)}."
        raise mistake(what, "Give one label for each element.")
    if statements := _current.get():
        condition = copy.copy(lift(condition) if tape_of(condition) else condition)
        statements.flags.append((condition, str(message), labels))


def _hide(statements: Statements, name: str, values: Any) -> Any:
    if isinstance(values, Traced):
        if not values.is_constant():
            what = f"the values of {name} depend on parameters, so none can be left out."
            raise mistake(
                what, "Observe the data themselves, and move the rest into the distribution."
            )
        values = values.current()
    mask, statements.hidden[name] = np.split(statements.hidden[name], [values.size])
    # A mask of another size is refused once the function has run.
    return (
        np.where(mask.reshape(values.shape), np.nan, values)[()]
        if mask.size == values.size
        else values
    )


def _term(statements: Statements, name: str | None, values: Any, distribution: Any) -> Term:
    """Arrays are copied, since the model may go on to overwrite them."""
    _require_outside(statements.trace)
    is_plain = getattr(distribution, "is_plain", False)
    family = distribution if is_plain else as_family(distribution, values)
    statements.check(name, values, family)
    is_data = name is not None and isinstance(values, (np.ndarray, np.float64))
    if is_data and (np.isnan(values).any() if values.shape else values != values):
        logs = _log_densities_with_gaps(name or "", values, family)
    else:
        logs = (family.guarded_density if is_plain and statements.is_listening else family.logpdf)(
            values
        )
    if values.shape:
        values, family = _kept(values), family.map_parameters(_kept)
    return Term(values, family, current_site(), -(logs.sum() if logs.shape else logs), logs)


def _weighted_term(
    statements: Statements, name: str, values: Any, distribution: Any, given: Any
) -> Term:
    family = as_family(distribution, values)
    check_shapes(name, values, family)
    weights = weights_of(name, given, plain(values), family.event_ndim)
    by_value = weights.reshape(weights.shape + (1,) * family.event_ndim)
    is_data = not isinstance(values, Traced)
    values = np.where(by_value == 0, np.nan, values)[()] if is_data else values
    term = _term(statements, name, values, distribution)
    if np.isin(weights, (0, 1) if is_data else 1).all():
        return term
    kept = weights[weights > 0] if is_data else weights
    if np.size(term.log_densities) == kept.size:
        cost = -guarded_product(kept.ravel(), np.ravel(term.log_densities)).sum()
    else:  # Draws that are partly missing give only their sum.
        parts = ((w, np.where(by_value == w, values, np.nan)) for w in np.unique(kept))
        cost = -sum(w * np.sum(_log_densities_with_gaps(name, x, family)) for w, x in parts)
    return term._replace(cost=cost, weights=weights)


def _normal_term(statements: Statements, x: Any, normal: Normal) -> Term | None:
    """For finite scalars under a normal density, which need no checks. A loop makes many."""
    trace, ids, is_traced = statements.trace, [], False
    for each in (x, normal.mean, normal.sd):
        if type(each) is float64 and isfinite(each):
            ids.append(trace is not None and trace.constant(each))
        elif type(each) is Traced and type(each.ids) is int and each.tape is trace:
            is_traced = True
            ids.append(each.ids)
        else:
            return None
    site = site_from(_frame(2))
    if trace is None or not is_traced:
        log = normal.log_density(x)
        return _new(Term, (x, normal, site, -log, log, None))
    if trace.depth:
        return None
    cost, log = _blank(Traced), _blank(Traced)
    cost.tape = log.tape = trace
    cost.ids = _normal_cost().record(trace, ids, site)
    log.ids = cost.ids - 1
    return _new(Term, (x, normal, site, cost, log, None))


@functools.cache
def _normal_cost() -> Straight:
    """Its last node but one is the log density."""
    return Straight(lambda x, mean, sd: -Normal(mean, sd).log_density(x), 3)


def _kept(value: Any) -> Any:
    return value.copy() if value.shape and isinstance(value, Traced | np.ndarray) else value


def joined(parts: list[Any]) -> Any:
    """The arrays of the calls under one name, as one: stacked if they are alike, or end to end."""
    if len(parts) == 1:
        return np.asarray(parts[0])
    if len({np.shape(part) for part in parts}) == 1:
        return np.stack(parts)
    return np.concatenate([np.ravel(part) for part in parts])


def joined_flat(parts: list[Any]) -> Floats:
    """Plain arrays end to end. Those of a loop are scalars, which NumPy joins slowly."""
    if set(map(type, parts)) <= {np.float64}:
        return np.array(parts, float)
    return np.concatenate(parts, axis=None, dtype=float)


def ids_in(arrays: Iterable[Any]) -> Ids:
    """The ids of those that are traced, end to end."""
    ids = [each.ids for each in arrays if isinstance(each, Traced)]
    if set(map(type, ids)) <= {int}:  # as in a long loop
        return np.array(ids, np.int32)
    return np.concatenate(ids, axis=None, dtype=np.int32)


def _log_densities_with_gaps(name: str, values: Any, distribution: Any) -> Any:
    """Those of the draws that are present, or their sum."""
    if not (present := ~np.isnan(values)).any():
        return np.empty(0)
    events = tuple(range(-distribution.event_ndim, 0))
    whole = present.all(axis=events)
    if (whole == present.any(axis=events)).all():
        # Another draw stands in for each that is missing, and is then left out.
        filled = np.where(present, values, values[whole][0])
        return distribution.logpdf(filled)[whole]
    if not hasattr(distribution, "log_density_given"):
        gaps = present.any(axis=events, keepdims=True) & ~present
        index = np.unravel_index(np.argmax(gaps), values.shape)
        raise mistake(
            f"the observation {element_name(name, index)} is missing, but the rest of its "
            f"{distribution.name} draw is not.",
            "Mark the whole draw missing, or make the missing values random effects.",
        )
    with np.errstate(all="ignore"):
        return distribution.log_density_given(np.where(present, values, 0.0), present)
