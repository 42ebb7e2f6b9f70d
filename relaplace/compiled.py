"""A model once it is recorded and checked: all that fitting and inference work from."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relaplace.errors import ModelError
from relaplace.labels import Axes, axes_of, row_name
from relaplace.laplace import Joint
from relaplace.parameters import FROZEN, Floats, Parameters
from relaplace.recording import (
    Definition,
    Recorded,
    outputs_at,
    record_start,
    require_agreement,
    require_finite,
    require_terms_used,
)
from relaplace.statements import Statements
from relaplace.tape.blame import widest_coupling
from relaplace.tape.program import DENSE_ADVICE, Program, compile_program
from relaplace.tape.sites import mistake
from relaplace.tape.trace import Trace

_LARGE = 200  # random effects


@dataclass(frozen=True)
class Compiled:
    definition: Definition
    joint: Joint
    reports: Program  # every reported quantity, end to end
    report_shapes: dict[str, tuple[int, ...]]
    axes: dict[str, Axes]
    advice: str | None  # on how to make it faster
    has_flags: bool
    observations: int  # those that are present

    @property
    def parameters(self) -> Parameters:
        return self.definition.parameters

    @property
    def kinds(self) -> dict[str, str]:
        """Whether each name is "fixed", "random" or a "report"."""
        kinds = dict.fromkeys(self.parameters.fixed, "fixed")
        kinds |= dict.fromkeys(self.parameters.random, "random")
        return kinds | dict.fromkeys(self.report_shapes, "report")

    def record_again(self, flat: Floats, statements: Statements | None = None) -> Recorded:
        """A new record, for what the programs leave out. It must be of the same model."""
        recorded = self.definition.record(flat, statements)
        self._require_unchanged(flat, float(recorded.trace.values(recorded.objective)))
        return recorded

    def statements_at(self, flat: Floats) -> Statements:
        """The model's terms, on plain arrays."""
        value, statements = self.definition.plain(flat, keeping=True)
        self._require_unchanged(flat, value)
        return statements

    def _require_unchanged(self, flat: Floats, now: float) -> None:
        then = float(outputs_at(self.joint.program, flat)[0])
        if math.isfinite(then) and not abs(now - then) <= 1e-5 + 1e-9 * abs(then):
            raise ModelError(
                "the model's data, or something else that its function reads, has changed since "
                f"the model was built: the objective was {then:.10g}, and is now {now:.10g}.\n"
                "Put the data back, or build and fit the model again."
            )

    def slot_name(self, slot: int) -> str:
        """That of a free value: the fixed effects come first, and then the random ones."""
        name, index = self.parameters.locate(int(slot))
        return row_name(name, self.axes[name], index)

    def fixed_names(self) -> list[str]:
        return [self.slot_name(slot) for slot in range(self.parameters.n_fixed)]

    def by_name(self, values: Floats, frozen: float | None = None) -> dict[str, Any]:
        """Every quantity in its shape, from a last axis of free values and then reports.

        `frozen` fills the places of frozen elements, which otherwise have their own values.
        """
        padded = values if values.shape[-1] else np.zeros((*values.shape[:-1], 1))
        named = {
            name: np.where(slots == FROZEN, start if frozen is None else frozen, padded[..., slots])
            for name, start in self.parameters.starts.items()
            for slots in [self.parameters.slots[name]]
        }
        return named | self.split_reports(values[..., self.parameters.size :])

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
    require_terms_used(recorded)
    count = recorded.statements.observations
    (trace, objective, reported), has_flags = recorded[:3], bool(recorded.statements.flags)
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
    advice = _dense_advice(trace, objective, program)
    del trace
    joint = Joint(program, parameters.start[parameters.n_fixed :])
    require_agreement(definition, program, reports)
    return Compiled(definition, joint, reports, shapes, axes, advice, has_flags, count)


def joint_of(recorded: Recorded, start: Floats) -> Joint:
    """That of a variant of a model."""
    root = np.array([recorded.objective], np.int32)
    return Joint(compile_program(recorded.trace, root, hessian=True), start)


def _dense_advice(trace: Trace, objective: int, program: Program) -> str | None:
    """None for a Hessian that is dense for its covariance's sake, since nothing would help."""
    m = program.n_random
    if m < _LARGE or (share := len(program.rows) / (m * (m + 1) / 2)) < 0.25:
        return None
    coupling = widest_coupling(trace, objective)
    if not coupling or coupling.width < m / 4:
        return None
    return (
        f"This is advice, not a failure: the Hessian of the {m:,} random effects is {share:.0%} "
        f"dense, which makes the fit slow. {coupling}\n{DENSE_ADVICE}"
    )
