"""Named parameters of any shape, and the flat vectors of free values that the engine works on."""

import copy
import difflib
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relaplace.definition.basis import NATURAL, Basis
from relaplace.support.types import Floats, Indices
from relaplace.tape.tracing.refusals import MissingError
from relaplace.tape.tracing.sites import current_site, mistake

FROZEN = -1


def suggestion(name: Any, known: Iterable[str], given: Container[str] = ()) -> str:
    """A name that is `given` already cannot be the one that was meant."""
    known = list(known)
    close = difflib.get_close_matches(str(name), [x for x in known if x not in given], 1)
    listed = ", ".join(known[:30]) + (", …" if len(known) > 30 else "")
    return (f"Did you mean {close[0]!r}? " if close else "") + f"The names are: {listed or 'none'}."


def element_name(name: str, index: Iterable[Any]) -> str:
    inside = ",".join(map(str, index))
    return f"{name}[{inside}]" if inside else name


class Values:
    """What a model's function gets as `p`. It has no methods, so a parameter may have any name."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Any:
        if str(name).startswith("__"):
            raise MissingError(name)
        place, hint = current_site(), suggestion(name, vars(self))
        raise MissingError(f"there is no parameter {name!r}.\n  {place}\n{hint}")

    def __getitem__(self, name: str) -> Any:
        known = isinstance(name, str) and name in vars(self)
        return vars(self)[name] if known else Values.__getattr__(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __repr__(self) -> str:
        return f"p({', '.join(vars(self))})"


class Parameters:
    """Each element has a slot in the free values, fixed effects first, or is FROZEN.

    A flat vector holds coordinates in `basis`, which nearly always are the values themselves.
    """

    basis = NATURAL
    ties: Mapping[str, Any] | None = None  # as given; the first release did not keep them

    def __init__(self, starts: Any, random: Any, bounds: Any, frozen: Any, tied: Any) -> None:
        if not isinstance(starts, Mapping) or not all(isinstance(name, str) for name in starts):
            raise mistake("`parameters` must map names to starting values.", 'Write {"mu": 0.0}.')
        self.starts = {name: _numbers(f"the start of {name}", starts[name]) for name in starts}
        chosen = self._named("random", random)
        self.random = tuple(name for name in starts if name in chosen)
        self.fixed = tuple(name for name in starts if name not in chosen)
        if not isinstance(frozen, Mapping):
            frozen = dict.fromkeys(self._named("frozen", frozen), True)
        frozen, tied = self._by_name("frozen", frozen), self._by_name("tied", tied)
        self.ties = copy.deepcopy(tied)

        self.slots: dict[str, Indices] = {}
        self.owners: dict[str, Indices] = {}  # the first element in each of a name's slots
        count = 0
        for name in self.fixed + self.random:
            self.slots[name], self.owners[name] = self._assign(name, frozen, tied, count)
            count += len(self.owners[name])
        self.n_fixed = sum(len(self.owners[name]) for name in self.fixed)
        self.size = count
        bounds = self._by_name("bounds", bounds)
        self.limits = {name: self._limits(name, pair) for name, pair in bounds.items()}
        self.lower, self.upper = np.full(self.n_fixed, -np.inf), np.full(self.n_fixed, np.inf)
        for name, (lower, upper) in self.limits.items():
            free = self.slots[name] != FROZEN
            np.maximum.at(self.lower, self.slots[name][free], lower[free])
            np.minimum.at(self.upper, self.slots[name][free], upper[free])
        self.start = self.flatten(self.starts)

    def flatten(self, values: Mapping[str, Floats]) -> Floats:
        """The free values, checked. Tied elements start from their mean."""
        flat = np.empty(self.size)
        for name, slots in self.slots.items():
            value, free = values[name], slots != FROZEN
            _require(name, np.isfinite(value) | ~free, value, "is not finite", "Give it a number.")
            if name in self.limits:
                lower, upper = self.limits[name]
                inside = (value >= lower) & (value <= upper)
                _require(name, inside, value, "is outside its bounds", "Move one or the other.")
            if len(owners := self.owners[name]):
                first = slots.flat[owners[0]]
                groups, leading = slots[free] - first, value.flat[owners]
                excess = np.bincount(groups, value[free] - leading[groups]) / np.bincount(groups)
                flat[first : first + len(owners)] = leading + excess
        fixed = flat[: self.n_fixed]
        if (outside := (fixed < self.lower) | (fixed > self.upper)).any():
            name = self.locate(int(np.argmax(outside)))[0]
            what = f"tied elements of {name} start outside the bounds of one of them."
            raise mistake(what, "Start them equal.")
        return self.basis.coordinates(flat)

    def rebased(self, basis: Basis) -> "Parameters":
        """With a change of coordinates in slots that have had none."""
        changed = copy.copy(self)
        changed.basis, changed.start = self.basis.joined(basis), basis.coordinates(self.start)
        return changed

    def restart(self, given: Mapping[str, Any]) -> Floats:
        """The free values with some names started elsewhere. Frozen elements stay as they are."""
        values = dict(self.starts)
        for name in self._named("start", given):
            value = _numbers(f"the start of {name}", given[name])
            value = self.shaped("`start`", name, value, exact=True)
            values[name] = np.where(self.slots[name] == FROZEN, values[name], value)
        return self.flatten(values)

    def require_movable(self, given: Mapping[str, Any]) -> None:
        for name in self._named("start", given):
            value = self.shaped("`start`", name, _numbers(f"the start of {name}", given[name]))
            if not len(self.owners[name]) and not np.array_equal(value, self.starts[name]):
                what = f"`start` gives {name} a new value, but it is frozen."
                raise mistake(what, "Build the Model again, with that value in `parameters`.")

    def unflatten(self, flat: Any) -> dict[str, Any]:
        """Each parameter in its shape, from plain or traced values."""
        values, flat = {}, self.basis.natural(flat)
        for name, start in self.starts.items():
            slots = self.slots[name]
            if (slots != FROZEN).all():
                values[name] = flat[slots[()]]
            else:
                both = np.concatenate([flat, start.ravel()])
                places = self.size + np.arange(start.size).reshape(start.shape)
                values[name] = both[np.where(slots == FROZEN, places, slots)[()]]
        return values

    def locate(self, slot: int) -> tuple[str, tuple[int, ...]]:
        """The name and index of the first element in a slot."""
        for name in self.owners:
            if slot < len(self.owners[name]):
                break
            slot -= len(self.owners[name])
        index = np.unravel_index(self.owners[name][slot], self.starts[name].shape)
        return name, tuple(map(int, index))

    def free_slots(self, name: str) -> Indices:
        return self.slots[name].flat[self.owners[name]]

    def shaped(self, what: str, name: str, value: Any, *, exact: bool = False) -> NDArray[Any]:
        shape = self.starts[name].shape
        try:
            if not exact or value.shape in (shape, ()):
                return np.broadcast_to(value, shape)
        except ValueError:
            pass
        what = f"{what} for {name} has shape {value.shape}, but {name} has shape {shape}."
        raise mistake(what, "Give one value for each element.")

    def _named(self, argument: str, names: Any) -> list[str]:
        if names is not None and not isinstance(names, Iterable):
            raise mistake(f"`{argument}` must list names, not be {names!r}.", 'Write ["x"].')
        names = [names] if isinstance(names, str) else [] if names is None else list(names)
        for name in names:
            if not isinstance(name, str) or name not in self.starts:
                what = f"`{argument}` names {name!r}, which is not a parameter."
                raise mistake(what, suggestion(name, self.starts))
        return names

    def _by_name(self, argument: str, given: Any) -> dict[str, Any]:
        if given is not None and not isinstance(given, Mapping):
            raise mistake(f"`{argument}` must be a dict by parameter name.", 'Write {"name": ...}.')
        return {name: given[name] for name in self._named(argument, given)} if given else {}

    def _assign(self, name: str, frozen: Any, tied: Any, first: int) -> tuple[Any, Any]:
        mask = np.asarray(frozen.get(name, False))
        if mask.dtype != bool and mask.size:
            what = f"`frozen` for {name} must be a mask of True and False."
            raise mistake(what, "True holds an element, at the value that `parameters` gives it.")
        free = ~self.shaped("`frozen`", name, mask.astype(bool), exact=True).ravel()
        slots, owners = np.full(free.size, FROZEN), np.flatnonzero(free)
        if name not in tied:
            slots[free] = first + np.arange(len(owners))
            return slots.reshape(self.starts[name].shape), owners
        groups = _numbers(f"`tied` for {name}", tied[name])
        groups = self.shaped("`tied`", name, groups, exact=True).ravel()
        if not (np.isfinite(groups) & (groups == np.round(groups))).all():
            what = f"`tied` for {name} must hold integers."
            raise mistake(what, "Use `frozen` to hold elements.")
        if np.isin(groups[~free], groups[free]).any():
            what = f"a frozen element of {name} is tied to a free one."
            raise mistake(what, "Freeze the whole group, or give that element its own number.")
        _, leaders, member_of = np.unique(groups[free], return_index=True, return_inverse=True)
        slots[free] = first + np.argsort(np.argsort(leaders))[member_of]
        return slots.reshape(self.starts[name].shape), owners[np.sort(leaders)]

    def _limits(self, name: str, pair: Any) -> tuple[Floats, Floats]:
        if name in self.random:
            what = f"{name} is a random effect, and those cannot have bounds."
            raise mistake(what, "Transform it in the model, with np.exp or scipy.special.expit.")
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            what = f"`bounds` for {name} must be a pair."
            raise mistake(what, "Write (lower, upper); None is no bound.")
        sides = (np.asarray(side, object) for side in pair)
        lower, upper = (
            self.shaped("a bound", name, _numbers(f"a bound of {name}", _or_else(side, end)))
            for side, end in zip(sides, (-np.inf, np.inf), strict=True)
        )
        if not (lower < upper).all():
            what = f"the lower bound of {name} is not below its upper bound."
            raise mistake(what, "Write (lower, upper). To hold a value, use `frozen`.")
        return lower, upper


def _numbers(what: str, value: Any) -> Floats:
    try:
        if value is not None and np.asarray(value).dtype.kind in "biufO":
            return np.array(np.ma.filled(np.ma.asarray(value, float), np.nan), order="C")
    except (TypeError, ValueError):
        pass
    raise mistake(f"{what} must be a number or an array of them.", f"It is {value!r:.80}.")


def _or_else(values: Any, default: float) -> Any:
    return np.where(values == None, default, values)  # noqa: E711


def _require(name: str, good: Any, value: Floats, fault: str, remedy: str) -> None:
    if not good.all():
        index = np.unravel_index(np.argmin(good), good.shape)
        what = f"the start of {element_name(name, index)}, {value[index]:g}, {fault}."
        raise mistake(what, remedy)
