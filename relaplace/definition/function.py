"""Run a model's function, on traced values or on plain ones, and check that the two agree."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from relaplace.definition.parameters import Parameters, Values
from relaplace.definition.statements import FirstRun, Statements, ids_in, joined_flat
from relaplace.dist.gaussian.matrices import NotSymmetricError
from relaplace.support.errors import ModelError, is_muted
from relaplace.support.flat import end_to_end
from relaplace.support.types import Bools, Floats, Ids
from relaplace.tape.ancestry.blame import first_fault, first_unused
from relaplace.tape.ancestry.excerpt import read_by
from relaplace.tape.compiler.program import Program
from relaplace.tape.record import recording
from relaplace.tape.runtime.replay import Replay
from relaplace.tape.tracing.refusals import OTHERWISE
from relaplace.tape.tracing.sites import definition, site_of
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import Traced, ids_of, lift

_AGREEMENT = 1e-9
_OBJECTIVE, _EVIDENCE = "the objective", "an observation or its density"


class Recorded(NamedTuple):
    trace: Trace
    objective: int
    reports: dict[str, Ids]
    statements: Statements

    def ids(self, arrays: Iterable[Any]) -> Ids:
        """Those of traced arrays and of plain ones, end to end."""
        trace = self.trace
        ids = (x.ids if isinstance(x, Traced) else trace.constants(np.asarray(x)) for x in arrays)
        return end_to_end(ids)

    def inputs_read(self, roots: Any, stops: Any = ()) -> Bools:
        """For each free value, whether the roots depend on it other than through `stops`."""
        return read_by(self.trace, roots, stops)[1 : 1 + self.trace.n_fixed + self.trace.n_random]

    def read_outside_statements(self) -> Bools:
        """The free values that enter the objective in bare arithmetic, as a penalty does."""
        return self.inputs_read(self.objective, ids_in(x.cost for x in self.statements.terms))


class Witness(NamedTuple):
    """All that the function computed at one point when the model was built."""

    parameters: Parameters  # whose coordinates a fit may go on to change
    point: Floats
    outputs: dict[str, Floats]  # by what a message calls each

    def place(self, model: "Definition") -> tuple["Definition", Floats]:
        """The model in the coordinates of the point, and the point."""
        return replace(model, parameters=self.parameters), self.point


@dataclass(frozen=True)
class Definition:
    """A model as its author gave it."""

    function: Callable[[Any, Any], Any]
    data: Any
    parameters: Parameters
    observations: dict[str, list[Any]] = field(default_factory=dict)  # in place of the data's own
    hidden: dict[str, Bools] = field(default_factory=dict)  # observations that are to be missing
    integrate: str = "laplace"
    points: int | None = None

    def run(self, flat: Any, statements: Statements) -> Any:
        statements.substitutes = {name: iter(calls) for name, calls in self.observations.items()}
        statements.hidden = {name: mask.ravel() for name, mask in self.hidden.items()}
        statements.trace = flat.tape if isinstance(flat, Traced) else None
        flat = statements.inputs(flat)
        with statements.listening():
            result = self.function(Values(self.parameters.unflatten(flat)), self.data)
            result = statements.returned(result)
        if result is None or isinstance(result, tuple | dict | str):
            found = "nothing" if result is None else f"a {type(result).__name__}"
            remedy = "Return the negative log-likelihood alone; rl.report takes other quantities."
        elif (result := lift(result)).size != 1:
            found, remedy = f"an array of shape {result.shape}", "Add up its terms with np.sum."
        else:
            return statements.objective(result.reshape(()), flat)
        raise ModelError(
            f"the objective must be a scalar, but the model returns {found}.\n"
            f"  {definition(self.function)}\n{remedy}"
        )

    def record(
        self, flat: Floats, statements: Statements | None = None, spare: int = 0
    ) -> Recorded:
        """The trace has so many `spare` random inputs after the model's own."""
        statements, split = statements or Statements(), self.parameters.n_fixed
        fixed = np.append(flat[:split], statements.extra)
        first = isinstance(statements, FirstRun) and not is_muted.get()
        random = np.append(flat[split:], np.ones(spare))
        with recording(self.function, fixed, random, warns=first) as (trace, inputs):
            inputs = inputs[:-spare] if spare else inputs
            if len(fixed) > split:
                statements.extra = inputs[split : len(fixed)]
                inputs = inputs[np.r_[:split, len(fixed) : len(inputs)]]
            if len(replaced := self.parameters.basis.replaced):
                aliased = np.isin(replaced, self.parameters.basis.aliased)
                trace.gathering = inputs.ids[replaced], aliased
            objective = int(ids_of(trace, self.run(inputs, statements)))
            reported = statements.reports.items()
            reports = {name: np.asarray(ids_of(trace, x), np.int32) for name, x in reported}
        return Recorded(trace, objective, reports, statements)

    def plain(self, flat: Floats) -> tuple[float, Statements]:
        statements = Statements()
        with np.errstate(all="ignore"):
            return float(self.run(flat, statements)), statements


def record_start(model: Definition) -> Recorded:
    """The first record. An error that plain arrays raise too is the model's own, and is let out."""
    try:
        return model.record(model.parameters.start, FirstRun())
    except (ModelError, MemoryError):
        raise
    except Exception as error:
        failure = error
    model.plain(model.parameters.start)
    raise ModelError(
        f"this line runs on plain arrays, but cannot be recorded: {failure!r}\n"
        f"  {site_of(failure)}\n{OTHERWISE}"
    ) from failure


def require_finite(recorded: Recorded) -> None:
    value = float(recorded.trace.values(recorded.objective))
    if math.isfinite(value):
        return
    headline = f"the objective is {'NaN' if math.isnan(value) else value} at the starting values."
    remedy = (
        "Look for missing or impossible values in the data. rl.observe skips NaN in its values."
    )
    if recorded.objective <= 0:
        raise ModelError(f"{headline} No parameter enters it.\n{remedy}")
    fault = first_fault(recorded.trace, recorded.objective)
    if not fault.in_data:
        remedy = (
            "Start the parameters where this is defined, or write the model so that it always is: "
            "estimate the log of whatever must be positive."
        )
    raise ModelError(f"{headline}\n  {fault.place}\n{remedy}")


def require_terms_used(recorded: Recorded) -> None:
    ids = ids_in(term.cost for term in recorded.statements.terms)
    if len(costs := np.sort(ids[ids > 0])):
        roots = np.concatenate([[recorded.objective], *map(np.ravel, recorded.reports.values())])
        if site := first_unused(recorded.trace, costs, roots):
            raise ModelError(
                f"this term is not a part of what the model returns.\n  {site}\nAdd it to the "
                "total. Look for a sum that runs on to a second line with no brackets."
            )


def points_near(parameters: Parameters) -> Iterator[Floats]:
    """Points within the bounds that close in on the start, and then the start itself."""
    rng, split, start = np.random.default_rng(0), parameters.n_fixed, parameters.start
    move = rng.uniform(0.5, 1.0, len(start)) * rng.choice([-1.0, 1.0], len(start))
    move *= np.where(start == 0, 1.0, np.abs(start))
    lower, upper = parameters.lower, parameters.upper
    for share in (0.05, 1e-4, 1e-8):
        flat = start + share * move
        inside = (flat[:split] > lower) & (flat[:split] < upper)
        opposite = np.clip(start[:split] - move[:split], lower, upper)
        inward = start[:split] + share * (opposite - start[:split])
        flat[:split] = np.where(inside, flat[:split], inward)
        yield flat
    yield start


def require_agreement(model: Definition, objective: Program, reports: Program) -> Witness:
    """Compare the tape with the function itself, at a point that it was not recorded at."""
    for flat in points_near(model.parameters):
        moved = flat is not model.parameters.start
        taped = np.concatenate([outputs_at(program, flat) for program in (objective, reports)])
        if not math.isfinite(taped[0]) and moved:
            continue
        try:
            outputs = plain_outputs(model, flat)
        except NotSymmetricError:
            raise
        except Exception as error:
            if moved and isinstance(error, ArithmeticError | ValueError | RuntimeError):
                continue  # as a routine that checks its input might, away from the start
            raise ModelError(
                f"the model runs while it is recorded, but not on plain arrays: {error!r}\n"
                f"  {definition(model.function)}\nIt must do both, so that the record can be "
                "checked. Take pandas columns out with .to_numpy() if they are the cause."
            ) from error
        if math.isfinite(outputs[_OBJECTIVE][0]) or not moved:
            break
    if found := disagreement(outputs, taped, (objective, reports), flat, _AGREEMENT):
        raise ModelError(
            f"the model does not compute the same thing each time: at a second point, {found}.\n"
            f"  {definition(model.function)}\nLook for random numbers, data changed in place, a "
            "value kept between calls, a test of a parameter's type, or pandas aligning rows by "
            "their index."
        )
    return Witness(model.parameters, flat, outputs)


def disagreement(
    outputs: dict[str, Floats],
    taped: Floats,
    programs: tuple[Program, ...],
    flat: Floats,
    tolerance: float,
) -> str | None:
    """The first of the objective and the reports on which the function and its record differ."""
    outputs = {name: value for name, value in outputs.items() if name != _EVIDENCE}
    plain, rng = np.concatenate(list(outputs.values())), np.random.default_rng(0)
    if plain.shape != taped.shape:
        return "it reports different quantities"
    # A report may overflow in NumPy where it does not on the tape.
    judged = np.isfinite(plain) | (np.arange(len(plain)) < (_OBJECTIVE in outputs))
    plain, taped = np.where(judged, plain, 0.0), np.where(judged, taped, 0.0)
    allowed = tolerance * (1.0 + np.fmin(np.abs(plain), np.abs(taped)))
    if (np.abs(plain - taped) <= allowed).all():
        return None
    # An ill-conditioned model is allowed the noise that it shows on the tape by itself.
    for _ in range(3):
        perturbed = flat * (1 + 1e-14 * rng.standard_normal(len(flat)))
        again = np.concatenate([outputs_at(program, perturbed) for program in programs])
        allowed = np.fmax(allowed, 100 * np.abs(np.where(judged, again, 0.0) - taped))
    if (agree := (np.abs(plain - taped) <= allowed) & np.isfinite(taped)).all():
        return None
    at = int(np.argmin(agree))
    name = list(outputs)[np.searchsorted(np.cumsum([*map(len, outputs.values())]), at, "right")]
    return f"{name} is {plain[at]:.12g}, but {taped[at]:.12g} from its record"


def change_since(model: Definition, witness: Witness) -> str | None:
    """What the function no longer computes as it did. Another machine's rounding is allowed for."""
    now = plain_outputs(*witness.place(model))
    for name, then in witness.outputs.items():
        floor = 1e-15 + 1e-12 * np.abs(then).max(initial=0.0, where=np.isfinite(then))
        is_alike = name in now and now[name].shape == then.shape
        if not (is_alike and np.allclose(now[name], then, 1e-8, floor, equal_nan=True)):
            return f"{name} is not what it was"
    return None


def outputs_at(program: Program, flat: Floats) -> Floats:
    return Replay(program).at(flat).outputs()


def plain_outputs(model: Definition, flat: Floats) -> dict[str, Floats]:
    statements = Statements()
    with np.errstate(all="ignore"):
        outputs = {_OBJECTIVE: model.run(flat, statements)}
    outputs |= {f"the reported {name}": value for name, value in statements.reports.items()}
    evidence = [term.values for terms in statements.observed.values() for term in terms]
    evidence += [term.log_densities for term in statements.terms]
    outputs[_EVIDENCE] = joined_flat(evidence)
    return {name: np.ravel(value) for name, value in outputs.items()}
