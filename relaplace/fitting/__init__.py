"""From a compiled model and a start to the numbers of a fit, and its verdict."""

from relaplace.fitting.solver import Solution, solve

__all__ = ["Solution", "solve"]
