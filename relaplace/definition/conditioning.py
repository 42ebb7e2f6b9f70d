"""When a model is recorded again with its coefficients decorrelated. `basis` says how."""

import dataclasses

import numpy as np

from relaplace.definition.basis import Basis, decorrelating
from relaplace.definition.compiled import Compiled, compile_model, programs_of
from relaplace.definition.function import Definition
from relaplace.definition.integrals import integrated
from relaplace.laplace import Joint
from relaplace.sparse import Factor
from relaplace.support.errors import ModelError
from relaplace.tape.runtime.design import Design
from relaplace.tape.runtime.replay import Replay

_MOST = 500  # random effects whose columns are compared
_WEAK_PIVOT = 1e-6  # of its diagonal entry


def build(definition: Definition, labels: object) -> Compiled:
    """The compiled model, with its integral."""
    return _with_integral(_with_random_decorrelated(compile_model(definition, labels)))


def _with_integral(model: Compiled) -> Compiled:
    joint = integrated(model.joint, model.definition, model.slot_name)
    return dataclasses.replace(model, joint=joint)


def _with_random_decorrelated(model: Compiled) -> Compiled:
    """Coefficients that are integrated out, as under REML, are seen to when the model is built.

    A Cholesky factor needs that before any search, and every later use of the model shares it.
    """
    parameters, slots = model.parameters, np.empty(0, np.intp)
    for name in sorted(model.unmodelled, key=lambda name: len(parameters.owners[name])):
        if len(slots) + len(parameters.owners[name]) <= _MOST:
            slots = np.union1d(slots, parameters.slots[name].flat[parameters.owners[name]])
    with np.errstate(all="ignore"):
        if len(slots) < 2 or _has_sound_factor(model):
            return model
        basis = decorrelating(Design(model.joint.program), slots, slots[:0])
    return _rebased(model, basis) or model


def _has_sound_factor(model: Compiled) -> bool:
    joint, factor = model.joint, Factor(model.joint.analysis)
    replay = Replay(joint.program).at(model.parameters.start)
    if not factor.factorise(entries := replay.hessian(), joint.padding):
        return False
    return bool((factor.pivots()[joint.used] > _WEAK_PIVOT * entries[joint.diagonal]).all())


def with_fixed_decorrelated(model: Compiled) -> Compiled | None:
    """The same model in other coordinates of its fixed effects, if any are nearly collinear."""
    parameters, design = model.parameters, Design(model.joint.program)
    summed = design.summands[: parameters.n_fixed]
    free = np.isinf(parameters.lower) & np.isinf(parameters.upper)
    unbounded, bounded = np.flatnonzero(summed & free), np.flatnonzero(summed & ~free)
    twin = _rebased(model, decorrelating(design, unbounded, bounded))
    return twin and _with_integral(twin)


def _rebased(model: Compiled, basis: Basis) -> Compiled | None:
    if not len(basis.slots):
        return None
    try:
        model.require_unchanged(model.parameters.start)
    except ModelError:  # The data have changed since, and only the first record is of the model.
        return None
    definition = dataclasses.replace(model.definition, parameters=model.parameters.rebased(basis))
    start = definition.parameters.start
    program, reports = programs_of(definition.record(start))
    joint = Joint(program, start[program.n_fixed :])
    return dataclasses.replace(model, definition=definition, joint=joint, reports=reports)
