"""A model in a pickle.

It holds the arguments that the model was built from, which every release understands, and apart
from them the record. Only the release that made a record may replay it, because operations are
numbered by their place in a table. Any other records the function again.
"""

import dataclasses
import io
import pickle
import re
from typing import Any

import numpy as np

from relaplace.definition.compiled import Compiled
from relaplace.definition.conditioning import build
from relaplace.definition.function import Definition
from relaplace.definition.parameters import FROZEN, Parameters
from relaplace.support import release
from relaplace.support.cores import single_threaded_blas
from relaplace.support.errors import muted

Packed = dict[str, Any] | bytes  # the first release pickled a whole `Compiled`, as bytes

# The modules of the classes in which it kept its record.
_FIRST_RECORD = re.compile(r"relaplace\.(compiled|laplace|tape\.(passes|program|simplify|stage))")


def pack(model: Compiled) -> Packed:
    """With its function by value if need be, as for one defined in a notebook."""
    import cloudpickle

    record = {name: value for name, value in vars(model).items() if name != "definition"}
    return {
        "release": release.fingerprint(),
        "arguments": cloudpickle.dumps(arguments_of(model)),
        "points": model.joint.integrator and model.joint.integrator.points,  # a default may change
        "hidden": model.definition.hidden,
        "record": cloudpickle.dumps(record | {"basis": model.parameters.basis}),
    }


def is_current(packed: Packed) -> bool:
    return isinstance(packed, dict) and packed["release"] == release.fingerprint()


def unpack(packed: Packed) -> Compiled:
    if isinstance(packed, bytes):
        given = arguments_of(_FirstRelease(io.BytesIO(packed)).load())
    else:
        given = pickle.loads(packed["arguments"])
    layout = Parameters(*(given[x] for x in ("parameters", "random", "bounds", "frozen", "tied")))
    hidden = packed.get("hidden", {}) if isinstance(packed, dict) else {}
    choice = {name: given[name] for name in ("integrate", "points") if name in given}
    definition = Definition(given["nll"], given["data"], layout, hidden=hidden, **choice)
    if isinstance(packed, dict) and is_current(packed):
        record = pickle.loads(packed["record"])
        definition = dataclasses.replace(definition, parameters=layout.rebased(record.pop("basis")))
        return Compiled(definition, **record)
    if isinstance(packed, dict) and packed.get("points"):
        definition = dataclasses.replace(definition, points=packed["points"])
    # Whatever there is to say of the model was said when it was built.
    with single_threaded_blas(), muted():
        return build(definition, given["labels"])


def arguments_of(model: Compiled) -> dict[str, Any]:
    """Those of a `Model` that is the same as this one. What can do without a shape has none."""
    definition, parameters = model.definition, model.definition.parameters
    frozen = {name: slots == FROZEN for name, slots in parameters.slots.items()}
    tied = parameters.ties
    if tied is None:
        shared = (x for x in frozen if len(parameters.owners[x]) < np.sum(~frozen[x]))
        own = {x: -1 - np.arange(mask.size).reshape(mask.shape) for x, mask in frozen.items()}
        tied = {name: np.where(frozen[name], own[name], parameters.slots[name]) for name in shared}
    return {
        "nll": definition.function,
        "parameters": parameters.starts,
        "data": definition.data,
        "random": parameters.random,
        "bounds": {name: tuple(map(_shortest, pair)) for name, pair in parameters.limits.items()},
        "frozen": {name: _shortest(mask) for name, mask in frozen.items() if mask.any()},
        "tied": tied,
        "integrate": definition.integrate,
        "points": definition.points,
        "labels": {
            name: [None if isinstance(axis, range) else axis for axis in axes]
            for name, axes in (getattr(model, "observed", {}) | model.axes).items()
            if not all(isinstance(axis, range) for axis in axes)
        },
    }


def _shortest(array: Any) -> Any:
    return array.flat[0] if array.size and (array == array.flat[0]).all() else array


class _Inert:
    """Takes the place of any class of an old record, whatever its fields were."""

    def __new__(cls, *fields: Any) -> "_Inert":
        return super().__new__(cls)


class _FirstRelease(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _Inert if _FIRST_RECORD.match(module) else super().find_class(module, name)
