"""The exceptions and the warning that users meet."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator

_OURS = ("relaplace.", "numpy.")  # NumPy's errstate wraps some of our functions
is_muted = contextvars.ContextVar("muted", default=False)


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
    if not is_muted.get():
        warnings.warn(message, category, level)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """No warnings of ours, in this thread. `catch_warnings` would undo other threads' filters."""
    token = is_muted.set(True)
    try:
        yield
    finally:
        is_muted.reset(token)
