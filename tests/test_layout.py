"""The package's folders. `lint-imports` checks the layers."""

import collections
from pathlib import Path

import relaplace as rl


def test_no_folder_has_more_than_fourteen_files():
    files = [x for x in Path(rl.__file__).parent.rglob("*") if x.suffix in (".py", ".typed")]
    counts = collections.Counter(path.parent.name for path in files)
    assert {name: count for name, count in counts.items() if count > 14} == {}
