"""Check what `rl.observe` and `rl.latent` are given."""

import math
from typing import Any

import numpy as np

from relaplace.definition.parameters import element_name
from relaplace.dist.family import Family, broadcasts
from relaplace.support.types import Floats
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, lift, plain


def check_shapes(name: str, values: Any, distribution: Any) -> None:
    """Broadcasting must not count a value twice, as shapes (n,) and (n, 1) would."""
    if not (getattr(distribution, "is_plain", False) or isinstance(distribution, Family)):
        what = f"the distribution of {name} is a {type(distribution).__name__}."
        raise mistake(what, "Pass one from relaplace.dist, or a subclass of dist.Distribution.")
    try:
        if not (batch := distribution.batch_shape()):
            return
        draws = values.shape[: max(values.ndim - distribution.event_ndim, 0)]
        if batch == draws or np.broadcast_shapes(batch, draws) == draws:
            return
    except ValueError:
        pass
    shapes = " and ".join(str(each.shape) for each in distribution.parameter_arrays())
    raise mistake(
        f"the values of {name} have shape {values.shape}, but the parameters of their "
        f"{distribution.name} have shapes {shapes}.",
        "Give the parameters the shape of the values, or one that broadcasts to it.",
    )


def check_support(name: str, values: Any, distribution: Family, calls: int) -> None:
    if not values.shape and math.isfinite(values) and distribution.unobservable(values) is False:
        return
    with np.errstate(all="ignore"):
        outside = distribution.unobservable(values)
    outside = outside.current() != 0 if isinstance(outside, Traced) else outside
    if (outside := outside | np.isinf(values)).any():
        index = np.unravel_index(np.argmax(outside), outside.shape)
        call = f", in call {calls} under that name," if calls > 1 else ""
        place = element_name(name, index) + call
        others = f", and so are {outside.sum() - 1} more" if outside.sum() > 1 else ""
        raise mistake(
            f"the observation {place} is {values[index]:.12g}, which is outside the support of "
            f"{distribution.name}{others}.",
            f"That is for {distribution.support_text}. Correct the value, mark it missing with "
            "NaN, or choose another distribution.",
        )


def weights_of(name: str, given: Any, values: Floats, events: int) -> Floats:
    """One for each draw, which is zero for a draw that is missing."""
    if isinstance(given := lift(given), Traced) and not given.is_constant():
        what = f"the weights of {name} depend on parameters, which a fit would drive to zero."
        raise mistake(
            what, "To estimate how much the data count, estimate their sd or sample size."
        )
    missing = np.isnan(values).all(axis=tuple(range(-min(events, values.ndim), 0)))
    if not broadcasts(given.shape, missing.shape):
        what = (
            f"the weights of {name} have shape {given.shape}, for draws of shape {missing.shape}."
        )
        raise mistake(what, "Give one weight for each draw, or a shape that broadcasts to theirs.")
    weights = np.where(missing, 0.0, plain(given))
    if (wrong := ~((weights >= 0) & (weights < np.inf))).any():
        index = np.unravel_index(np.argmax(wrong), wrong.shape)
        what = f"the weight of {element_name(name, index)} is {weights[index]:g}."
        raise mistake(what, "Give a number from zero up for each value that is present.")
    return weights
