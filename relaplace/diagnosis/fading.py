"""What it means in the model when a parameter heads for the end of its range."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from relaplace.compiled import Compiled
from relaplace.dist.base import Distribution
from relaplace.parameters import Floats

_VARIANCE, _CORRELATION = "a variance goes to zero", "a correlation goes to ±1"


def meaning(model: Compiled, here: Floats, further: Floats) -> str:
    """Compare the distributions in `observe` and `latent` at two points."""
    try:
        terms = [model.definition.plain(flat, keeping=True)[1].terms for flat in (here, further)]
        pairs = list(zip(*terms, strict=True))
    except (ArithmeticError, ValueError, RuntimeError):
        pairs = []
    for before, after in pairs:
        sizes = zip(_margins(before.distribution), _margins(after.distribution), strict=True)
        for (what, old), (_, new) in sizes:
            if np.any(np.abs(new) < 0.9 * old):
                kind = type(before.distribution).__name__
                return f"so {what} in the {kind} at {str(before.site).partition('  ')[0]}"
    return f"as when {_VARIANCE} or {_CORRELATION}"


def _margins(distribution: Any) -> Iterator[tuple[str, Any]]:
    """What may vanish, and how far it is from doing so."""
    for factor in getattr(distribution, "factors", ()):
        yield from _margins(factor)
    for name in distribution._arguments:
        if isinstance(value := getattr(distribution, name), Distribution):
            yield from _margins(value)
        elif name in ("sd", "sdlog", "scale", "dispersion") and value is not None:
            yield _VARIANCE, value
        elif name == "phi":
            yield _CORRELATION, 1 - np.abs(value)
        elif name == "cov":
            sd = np.sqrt(np.diagonal(value, 0, -2, -1))
            yield _VARIANCE, sd
            correlation = np.nan_to_num(value / (sd[..., None] * sd[..., None, :]))
            yield _CORRELATION, np.linalg.eigvalsh(correlation)[..., 0]
        elif name in ("size", "df"):
            yield "the extra variance goes to zero", 1 / value
        elif name == "_weights":
            yield _VARIANCE, 1 / np.abs(value).max()
        elif name == "p" and hasattr(distribution, "base"):
            yield "the share of extra zeros vanishes", value
