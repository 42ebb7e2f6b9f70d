"""The result of fitting a model: its tables, its display and its file."""

from relaplace.fit.result import Fit, Named

__all__ = ["Fit", "Named"]
