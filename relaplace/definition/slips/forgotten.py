"""Tell a random effect that was left out of `random` from a fixed effect with a prior."""

import numpy as np

from relaplace.definition.function import Recorded
from relaplace.definition.parameters import Parameters
from relaplace.definition.statements import Term, ids_in
from relaplace.dist import AR1, GMRF, Normal, Separable
from relaplace.support.problems import Problem
from relaplace.tape.scalar.operations import DOT, FIXED
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import plain

_MANY = 5  # elements, from which even a distribution that is known suggests a random effect


def not_random(recorded: Recorded, parameters: Parameters) -> list[Problem]:
    problems = []
    for name, terms in _with_densities(recorded, parameters).items():
        slots = parameters.free_slots(name)
        if len(slots) > 1 and not _is_prior(recorded.trace, 1 + slots, terms):
            sentence = (
                f"{name} is given to rl.latent but is not in `random`, so it is estimated as "
                f"{len(slots):,} fixed effects and is not integrated out. Add it to `random`. "
                "If the term is a prior, write it as -distribution.logpdf(values).sum()."
            )
            problems.append(Problem(sentence, "not_random", [name]))
    return problems


def _with_densities(recorded: Recorded, parameters: Parameters) -> dict[str, list[Term]]:
    """The fixed names that `rl.latent` is given, and the terms that give them."""
    trace, latent = recorded.trace, recorded.statements.latent
    if not (trace.kinds(ids_in(term.values for term in latent)) == FIXED).any():
        return {}
    sizes = [len(parameters.owners[name]) for name in parameters.fixed]
    owner, found = np.repeat(np.arange(len(sizes)), sizes), dict[str, list[Term]]()
    by_site: dict[object, list[Term]] = {}
    for term in latent:
        by_site.setdefault(term.site, []).append(term)
    for terms in by_site.values():
        ids = ids_in(term.values for term in terms)
        ids = ids[trace.kinds(ids) == FIXED]
        chosen = set(owner[ids[ids <= len(owner)] - 1])
        if (ids > len(owner)).any():
            # Of the names in a value such as (x − mean) / sd, the effect has most elements.
            read = recorded.inputs_read(ids[ids > len(owner)])[: len(owner)]
            chosen.add(np.bincount(owner[read], minlength=1).argmax())
        for k in sorted(chosen):
            found.setdefault(parameters.fixed[k], []).extend(terms)
    return found


def _is_prior(trace: Trace, inputs: np.ndarray, terms: list[Term]) -> bool:
    """A prior is a known distribution, on a few values or on the coefficients of a matrix."""
    families = [term.distribution for term in terms]
    if trace.kinds(ids_in(leaf for each in families for leaf in each.parameter_arrays())).any():
        return False
    if any(isinstance(each, AR1 | GMRF | Separable) for each in families):
        return False
    node, own, partner = _products(trace, inputs)
    # Standard normal values that an estimated sd multiplies are a random effect, not centred.
    scaled = own[(trace.kinds(partner) == FIXED) & ~np.isin(partner, inputs)]
    is_standard = all(isinstance(each, Normal) and np.all(plain(each.sd) == 1) for each in families)
    if is_standard and np.isin(inputs, scaled).all():
        return False
    rows = node[(partner <= 0) & (trace.values(partner) != 0)]
    return len(inputs) < _MANY or len(np.unique(rows)) < len(rows)


def _products(trace: Trace, inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each time that one of the inputs is multiplied: the node, that input, and its partner."""
    arrays = trace.arrays()
    at = np.flatnonzero(np.isin(arrays.operands, inputs))
    node = np.searchsorted(arrays.start, at, "right") - 1
    at, node = at[arrays.op[node] == DOT], node[arrays.op[node] == DOT]
    begin = arrays.start[node]
    return node, arrays.operands[at], arrays.operands[begin + ((at - begin) ^ 1)]
