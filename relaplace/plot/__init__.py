"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from relaplace.plot.chains import density, geweke, trace
from relaplace.plot.checks import profile, study
from relaplace.plot.fields import field
from relaplace.plot.fits import correlation, estimates, sparsity
from relaplace.plot.groups import random_effects
from relaplace.plot.residual_plots import residuals
from relaplace.plot.series import retrospective, trajectory
from relaplace.plot.style import COLOURS, axes, legend

__all__ = [
    "COLOURS",
    "axes",
    "correlation",
    "density",
    "estimates",
    "field",
    "geweke",
    "legend",
    "profile",
    "random_effects",
    "residuals",
    "retrospective",
    "sparsity",
    "study",
    "trace",
    "trajectory",
]
