"""Functions that run whole in NumPy, with their derivatives from autograd."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from relaplace.support.errors import ModelError
from relaplace.support.types import Floats
from relaplace.tape.numpy_api.products import call
from relaplace.tape.tracing.calls import Call, Pullback, failed
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import lift, tape_of

# How a numerical routine says that a point is out of its reach. The optimiser then backs off.
_FAILURES = (ArithmeticError, ValueError, RuntimeError)
_AUTOGRAD = threading.RLock()  # it keeps one stack of traces for all threads

Shapes = list[tuple[int, ...]]


def _split(flat: Any, shapes: Shapes) -> list[Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [
        flat[end - math.prod(shape) : end].reshape(shape) if shape else flat[end - 1]
        for shape, end in zip(shapes, ends, strict=True)
    ]


class AutogradCall(Call):
    """A function from arrays to a sequence of arrays, of known shapes."""

    thread_safe = False

    def __init__(self, name: str, function: Callable[..., Any], given: Shapes, size: int) -> None:
        self.name, self._function, self._given, self._size = name, function, given, size

    def _flat(self, x: Any) -> Any:
        import autograd.numpy as anp

        # The empty slice keeps autograd from warning of results that do not depend on x.
        return anp.concatenate([*map(anp.ravel, self._function(*_split(x, self._given))), x[:0]])

    def linearise(self, x: Floats) -> tuple[Floats, Pullback]:
        from autograd import make_vjp

        try:
            with _AUTOGRAD, np.errstate(all="ignore"):
                pullback, value = make_vjp(self._flat)(x)
        except _FAILURES:
            return failed(x, self._size)
        return value, pullback

    def push(self, x: Floats, direction: Floats) -> Floats:
        """Jᵀ w is linear in w, so its own pullback is J. A user's primitive may not allow that."""
        from autograd import make_vjp

        with contextlib.suppress(Exception), _AUTOGRAD, np.errstate(all="raise", under="ignore"):
            pullback, value = make_vjp(self._flat)(x)
            # At weights of zero, a pullback may skip a part of its work.
            weights = np.random.default_rng(0).uniform(1.0, 2.0, len(value))
            forward, pulled = make_vjp(pullback)(weights)
            # A part that autograd cannot see through is left out in silence, and breaks this sum.
            terms = np.append(weights * (found := forward(direction)), -pulled * direction)
            if abs(terms.sum()) <= 1e-10 * abs(terms).sum():
                return np.asarray(found)
        return super().push(x, direction)


def call_whole(name: str, function: Callable[..., Any], arrays: list[Any], results: Shapes) -> Any:
    """Record `function(*arrays)`, which gives a sequence of arrays of the shapes `results`."""
    size = sum(map(math.prod, results))
    step = AutogradCall(name, function, [each.shape for each in arrays], size)
    return _split(call(step, arrays), results)


def external(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make an `autograd.numpy` function one step of a model.

    The function runs afresh for each value of the parameters, so it may branch on them and loop
    until something converges. It takes arrays, numbers and anything constant, and returns an array,
    a number or a tuple of them, always of the same shapes. In the objective it takes fixed effects
    and data only. In a report or a prediction it may take random effects too.
    """
    name = getattr(function, "__name__", "an external function")

    @functools.wraps(function)
    def step(*positional: Any, **keywords: Any) -> Any:
        given: dict[Any, Any] = {**dict(enumerate(positional)), **keywords}
        traced = {key: lift(value) for key, value in given.items() if tape_of(value)}
        if not traced:
            return function(*positional, **keywords)
        bound = _Bound(function, len(positional), given, list(traced))
        first = bound.call(*(value.current()[()] for value in traced.values()))
        shapes = [np.shape(each) for each in _as_tuple(first)]
        _check_differentiable(name, bound, list(traced.values()))
        results = call_whole(name, bound, list(traced.values()), shapes)
        return tuple(results) if isinstance(first, tuple | list) else results[0]

    return step


def _as_tuple(result: Any) -> tuple[Any, ...]:
    several = isinstance(result, tuple | list) or type(result).__name__ == "SequenceBox"
    return tuple(result) if several else (result,)


class _Bound:
    """A function with its constant arguments filled in."""

    def __init__(self, function: Any, count: int, given: dict[Any, Any], free: list[Any]) -> None:
        self._function, self._count, self._free = function, count, free
        self._constant = {key: value for key, value in given.items() if key not in free}

    def call(self, *values: Any) -> Any:
        given = {**self._constant, **dict(zip(self._free, values, strict=True))}
        positional = [given.pop(k) for k in range(self._count)]
        return self._function(*positional, **given)

    def __call__(self, *values: Any) -> tuple[Any, ...]:
        return _as_tuple(self.call(*values))


def _check_differentiable(name: str, bound: _Bound, traced: list[Any]) -> None:
    """Let autograd's complaint out now; in a fit it would pass for a bad point."""
    import autograd.numpy as anp
    from autograd import make_vjp

    def total(values: Any) -> Any:
        return sum(anp.sum(each) for each in bound(*values)) + anp.sum(anp.ravel(values[0])[:0])

    try:
        with _AUTOGRAD, np.errstate(all="ignore"):
            make_vjp(total)([value.current()[()] for value in traced])[0](1.0)
    except ModelError:
        raise
    except Exception as error:
        raise mistake(
            f"autograd cannot differentiate the external function {name}: {error}",
            "Write it with autograd.numpy and autograd.scipy, without assigning into arrays, or "
            "give it a derivative with autograd.extend.defvjp.",
        ) from error
