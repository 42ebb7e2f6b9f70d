"""External calls: functions that run on whole arrays, off the tape."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from relaplace.support.cores import side_by_side
from relaplace.support.types import Floats

Pullback = Callable[[Floats], Floats]

_SHARED = 500_000  # entries of a matrix, from which a second thread repays its start


class Call(ABC):
    """A function from one flat vector to another. No use affects the result of another."""

    name: str
    thread_safe = True

    @abstractmethod
    def linearise(self, x: Floats) -> tuple[Floats, Pullback]:
        """The result at x, and the function that takes weights w to Jᵀ w there."""

    def value(self, x: Floats) -> Floats:
        return self.linearise(x)[0]

    def push(self, x: Floats, direction: Floats) -> Floats:
        """J · direction, by fourth-order differences unless a subclass knows better."""
        size = np.where(x == 0, 1.0, np.abs(x))
        step = 1e-4 / np.max(np.abs(direction) / size)
        a, b, c, d = (self.value(x + k * step * direction) for k in (-2, -1, 1, 2))
        return np.asarray((8 * (c - b) - (d - a)) / (12 * step))


def failed(x: Floats, size: int) -> tuple[Floats, Pullback]:
    """What `linearise` gives at a point that is out of the function's reach."""
    return np.full(size, np.nan), lambda weights: np.full(len(x), np.nan)


class MatrixProduct(Call):
    """M B for a constant matrix M, dense or sparse."""

    name = "matrix product"

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __abs__(self) -> "MatrixProduct":
        return MatrixProduct(abs(self.matrix))

    def linearise(self, x: Floats) -> tuple[Floats, Pullback]:
        return self.value(x), self.pullback

    def value(self, x: Floats) -> Floats:
        return _product(self.matrix, x)

    def fill(self, x: Floats, out: Floats) -> None:
        """Put its value in `out`."""
        if halves := self._halves(len(out)):
            side_by_side(*(partial(np.matmul, self.matrix[k], x, out[k]) for k in halves))
        else:
            out[:] = self.value(x)

    def pullback(self, weights: Floats) -> Floats:
        if halves := self._halves(len(weights)):
            tasks = (partial(np.matmul, weights[k], self.matrix[k]) for k in halves)
            return np.add(*side_by_side(*tasks))
        return _product(self.matrix.T, weights)

    def _halves(self, results: int) -> tuple[slice, ...]:
        """The rows for each of two threads, where a large dense matrix meets one vector."""
        is_plain = isinstance(self.matrix, np.ndarray) and results == len(self.matrix)
        is_large = is_plain and self.matrix.size > _SHARED
        return (slice(results // 2), slice(results // 2, None)) if is_large else ()

    def push(self, x: Floats, direction: Floats) -> Floats:
        return _product(self.matrix, direction)


class DenseProduct(Call):
    """A B, from the entries of A and then of B."""

    name = "matrix product"

    def __init__(self, left: tuple[int, ...], right: tuple[int, ...]) -> None:
        self._left, self._right = left, right

    def _factors(self, x: Floats) -> tuple[Floats, Floats]:
        split = self._left[0] * self._left[1]
        return x[:split].reshape(self._left), x[split:].reshape(self._right)

    def linearise(self, x: Floats) -> tuple[Floats, Pullback]:
        a, b = self._factors(x)

        def pullback(weights: Floats) -> Floats:
            w = weights.reshape(len(a), -1)
            return np.append(w @ b.T, a.T @ w)

        return (a @ b).ravel(), pullback

    def push(self, x: Floats, direction: Floats) -> Floats:
        (a, b), (da, db) = self._factors(x), self._factors(direction)
        return (da @ b + a @ db).ravel()


def _product(matrix: Any, flat: Floats) -> Floats:
    columns = flat if len(flat) == matrix.shape[1] else flat.reshape(matrix.shape[1], -1)
    return np.asarray(matrix @ columns).ravel()
