"""`python -m validation [CHECK ...]` prints each comparison, and fails on a mismatch."""

import importlib
import sys
import warnings

import relaplace as rl
from validation.report import FIGURES, Skipped, Table

CHECKS = (
    "skate",
    "tmb",
    "glmmtmb",
    "formulas.agreement",
    "spatial",
    "gallery.agreement",
    "integrals.agreement",
    "checks",
    "assessments.agreement",
    "skate_sampling",
    "skate_study",
    "fisheries",
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(CHECKS):
        print(f"No check is named {min(unknown)}. They are: {', '.join(CHECKS)}.", file=sys.stderr)
        return 2
    rows = mismatches = skipped = 0
    warnings.simplefilter("ignore", rl.ConvergenceWarning)  # each check states its own verdict
    for name in names or CHECKS:
        for table in importlib.import_module(f"validation.{name}").tables():
            print(table, end="\n\n", flush=True)
            skipped += isinstance(table, Skipped)
            if isinstance(table, Table):
                rows, mismatches = rows + len(table.rows), mismatches + len(table.mismatches)
    print(f"{rows} comparisons, {mismatches} mismatches, {skipped} checks skipped.")
    print(f"Any figures are in {FIGURES}.")
    return int(mismatches > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
