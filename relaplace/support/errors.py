"""The exceptions and the warning that users meet."""


class ModelError(ValueError):
    """A mistake in a model. The message names the cause, the place and a way out."""


class DataError(ValueError):
    """A mistake in a data file or table."""


class ConvergenceWarning(UserWarning):
    """A result was returned that should not be trusted as it stands."""
