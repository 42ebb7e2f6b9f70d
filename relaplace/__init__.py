"""Fit state-space and mixed models, written in plain NumPy, by the Laplace approximation.

What this module, `relaplace.dist` and `relaplace.plot` export is public. Everything else is
private, and may change.
"""

from relaplace import dist, plot
from relaplace.errors import ConvergenceWarning, DataError, ModelError
from relaplace.fit import Fit, load
from relaplace.inference.bias import bias_correct
from relaplace.inference.consistency import check_laplace
from relaplace.inference.derivatives import check_derivatives
from relaplace.inference.jitter import jitter
from relaplace.inference.posterior import Posterior
from relaplace.inference.profile import Profile, profile
from relaplace.inference.residuals import residuals
from relaplace.inference.sampling import sample
from relaplace.inference.simulation import simulate
from relaplace.inference.study import simulation_study
from relaplace.model import Model
from relaplace.reading import read_table
from relaplace.statements import flag, latent, observe, report
from relaplace.tables import compare, format_table
from relaplace.tape.external import external

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "Model",
    "ModelError",
    "Posterior",
    "Profile",
    "bias_correct",
    "check_derivatives",
    "check_laplace",
    "compare",
    "dist",
    "external",
    "flag",
    "format_table",
    "jitter",
    "latent",
    "load",
    "observe",
    "plot",
    "profile",
    "read_table",
    "report",
    "residuals",
    "sample",
    "simulate",
    "simulation_study",
]
