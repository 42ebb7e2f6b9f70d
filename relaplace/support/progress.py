"""Progress on standard error, for work that turns out to take a while."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

_DELAY = 1.0  # seconds before anything is shown


class _Silent:
    def update(self, count: int = 1) -> None:
        """Nothing is shown."""

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        """Nor here."""


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(wanted: bool | None, title: str, total: int | None, unit: str) -> Iterator[Any]:
    """With `wanted` None, the bar is shown on a terminal or in a notebook only."""
    if not (_is_watched() if wanted is None else wanted):
        yield _Silent()
        return
    from tqdm import tqdm

    delay = 0.0 if wanted else _DELAY
    with tqdm(desc=title, total=total, unit=f" {unit}", delay=delay, leave=False) as bar:
        yield bar
