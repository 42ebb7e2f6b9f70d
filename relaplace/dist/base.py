"""The public base class of distributions."""

from abc import ABC, abstractmethod
from typing import Any


class Distribution(ABC):
    """A subclass keeps its parameters as attributes, and defines `logpdf(x)` in a model's NumPy.

    With `sample(rng, size)` it can be simulated, and with `cdf(x)` it has residuals.
    """

    # Residuals read these from `cdf` if they are left out. `Truncated` and the like need them.
    discrete: bool | None = None  # whether its values are counts
    support: tuple[Any, Any] | None = None  # the least and the greatest value

    @abstractmethod
    def logpdf(self, x: Any) -> Any:
        """The log density, or log probability, of each draw in x."""
