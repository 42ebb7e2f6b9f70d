"""Places in the user's source, for error messages."""

import dis
import inspect
import itertools
import linecache
import os
import sys
from types import CodeType, FrameType
from typing import Any, NamedTuple

from relaplace.support.errors import ModelError

LIBRARIES = {"relaplace", "numpy", "scipy", "autograd", "pandas", "contextlib", "functools"}
_is_library: dict[str, bool] = {}
_new: Any = tuple.__new__


class Site(NamedTuple):
    """One instruction of a model's code."""

    code: CodeType
    instruction: int

    @property
    def opname(self) -> str:
        return dis.opname[self.code.co_code[self.instruction]]

    def __str__(self) -> str:
        """Like `model.py:14  np.log(biomass - catch)`."""
        positions = itertools.islice(self.code.co_positions(), self.instruction // 2, None)
        line, last_line, begin, end = next(positions)
        line = line or self.code.co_firstlineno
        text = linecache.getline(self.code.co_filename, line)
        if line == last_line and not self.opname.startswith(("STORE", "POP_JUMP", "TO_BOOL")):
            text = text.encode()[begin:end].decode(errors="replace")
        return f"{os.path.basename(self.code.co_filename)}:{line}  {text.strip()}".rstrip()


def definition(function: object) -> str:
    """Like `model.py:9  def nll(p, data):`."""
    inner: Any = getattr(function, "func", function)
    code = getattr(inspect.unwrap(inner), "__code__", None)
    if code is None:
        return repr(function)
    text = linecache.getline(code.co_filename, code.co_firstlineno).strip()
    return f"{os.path.basename(code.co_filename)}:{code.co_firstlineno}  {text}".rstrip()


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def user_frame(depth: int = 1) -> FrameType:
    """The innermost frame from `depth` that is not this package's or a library's below it."""
    return outwards(sys._getframe(depth))


def outwards(frame: FrameType) -> FrameType:
    while True:
        try:
            if not _is_library[frame.f_code.co_filename] or frame.f_back is None:
                return frame
            frame = frame.f_back
        except KeyError:
            _is_library[frame.f_code.co_filename] = package_of(frame) in LIBRARIES


def site_of(error: BaseException) -> Site | None:
    """The last line of the user's that an exception passed through."""
    site, step = None, error.__traceback__
    while step is not None:
        if package_of(step.tb_frame) not in LIBRARIES:
            site = Site(step.tb_frame.f_code, step.tb_lasti)
        step = step.tb_next
    return site


def site_from(frame: FrameType) -> Site:
    """That of the user's code, at this frame or outside it."""
    if _is_library.get((code := frame.f_code).co_filename, True):
        code = (frame := outwards(frame)).f_code
    return _new(Site, (code, frame.f_lasti))


def current_site() -> Site:
    return site_from(sys._getframe(1))


def mistake(what: str, remedy: str) -> ModelError:
    """An error at the line of the model that is running now."""
    return ModelError(f"{what}\n  {current_site()}\n{remedy}")
