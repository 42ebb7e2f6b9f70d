"""Reach the few functions that NumPy's dispatch protocols do not.

`np.array([[1, rho], [rho, 1]])`, `scipy.linalg.expm` and their like never ask their arguments how to
proceed. While a model is recorded, its own code is handed a stand-in for each, which calls the real
function unless a traced value is among the arguments. Libraries see the real one throughout, and
everything is put back afterwards.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from relaplace.tape import linalg, reductions, structure
from relaplace.tape.sites import is_library, package_of
from relaplace.tape.traced import dispatch, tape_of
from relaplace.tape.ufuncs import operation


def _as_array(a: Any, dtype: Any = None) -> Any:
    return structure.array(a, dtype, copy=False)


def _cholesky(a: Any, lower: bool = False, check_finite: bool = True) -> Any:
    return linalg.cholesky(a, upper=not lower)


def _solve(a: Any, b: Any, *, assume_a: Any = None, check_finite: bool = True) -> Any:
    """What may be assumed of the matrix changes the method, and not the answer."""
    return linalg.solve(a, b)


_SPECIAL: dict[str, Callable[..., Any]] = {
    "logsumexp": reductions.log_sum_exp,
    "log_softmax": reductions.log_softmax,
    "softmax": lambda x, axis=None: np.exp(reductions.log_softmax(x, axis)),
    "polygamma": lambda n, x: operation("polygamma", n, x),
}
_LINALG: dict[str, Callable[..., Any]] = {
    "expm": linalg.expm,
    "cholesky": _cholesky,
    "cho_factor": lambda a, lower=False, check_finite=True: (_cholesky(a, lower), lower),
    "cho_solve": linalg.cho_solve,
    "solve_triangular": linalg.solve_triangular,
    "solve": _solve,
    "inv": linalg.inv,
    "det": linalg.det,
    "block_diag": linalg.block_diag,
}
INTERCEPTED: dict[str, dict[str, Callable[..., Any]]] = {
    "numpy": {
        "array": structure.array,
        "asarray": _as_array,
        "asanyarray": _as_array,
        "full": structure.full,
        "full_like": lambda a, fill_value: structure.full(np.shape(a), fill_value),
    },
    "scipy.special": _SPECIAL,
    "scipy.linalg": _LINALG,
    "autograd.scipy.special": _SPECIAL,
    "autograd.scipy.linalg": _LINALG,
}

_lock = threading.RLock()


def _stand_in(name: str, real: Any, implementation: Any) -> Callable[..., Any]:
    @functools.wraps(real)
    def function(*inputs: Any, **options: Any) -> Any:
        if "like" not in options and tape_of(*inputs, *options.values()):
            return dispatch(name, implementation, inputs, options)
        return real(*inputs, **options)

    return function


def _attribute(real: Any, stand_in: Any) -> property:
    thread = threading.get_ident()

    def get(module: ModuleType) -> Any:
        caller = sys._getframe(1)
        wanted = not is_library(caller) or package_of(caller) == "autograd"
        # `from numpy import array`, run inside a model, must not keep the stand-in.
        wanted &= caller.f_code.co_name != "<module>" and threading.get_ident() == thread
        return stand_in if wanted else real

    return property(get)


def _namespaces(function: Any) -> list[dict[str, Any]]:
    """The globals of the model's function, and of the user's functions that it can reach."""
    found: dict[int, dict[str, Any]] = {}
    waiting = [function]
    while waiting:
        each = waiting.pop()
        each = each.func if isinstance(each, functools.partial) else getattr(each, "__func__", each)
        each = each if isinstance(each, FunctionType | ModuleType) else type(each).__call__
        scope = vars(each) if isinstance(each, ModuleType) else getattr(each, "__globals__", {})
        file = str(scope.get("__file__"))
        installed = file.startswith((sys.prefix, sys.base_prefix)) or "__file__" not in scope
        if id(scope) not in found and not (found and installed):
            found[id(scope)] = scope
            waiting += [v for v in list(scope.values()) if type(v) in (FunctionType, ModuleType)]
    return list(found.values())


@contextlib.contextmanager
def intercepting(model: Callable[..., Any]) -> Iterator[None]:
    with _lock, contextlib.ExitStack() as undo:
        stand_ins = {}
        for module_name, table in INTERCEPTED.items():
            if (module := sys.modules.get(module_name)) is None:
                continue
            # With `__getattr__` defined, no interpreter takes its shortcut for plain modules.
            members: dict[str, Any] = {"__slots__": (), "__getattr__": ModuleType.__getattribute__}
            for name in table.keys() & vars(module).keys():
                real = vars(module)[name]
                stand_ins[id(real)] = _stand_in(name, real, table[name])
                members[name] = _attribute(real, stand_ins[id(real)])
            undo.callback(setattr, module, "__class__", type(module))
            module.__class__ = type("module", (type(module),), members)
        for scope in _namespaces(model):
            for name, value in list(scope.items()):
                if id(value) in stand_ins:
                    undo.callback(scope.__setitem__, name, value)
                    scope[name] = stand_ins[id(value)]
        yield
