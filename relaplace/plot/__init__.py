"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from relaplace.plot._chains import density, geweke, trace
from relaplace.plot._checks import profile, residuals, study
from relaplace.plot._fits import correlation, estimates, sparsity
from relaplace.plot._series import trajectory
from relaplace.plot._style import COLOURS, axes

__all__ = [
    "COLOURS",
    "axes",
    "correlation",
    "density",
    "estimates",
    "geweke",
    "profile",
    "residuals",
    "sparsity",
    "study",
    "trace",
    "trajectory",
]
