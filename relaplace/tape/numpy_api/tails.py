"""The functions that are written in jets, on arrays; and SciPy's incomplete ones in their terms."""

from typing import Any

import numpy as np
from scipy import special

from relaplace.tape.numpy_api.autograd_boxes import operation
from relaplace.tape.scalar import deferred
from relaplace.tape.scalar.operations import CODES, member
from relaplace.tape.tracing.traced import UFUNCS, lift, tape_of


def family(name: str, *operands: Any) -> Any:
    """One of the table's `FAMILIES`. It is compiled here, where an interrupt can stop that."""
    tape = tape_of(*operands)
    for order in range(1 if tape is None else 4 if tape.n_random else 2):
        deferred.load(CODES[member(name, (0,) * order)])
    return operation(name, *operands)


def log_f_tail(a: Any, b: Any, t: Any, upper: bool) -> Any:
    """The log tail of Beta(a, b) where its logit is t + log(a / b)."""
    return family("log_f_tail", b, a, -t) if upper else family("log_f_tail", a, b, t)


def log_gamma_tail(a: Any, x: Any, upper: bool) -> Any:
    return log_f_tail(a, np.inf, operation("log_ratio", x, a), upper)


def log_beta_tail(a: Any, b: Any, x: Any, upper: bool) -> Any:
    return log_f_tail(a, b, special.logit(lift(x)) - operation("log_ratio", a, b), upper)


UFUNCS |= {
    special.gammainc: lambda a, x: np.exp(log_gamma_tail(a, x, False)),
    special.gammaincc: lambda a, x: np.exp(log_gamma_tail(a, x, True)),
    special.betainc: lambda a, b, x: np.exp(log_beta_tail(a, b, x, False)),
    special.betaincc: lambda a, b, x: np.exp(log_beta_tail(a, b, x, True)),
}
