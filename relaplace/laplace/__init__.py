"""The Laplace approximation and its gradient, on flat vectors."""

from relaplace.laplace.inner import InnerError
from relaplace.laplace.joint import Joint
from relaplace.laplace.marginal import Marginal

__all__ = ["InnerError", "Joint", "Marginal"]
