"""The result of fitting a model: its tables, its display and its file."""

from relaplace.fit.named import Named
from relaplace.fit.result import Fit

__all__ = ["Fit", "Named"]
