"""Fit state-space and mixed models, written in plain NumPy, by the Laplace approximation.

What this module and `relaplace.dist` export is public. Everything else is private, and may change.
"""

from relaplace import dist
from relaplace.errors import ConvergenceWarning, DataError, ModelError
from relaplace.fit import Fit
from relaplace.inference.derivatives import check_derivatives
from relaplace.inference.posterior import Posterior
from relaplace.inference.sampling import sample
from relaplace.model import Model
from relaplace.statements import latent, observe, report
from relaplace.tape.external import external

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "Model",
    "ModelError",
    "check_derivatives",
    "dist",
    "external",
    "latent",
    "observe",
    "report",
    "sample",
    "Posterior",
]
