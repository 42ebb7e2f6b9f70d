"""List each `raise` and each warning in the packages that no test reaches.

`make messages` runs the tests under coverage, and then this.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

import coverage

ROOT = Path(__file__).resolve().parents[1]
_KERNELS = {"kernel", "helper", "inlined", "spliced"}  # compiled, and so unseen by coverage


def statements(node: ast.AST) -> Iterator[int]:
    """The line of each that raises or warns."""
    if _KERNELS & {ast.unparse(each) for each in getattr(node, "decorator_list", ())}:
        return
    warns = isinstance(node, ast.Call) and ast.unparse(node.func) in ("warn", "warnings.warn")
    if isinstance(node, ast.Raise | ast.Call) and (warns or isinstance(node, ast.Raise)):
        yield node.lineno
    for child in ast.iter_child_nodes(node):
        yield from statements(child)


def main() -> int:
    (data := coverage.CoverageData()).read()
    paths = [path for name in ("relaplace", "models") for path in (ROOT / name).rglob("*.py")]
    places = [(path, line) for path in paths for line in statements(ast.parse(path.read_bytes()))]
    missed = [(path, line) for path, line in places if line not in (data.lines(str(path)) or ())]
    for path, line in sorted(missed):
        print(f"{path.relative_to(ROOT)}:{line} is not reached")
    print(f"The tests reach {len(places) - len(missed)} of {len(places)} errors and warnings.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
