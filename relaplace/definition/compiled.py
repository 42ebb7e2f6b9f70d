"""A model once it is recorded and checked: all that fitting and inference work from."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relaplace.definition import function
from relaplace.definition.comparability import Subject, subject_of
from relaplace.definition.function import Definition, Recorded, Witness
from relaplace.definition.labels import Axes, axes_of, row_name
from relaplace.definition.observed import joined_shape
from relaplace.definition.parameters import FROZEN, Parameters
from relaplace.definition.slips.forgotten import not_random
from relaplace.definition.slips.times import irregular_times
from relaplace.definition.statements import Statements
from relaplace.definition.traits import roles
from relaplace.definition.traits.flags import Flags, record_flags
from relaplace.definition.traits.scales import Scales, scales_of
from relaplace.dist.gaussian.matrices import NotSymmetricError, assumes_symmetry
from relaplace.laplace import Joint
from relaplace.support.errors import ModelError
from relaplace.support.flat import end_to_end, split
from relaplace.support.problems import Problem
from relaplace.support.types import Bools, Floats, Shape
from relaplace.tape.ancestry.blame import widest_coupling
from relaplace.tape.compiler.program import DENSE_ADVICE, Program, compile_program
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.trace import Trace

_LARGE = 200  # random effects
UNCHANGED = 1e-5  # estimates at a limit make more rounding error than a start does


class ChangedError(ModelError):
    """The function no longer computes what was recorded."""


@dataclass(frozen=True)
class Compiled:
    definition: Definition
    joint: Joint
    reports: Program  # every reported quantity, end to end
    report_shapes: dict[str, tuple[int, ...]]
    axes: dict[str, Axes]
    observed: dict[str, Axes]  # those of the values under each name
    advice: str | None  # on how to make it faster
    unmodelled: tuple[str, ...]  # the random names of which no element is itself given to rl.latent
    autocorrelations: Bools  # the fixed effects that set one
    flags: Flags | None
    slips: tuple[Problem, ...]  # which every fit of it states
    subject: Subject
    witness: Witness
    assumes_symmetry: bool  # of a matrix whose record does not prove it
    scales: Scales

    @property
    def is_improper(self) -> bool:
        """Whether random effects are aliased, so that their integral is infinite.

        A fit leaves that combination out, and says so.
        """
        aliased = self.parameters.basis.aliased - self.parameters.n_fixed
        return bool(self.joint.unused[aliased[aliased >= 0]].any())

    def flagged(self, flat: Floats) -> list[Problem]:
        """The messages of `rl.flag` at a point, on the data that the model was built with."""
        if self.flags is None:
            return []
        natural = self.parameters.basis.natural(flat)
        return self.flags.raised(self.witness.parameters.basis.coordinates(natural))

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
        self.require_unchanged(flat)
        return self.definition.record(flat, statements)

    def statements_at(self, flat: Floats) -> Statements:
        """The model's terms, on plain arrays."""
        self.require_unchanged(flat)
        return self.definition.plain(flat)[1]

    def require_unchanged(self, flat: Floats) -> None:
        """Before the function is run again. A change may show at one of two points only."""
        try:
            found = function.change_since(self.definition, self.witness)
        except Exception as error:
            found = f"the function now fails with {error!r}"
        programs = self.joint.program, self.reports
        taped = np.concatenate([function.outputs_at(program, flat) for program in programs])
        if not found and math.isfinite(taped[0]):
            outputs = function.plain_outputs(self.definition, flat)
            found = function.disagreement(outputs, taped, programs, flat, UNCHANGED)
        if found:
            raise ChangedError(
                "the model's data, or something else that its function reads, has changed since "
                f"the model was built: {found}.\n"
                "Put the data back, or build and fit the model again."
            )

    def require_symmetry(self, flat: Floats) -> None:
        """A record makes no checks, so the function is run where a fit has ended."""
        if self.assumes_symmetry:
            try:
                self.definition.plain(flat)
            except NotSymmetricError:
                self.require_unchanged(self.parameters.start)
                raise
            except Exception:  # The record, which the fit rests on, does not fail here.
                return

    def slot_name(self, slot: int) -> str:
        """That of a free value: the fixed effects come first, and then the random ones."""
        name, index = self.parameters.locate(int(slot))
        return row_name(name, self.axes[name], index)

    def fixed_names(self) -> list[str]:
        return [self.slot_name(slot) for slot in range(self.parameters.n_fixed)]

    def by_name(self, values: Floats) -> dict[str, Any]:
        """Every quantity in its shape, from a last axis of coordinates and then reports."""
        return self.shaped(self.parameters.basis.natural(values))

    def shaped(self, values: Floats, frozen: float | None = None) -> dict[str, Any]:
        """The same from a number for each free value and report, such as its standard error.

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
        return split(flat, self.report_shapes)


def compile_model(definition: Definition, labels: Any) -> Compiled:
    parameters = definition.parameters
    recorded = function.record_start(definition)
    function.require_finite(recorded)
    function.require_terms_used(recorded)
    reported = recorded.reports
    for name in reported.keys() & parameters.starts.keys():
        what = f"{name} is both a parameter and a reported name."
        raise mistake(what, "Parameters need no reporting; leave it out, or rename it.")
    shapes = {name: ids.shape for name, ids in reported.items()}
    of_parameters = {name: start.shape for name, start in parameters.starts.items()}
    axes, observed = _axes(definition, of_parameters | shapes, recorded, labels)
    unmodelled, phis = roles.unmodelled(recorded, parameters), roles.autocorrelations(recorded)
    flags = record_flags(recorded)
    slips, subject = not_random(recorded, parameters), subject_of(recorded, parameters)
    unproven, scales = assumes_symmetry(recorded.trace), scales_of(recorded, parameters)
    program, reports = programs_of(recorded)
    advice = _dense_advice(recorded.trace, recorded.objective, program)
    del recorded
    joint = Joint(program, parameters.start[parameters.n_fixed :])
    witness = function.require_agreement(definition, program, reports)
    slips += irregular_times(definition, program, axes, witness.point)
    checks = flags, tuple(slips), subject(), witness, unproven, scales
    return Compiled(
        definition, joint, reports, shapes, axes, observed, advice, unmodelled, phis, *checks
    )


def _axes(
    definition: Definition, shapes: dict[str, Shape], recorded: Recorded, labels: Any
) -> tuple[dict[str, Axes], dict[str, Axes]]:
    """Those of the quantities, and those of the observations."""
    seen = {name: joined_shape(terms) for name, terms in recorded.statements.observed.items()}
    for name, mask in definition.hidden.items():
        if seen.get(name) != mask.shape:
            raise ModelError(
                f"model.without gave a mask of shape {mask.shape} for {name}, which the new model "
                "does not fit.\nCall replace on the whole model first, and then without."
            )
    axes, plain = axes_of(seen | shapes, labels), axes_of(seen, None)
    observed = {x: axes[x] if shapes.get(x, seen[x]) == seen[x] else plain[x] for x in seen}
    return {name: axes[name] for name in shapes}, observed


def programs_of(recorded: Recorded) -> tuple[Program, Program]:
    """That of the objective with its derivatives, and that of the reports."""
    reports = compile_program(recorded.trace, end_to_end(recorded.reports.values()))
    root = np.array([recorded.objective], np.int32)
    return compile_program(recorded.trace, root, hessian=True), reports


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
