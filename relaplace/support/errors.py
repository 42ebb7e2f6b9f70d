"""The exceptions and the warning that users meet."""

import sys
import warnings

_OURS = ("relaplace.", "numpy.")  # NumPy's errstate wraps some of our functions


class ModelError(ValueError):
    """A mistake in a model. The message names the cause, the place and a way out."""


class DataError(ValueError):
    """A mistake in a data file or table."""


class ConvergenceWarning(UserWarning):
    """A result was returned that should not be trusted as it stands."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """At the line from which the package was called."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)
