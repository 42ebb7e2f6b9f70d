"""How much memory a model may take, so that one too large is refused before the system steps in."""

import math
import os
from pathlib import Path

from relaplace.support.errors import ModelError

VARIABLE = "RELAPLACE_MEMORY_GB"
_SHARE = 0.6  # of what is free; the rest is for the data, the results and short-lived copies
_UNKNOWN = 16e9  # where the system will not say


def limit() -> float:
    """The bytes that one tape, or one factor with its inverse, may take."""
    chosen = os.environ.get(VARIABLE)
    if not chosen:
        return _SHARE * min(_physical(), _control_group(), _address_space())
    try:
        gigabytes = float(chosen)
    except ValueError:
        gigabytes = math.nan
    if not 0 < gigabytes < math.inf:
        raise ModelError(f"{VARIABLE} must be a positive number of gigabytes, not {chosen!r}.")
    return gigabytes * 1e9


def require(size: float, what: str, cause: str) -> None:
    """Refuse to build `what` if its `size` bytes would not fit."""
    if size > 1e6 and size > limit():
        raise refusal(f"{what} needs {readable(size)}", cause)


def refusal(need: str, cause: str) -> ModelError:
    return ModelError(
        f"the model is too large: {need}, and the memory limit is {readable(limit())}.\n{cause}\n"
        f"If the machine has more to give, set {VARIABLE} to a higher limit."
    )


def readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def _field(path: str, key: str = "") -> float:
    """The number after `key` in a file of the kernel's, or infinity where there is none."""
    try:
        words = Path(path).read_text("utf-8", "replace").split()
        return float(words[words.index(key) + 1 if key else 0])
    except (OSError, ValueError, IndexError):
        return math.inf


def _physical() -> float:
    try:
        import psutil

        return float(psutil.virtual_memory().available)
    except (ImportError, OSError):
        return _UNKNOWN


def _control_group() -> float:
    """What a container or a batch scheduler still allows."""
    try:
        lines = Path("/proc/self/cgroup").read_text("utf-8", "replace").splitlines()
    except OSError:
        return math.inf
    caps = [math.inf]
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                caps.append(_field(f"/sys/fs/cgroup/{controllers}{folder}/{name}"))
    return _less_used(min(caps), "VmRSS:")


def _address_space() -> float:
    """What `ulimit -v` and `ulimit -d` still allow."""
    try:
        import resource
    except ImportError:
        return math.inf
    caps = {"VmSize:": resource.RLIMIT_AS, "VmData:": resource.RLIMIT_DATA}
    soft = {key: resource.getrlimit(kind)[0] for key, kind in caps.items()}
    return min((_less_used(cap, key) for key, cap in soft.items() if cap > 0), default=math.inf)


def _less_used(cap: float, key: str) -> float:
    used = 1024 * _field("/proc/self/status", key)
    return max(cap - used, 0.0) if used < math.inf else cap
