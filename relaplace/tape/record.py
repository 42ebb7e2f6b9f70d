"""Run a function on traced inputs."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from relaplace.support.errors import ModelError
from relaplace.support.types import Floats
from relaplace.tape.numpy_api.intercept import intercepting
from relaplace.tape.tracing.trace import Trace
from relaplace.tape.tracing.traced import Traced

_open: contextvars.ContextVar[Trace | None] = contextvars.ContextVar("trace", default=None)
open_trace = _open.get  # the one that is being recorded here, if any


@contextlib.contextmanager
def recording(
    function: Callable[..., Any], fixed: Floats, random: Floats, *, warns: bool = True
) -> Iterator[tuple[Trace, Traced]]:
    """An open trace for `function` to be called in, and its fixed and random inputs end to end."""
    trace = Trace(fixed, random, warns=warns)
    token = _open.set(trace)
    try:
        with intercepting(function), np.errstate(all="ignore"):
            yield trace, Traced(trace, np.arange(1, len(trace), dtype=np.int32))
    except (ValueError, TypeError) as error:
        # NumPy rewords what goes wrong while it converts a value.
        cause = error.__cause__ or error.__context__
        if isinstance(cause, ModelError) and not isinstance(error, ModelError):
            raise cause.with_traceback(error.__traceback__) from None
        raise
    finally:
        trace.open = False
        _open.reset(token)
