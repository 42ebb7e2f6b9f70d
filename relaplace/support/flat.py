"""Named arrays laid end to end in one flat array, and taken apart again."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relaplace.support.types import Ids, Shape


def end_to_end(ids: Iterable[Any]) -> Ids:
    return np.concatenate([np.empty(0, np.int32), *ids], axis=None, dtype=np.int32)


def split(flat: NDArray[Any], shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """Each array in its shape, from the last axis of `flat`."""
    named, first = {}, 0
    for name, shape in shapes.items():
        part = flat[..., first : first + math.prod(shape)]
        named[name], first = part.reshape(flat.shape[:-1] + shape)[()], first + math.prod(shape)
    return named


def places_of(shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """Where each element of each array lies in the flat one."""
    return split(np.arange(sum(map(math.prod, shapes.values()))), shapes)
