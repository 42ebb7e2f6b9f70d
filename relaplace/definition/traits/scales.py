"""The scale on which a quantity's interval stays within its range, read from the model."""

from collections.abc import Mapping

import numpy as np

from relaplace.definition.function import Recorded
from relaplace.definition.parameters import FROZEN, Parameters
from relaplace.definition.statements import ids_in
from relaplace.support.flat import end_to_end, split
from relaplace.support.types import Bytes, Floats
from relaplace.tape.ancestry.ranges import ranges
from relaplace.tape.scalar.operations import CODES

SCALES = ("", "log", "logit", "atanh")  # a saved fit holds their places here
NATURAL, LOG, LOGIT, ATANH = range(4)
RANGES = np.array([(-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0), (-1.0, 1.0)])

Scales = Mapping[str, Bytes]  # of each element, for the names that have any but the natural one

_MOSTLY = 0.8  # of a series that is known to be positive, from which all of it is taken to be


def scales_of(recorded: Recorded, parameters: Parameters, known: Scales | None = None) -> Scales:
    """`known` are the model's, when the record is of another function of its parameters."""
    reports = recorded.reports
    wanted = end_to_end(reports.values())
    # What the model predicts for a missing observation has the same range as the rest.
    terms = (x for x in recorded.statements.terms if x.values.shape or x.log_densities.shape)
    gaps = [x for x in terms if x.log_densities.size < x.values.size]
    arrays = (array for term in gaps for array in term.distribution.parameter_arrays())
    needed = np.append(ids_in(arrays), np.int32(recorded.objective))
    low, high = ranges(recorded.trace, wanted, needed, bounds_of(parameters, known or {})).T
    kinds = [low == high, (low >= 0) & (high <= 1), low >= 0, (low >= -1) & (high <= 1)]
    codes = np.select(kinds, [NATURAL, LOGIT, LOG, ATANH], NATURAL).astype(np.uint8)
    # A parameter that is a log already may have bounds that happen to be positive.
    for logs in recorded.trace.arguments_of(CODES["exp"]):
        codes[logs[(logs > 0) & (logs <= parameters.size)] - 1] = NATURAL
    padded = np.append(codes, np.uint8(NATURAL))
    scales = {x: padded[np.where(at == FROZEN, -1, at)] for x, at in parameters.slots.items()}
    reported = split(codes[parameters.size :], {name: ids.shape for name, ids in reports.items()})
    for name, own in reported.items():  # a prediction may have a parameter's name
        # Nothing may take the log of a biomass in its last year.
        scales[name] = np.full_like(own, LOG) if np.sum(own == LOG) >= _MOSTLY * own.size else own
    return {name: np.asarray(own) for name, own in scales.items() if own.any()}


def bounds_of(parameters: Parameters, scales: Scales) -> Floats:
    """The two bounds of each free value, drawn in to the range of its scale."""
    bounds = np.full((parameters.size, 2), RANGES[NATURAL])
    bounds[: parameters.n_fixed] = np.column_stack([parameters.lower, parameters.upper])
    for name in scales.keys() & parameters.slots.keys():
        slots, free = parameters.slots[name], parameters.slots[name] != FROZEN
        low, high = np.hsplit(RANGES[scales[name][free]], 2)
        bounds[slots[free]] = bounds[slots[free]].clip(low, high)
    return bounds
