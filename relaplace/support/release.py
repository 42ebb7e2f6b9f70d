"""Which release of the package this is. A tape means something only to the one that made it."""

import functools
import hashlib
import sys
from pathlib import Path


@functools.cache
def fingerprint() -> str:
    """The version and a digest of the source, since the source may change under one version."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{sys.modules['relaplace'].__version__}+{digest.hexdigest()[:12]}"
