"""Fit state-space and mixed models, written in plain NumPy, by the Laplace approximation.

What this module, `relaplace.dist` and `relaplace.plot` export is public. Everything else is
private, and may change.
"""

import sys

from relaplace import dist, plot
from relaplace.definition.statements import flag, latent, observe, report
from relaplace.fit import Fit
from relaplace.fit.result import load
from relaplace.grouping import groups
from relaplace.implicit import quad, root
from relaplace.inference.check_derivatives import check_derivatives
from relaplace.inference.check_laplace import check_laplace
from relaplace.inference.posterior import Posterior
from relaplace.inference.posterior.sample import sample
from relaplace.inference.prediction.bias import bias_correct
from relaplace.inference.prediction.predict import predict
from relaplace.inference.refits.jitter import jitter
from relaplace.inference.refits.profile import Profile, profile
from relaplace.inference.refits.retrospective import retrospective
from relaplace.inference.residuals.one_step import residuals
from relaplace.inference.simulation.simulate import simulate
from relaplace.inference.simulation.study import simulation_study
from relaplace.model import Model
from relaplace.reading import read_table
from relaplace.spatial.mesh import Mesh
from relaplace.support.errors import ConvergenceWarning, DataError, ModelError
from relaplace.support.moved import MovedModules
from relaplace.tables import compare, format_table
from relaplace.tape.numpy_api.external import external

sys.meta_path.append(MovedModules())

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "Mesh",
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
    "groups",
    "jitter",
    "latent",
    "load",
    "observe",
    "plot",
    "predict",
    "profile",
    "quad",
    "read_table",
    "report",
    "residuals",
    "retrospective",
    "root",
    "sample",
    "simulate",
    "simulation_study",
]
