"""Reach the calls that NumPy's dispatch protocols do not.

`np.array([[1, rho], [rho, 1]])` and `scipy.linalg.expm` never ask their arguments how to proceed,
and `np.exp([a, 1])` does not look inside its list. While a model is recorded, its own code is
handed a stand-in for each function, which calls the real one unless a traced value is among the
arguments. Libraries and other threads see the real one throughout, and all is put back afterwards.
"""

import contextlib
import functools
import importlib
import operator
import os
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from numba.core.registry import cpu_target

from relaplace.tape.numpy_api import reductions, special_functions, structure
from relaplace.tape.numpy_api.matrices import fourier, linalg, sparse_builders
from relaplace.tape.numpy_api.ufuncs import ONE_STEP, operation
from relaplace.tape.tracing.sites import LIBRARIES, package_of
from relaplace.tape.tracing.sparse_matrix import TracedSparse
from relaplace.tape.tracing.traced import (
    FUNCTIONS,
    UFUNCS,
    Traced,
    dispatch,
    lift,
    of_short,
    tape_of,
)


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
    "lambertw": special_functions.lambertw,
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
    "toeplitz": linalg.toeplitz,
    "circulant": linalg.circulant,
}
INTERCEPTED: dict[str, dict[str, Callable[..., Any]]] = {
    "numpy": {
        "array": structure.array,
        "asarray": _as_array,
        "asanyarray": _as_array,
        "full": structure.full,
        "full_like": structure.full_like,
    },
    "scipy.special": _SPECIAL,
    "scipy.linalg": _LINALG,
    "scipy.sparse": sparse_builders.BUILDERS,
    "scipy.fft": fourier.TRANSFORMS,
    "autograd.scipy.special": _SPECIAL,
    "autograd.scipy.linalg": _LINALG,
}

_MODULES = (*INTERCEPTED, "numpy.linalg", "numpy.fft")
_OF_SEQUENCES = {*structure.OF_SEQUENCES, "block", "select", "multi_dot"}
# These also take what is traced but is no array.
_STRUCTURED = {*sparse_builders.BUILDERS.values(), *fourier.TRANSFORMS.values()}
_frame = sys._getframe
_OWN = str(Path(__file__).parents[2]) + os.sep
_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


class _Recorder:
    """Who is recording now."""

    lock = threading.RLock()
    thread = 0
    packages: frozenset[str] = frozenset()  # those of the model's function
    code: Any = None  # the last that was found to be the user's


class _StandIn:
    def __init__(self, name: str, real: Any, implementation: Any) -> None:
        self.__name__, self.__wrapped__, self._implementation = name, real, implementation
        self._ufunc = UFUNCS.get(real) if isinstance(real, np.ufunc) else None
        self._op = ONE_STEP.get(real) if self._ufunc and real.nin == 1 else None
        self._is_structured = implementation in _STRUCTURED

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        if self._ufunc and len(inputs) == 1 and type(inputs[0]) is Traced and not options:
            found = of_short(self._op, inputs[0], _frame(1)) if self._op else None
            return self._ufunc(inputs[0]) if found is None else found
        real, name = self.__wrapped__, self.__name__
        if self._is_structured and _holds_structure(inputs):
            return dispatch(name, self._implementation, inputs, options)
        if "like" in options or not tape_of(*inputs, *options.values()):
            return real(*inputs, **options)
        if self._implementation or name in _OF_SEQUENCES:
            return dispatch(name, self._implementation or FUNCTIONS[real], inputs, options)
        return real(*(lift(each) if tape_of(each) else each for each in inputs), **options)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.__wrapped__, name)
        return _StandIn(name, found, None) if name in ("reduce", "accumulate") else found

    @property
    def _numba_type_(self) -> Any:
        """Numba compiles a function of the user's with the real one in its place."""
        return cpu_target.typing_context.resolve_value_type(self.__wrapped__)

    def __instancecheck__(self, value: object) -> bool:
        return isinstance(value, self.__wrapped__)

    def __eq__(self, other: object) -> bool:
        return bool(other is self or other == self.__wrapped__)

    def __hash__(self) -> int:
        return hash(self.__wrapped__)

    def __reduce__(self) -> Any:
        return operator.getitem, ((self.__wrapped__,), 0)


def _holds_structure(value: Any, depth: int = 3) -> bool:
    if depth and isinstance(value, list | tuple):
        return any(_holds_structure(each, depth - 1) for each in value)
    return isinstance(value, TracedSparse | fourier.Complex)


@functools.cache
def _is_installed(file: str) -> bool:
    return file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file


def _package(scope: dict[str, Any]) -> str:
    return str(scope.get("__name__")).partition(".")[0]


def _is_users(scope: dict[str, Any]) -> bool:
    """Whether these are the globals of the model's own package, or of code not installed."""
    if (package := _package(scope)) == "relaplace":
        return False
    return package in _Recorder.packages or not _is_installed(str(scope.get("__file__")))


def _wants_stand_in(caller: FrameType, for_autograd: bool) -> bool:
    if threading.get_ident() != _Recorder.thread:
        return False
    if (code := caller.f_code) is _Recorder.code:
        return True
    # `from numpy import array` would keep it for good.
    if code.co_filename.startswith(_OWN) or code.co_name == "<module>":
        return False
    if _is_users(caller.f_globals):
        _Recorder.code = code
        return True
    return for_autograd and package_of(caller) == "autograd"


def _attribute(own: ModuleType, name: str, stand_in: _StandIn, for_autograd: bool) -> property:
    """A module's function as a property, whose value depends on who asks for it."""
    members, real = vars(own), stand_in.__wrapped__

    def get(module: ModuleType) -> Any:
        if (found := members[name]) is real and _wants_stand_in(_frame(1), for_autograd):
            return stand_in
        return found

    return property(get, lambda module, value: vars(module).__setitem__(name, value))


@functools.cache
def _module_class(module: ModuleType) -> tuple[type, dict[int, _StandIn]]:
    """A class for the module that hands out stand-ins, and those by the id of the real function."""
    table, stand_ins = INTERCEPTED.get(module.__name__, {}), {}
    known = set(map(id, [*FUNCTIONS, *UFUNCS]))
    # With `__getattr__` defined, no interpreter takes its shortcut for plain modules.
    members: dict[str, Any] = {"__slots__": (), "__getattr__": ModuleType.__getattribute__}
    members["__reduce__"] = lambda own: (importlib.import_module, (own.__name__,))
    for name, real in vars(module).items():
        if name in table or id(real) in known:
            stand_ins[id(real)] = _StandIn(real.__name__, real, table.get(name))
            members[name] = _attribute(module, name, stand_ins[id(real)], name in table)
    return type("module", (type(module),), members), stand_ins


def _functions_in(thing: Any, *, closures: bool) -> list[FunctionType]:
    """The plain functions that a callable is made of, through decorators, partials and methods."""
    found: dict[int, Any] = {}
    waiting = [thing]
    while waiting:
        if not callable(each := waiting.pop()) or isinstance(each, type) or id(each) in found:
            continue
        found[id(each)], members = each, getattr(each, "__dict__", {})
        if isinstance(each, functools.partial | MethodType):
            waiting.append(each.func if isinstance(each, functools.partial) else each.__func__)
        elif isinstance(call := type(each).__call__, FunctionType):
            waiting.append(call)
        if "__wrapped__" in members or not closures:
            waiting.append(members.get("__wrapped__"))
        elif isinstance(each, FunctionType):  # A decorator need not say what it wraps.
            with contextlib.suppress(ValueError):  # as an empty cell raises
                waiting += (cell.cell_contents for cell in each.__closure__ or ())
        else:
            waiting += members.values()
    return [each for each in found.values() if isinstance(each, FunctionType)]


def _own_scopes(model: Any) -> list[dict[str, Any]]:
    """The globals of the model's function and of its decorators, but for those of libraries."""
    scopes = (each.__globals__ for each in _functions_in(model, closures=True))
    return [
        x
        for x in scopes
        if _package(x) not in LIBRARIES | sys.stdlib_module_names
        or not _is_installed(str(x.get("__file__")))
    ]


def _namespaces(scopes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those, and the globals of the user's functions that they can reach."""
    found: dict[int, dict[str, Any]] = {}
    waiting = list(scopes)
    while waiting:
        if id(scope := waiting.pop()) in found or not _is_users(scope):
            continue
        found[id(scope)] = scope
        for value in list(scope.values()):
            if type(value) is ModuleType and "__file__" in vars(value):
                waiting.append(vars(value))
            elif type(value) in (FunctionType, functools.partial):
                reached = (each.__globals__ for each in _functions_in(value, closures=False))
                waiting += (each for each in reached if "__file__" in each)
    return list(found.values())


def _put_back(scope: dict[str, Any], name: str) -> None:
    """Unless the name has been given another value meanwhile."""
    if isinstance(found := scope.get(name), _StandIn):
        scope[name] = found.__wrapped__


@contextlib.contextmanager
def intercepting(model: Callable[..., Any]) -> Iterator[None]:
    with _Recorder.lock, contextlib.ExitStack() as undo:
        undo.callback(setattr, _Recorder, "packages", _Recorder.packages)
        undo.callback(setattr, _Recorder, "code", None)
        _Recorder.thread, _Recorder.code = threading.get_ident(), None
        _Recorder.packages = frozenset(map(_package, scopes := _own_scopes(model)))
        # Code reaches a function as `np.array`, through its module, or as `array`, in its globals.
        stand_ins = {}
        for module in filter(None, map(sys.modules.get, _MODULES)):
            module_class, own = _module_class(module)
            stand_ins.update(own)
            undo.callback(setattr, module, "__class__", type(module))
            module.__class__ = module_class
        for scope in _namespaces(scopes):
            for name, value in list(scope.items()):
                if id(value) in stand_ins:
                    undo.callback(_put_back, scope, name)
                    scope[name] = stand_ins[id(value)]
        yield
