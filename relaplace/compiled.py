"""A model once it is recorded and checked: all that fitting and inference work from."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relaplace.labels import Axes, axes_of, row_name
from relaplace.laplace import Joint
from relaplace.parameters import Parameters
from relaplace.recording import Definition, record_start, require_agreement, require_finite
from relaplace.tape.program import Program, compile_program
from relaplace.tape.sites import mistake


@dataclass(frozen=True)
class Compiled:
    definition: Definition
    joint: Joint
    reports: Program  # every reported quantity, end to end
    report_shapes: dict[str, tuple[int, ...]]
    axes: dict[str, Axes]

    @property
    def parameters(self) -> Parameters:
        return self.definition.parameters

    def slot_name(self, slot: int) -> str:
        """That of a free value: the fixed effects come first, and then the random ones."""
        name, index = self.parameters.locate(int(slot))
        return row_name(name, self.axes[name], index)

    def fixed_names(self) -> list[str]:
        return [self.slot_name(slot) for slot in range(self.parameters.n_fixed)]

    def pickled(self) -> bytes:
        """With its function by value if need be, as for one defined in a notebook."""
        import cloudpickle

        return bytes(cloudpickle.dumps(self))

    def split_reports(self, flat: NDArray[Any]) -> dict[str, Any]:
        """Each reported quantity in its shape, from the last axis of `flat`."""
        named, first = {}, 0
        for name, shape in self.report_shapes.items():
            part = flat[..., first : first + math.prod(shape)]
            named[name], first = part.reshape(flat.shape[:-1] + shape)[()], first + math.prod(shape)
        return named


def compile_model(definition: Definition, labels: Any) -> Compiled:
    parameters = definition.parameters
    recorded = record_start(definition)
    require_finite(recorded)
    trace, objective, reported = recorded[:3]
    del recorded
    for name in reported.keys() & parameters.starts.keys():
        raise mistake(
            f"{name} is both a parameter and a reported name.",
            "Parameters need no reporting; leave it out, or rename it.",
        )
    shapes = {name: ids.shape for name, ids in reported.items()}
    axes = axes_of(
        {name: start.shape for name, start in parameters.starts.items()} | shapes, labels
    )
    roots = np.concatenate([np.empty(0, np.int32), *(ids.ravel() for ids in reported.values())])
    reports = compile_program(trace, roots)
    program = compile_program(trace, np.array([objective], np.int32), hessian=True)
    del trace
    joint = Joint(program, parameters.start[parameters.n_fixed :])
    require_agreement(definition, program, reports)
    return Compiled(definition, joint, reports, shapes, axes)
