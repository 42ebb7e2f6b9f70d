"""Arrays that go with a model's observations, such as masks and times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from relaplace.definition.parameters import suggestion
from relaplace.definition.statements import Term
from relaplace.support.errors import ModelError
from relaplace.support.types import Bools, Shape


def joined_shape(terms: list[Term]) -> Shape:
    """That of the values under one name, once `joined`."""
    if len(shapes := {term.values.shape for term in terms}) > 1:
        return (sum(term.values.size for term in terms),)
    return shapes.pop() if len(terms) == 1 else (len(terms), *shapes.pop())


def require_observed(name: Any, observed: Mapping[str, Any], need: str) -> None:
    if not isinstance(name, str) or name not in observed:
        what = f"the model observes nothing named {name!r}. {suggestion(name, observed)}"
        raise ModelError(f"{what}\n{need} the data to go through rl.observe.")


def for_each(argument: str, given: Any, name: str, shape: Shape) -> np.ndarray:
    """One value for each observation. A vector goes along the one axis that has its length."""
    array = np.asarray(given)
    remedy = "Give one value for each observation, or a shape that broadcasts to theirs."
    if array.ndim == 1 < len(shape) and len(array) > 1:
        if shape.count(len(array)) > 1:
            remedy = "Show which axis it goes along, as with [:, None] or [None, :]."
            raise ModelError(
                f"{argument} would fit more than one axis of {name}, {shape}.\n{remedy}"
            )
        if len(array) in shape:
            array = array.reshape([n if n == len(array) else 1 for n in shape])
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        what = f"{argument} has shape {np.shape(given)}, but the values of {name} have {shape}."
        raise ModelError(f"{what}\n{remedy}") from None


def mask_of(argument: str, given: Any, name: str, shape: Shape) -> Bools:
    if np.asarray(given).dtype != bool:
        what = f"{argument} must be a mask of True and False, for the values of {name}."
        raise ModelError(f"{what}\nWrite a comparison, such as years > 2015.")
    return for_each(argument, given, name, shape)
