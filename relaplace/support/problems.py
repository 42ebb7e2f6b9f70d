"""What is wrong with a result: a sentence for people, with a kind and names for programs."""

from collections.abc import Iterable
from typing import Any, Literal, Self

# Programs test for these words, so none may change. docs/troubleshooting.md explains each.
Kind = Literal[
    # Of a fit that has converged.
    "bound", "limit", "silenced", "kink", "edge", "curvature", "modes", "dense", "flag", "report",
    "not_random", "labels", "integral",
    # Of one that has not.
    "unused", "aliased", "undetermined", "separation", "runaway", "singular", "unbounded", "inner",
    "undefined", "start", "stalled",
    # Of a posterior, and then of a profile.
    "divergent", "tree_depth", "r_hat", "ess", "improper", "interrupted", "approximation",
    "better_optimum", "open_interval",
]  # fmt: skip


class Problem(str):
    """A plain sentence.

    Attributes:
        kind: A stable word, such as "separation".
        names: The rows that it concerns, as a table names them.
    """

    kind: Kind
    _names: tuple[str, ...]

    def __new__(cls, sentence: str, kind: Kind, names: Iterable[str] = ()) -> Self:
        problem = super().__new__(cls, sentence)
        problem.kind, problem._names = kind, tuple(names)
        return problem

    @property
    def names(self) -> list[str]:
        return list(self._names)

    def __reduce__(self) -> Any:
        return Problem, (str(self), self.kind, self._names)


def listed(names: Iterable[str], total: int | None = None) -> str:
    """Like "a, b and c", cut short if it is long."""
    names = list(names)
    total = len(names) if total is None else total
    names = names if total <= 12 else [*names[:10], f"{total - 10:,} more"]
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else "".join(names)
