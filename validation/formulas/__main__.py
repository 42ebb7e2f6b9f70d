"""Fit and time formulas beside glmmTMB. It needs R, glmmTMB and lme4, whose tables it exports."""

import argparse
import statistics
import sys
import tempfile
import timeit
import warnings
from pathlib import Path

import relaplace as rl
from relaplace_models import glmm
from validation.benchmark.__main__ import run
from validation.formulas.agreement import STORED, beside_glmmtmb
from validation.formulas.cases import EXAMPLES, LARGE, SMALL, simulated
from validation.report import store

CASES = SMALL | EXAMPLES | LARGE


def agrees(name: str, file: Path, options: argparse.Namespace) -> bool:
    data, formula, chosen = case = CASES[name]
    if isinstance(data, int):
        simulated(data).to_csv(file, index=False)
    given = case._asdict() | {"file": str(file), "threads": options.threads}
    peer = run(["Rscript", Path(__file__).parent / "peer.R"], given)
    if options.store and name in SMALL:
        store(STORED, name, peer)
    table = rl.read_table(file)

    def fitted() -> rl.Fit:
        return glmm.build(table, formula, **chosen).fit()

    rows = beside_glmmtmb(fit := fitted(), table, peer)
    ours = statistics.median(timeit.repeat(fitted, number=1, repeat=3))
    times = f"{ours:8.3f}{peer['seconds']:9.2f}{peer['seconds'] / ours:7.1f}"
    gaps = f"{fit.nll - peer['nll']:11.1e}{abs(rows[2].ours / rows[2].theirs - 1):9.3%}"
    faults = [f"  MISMATCH: {x.name} {x.ours:.5g} {x.theirs:.5g}" for x in rows if not x.ok]
    kinds = "".join(f"  ({problem.kind})" for problem in fit.problems)
    print(f"{name:20}{len(table):7}{times}{gaps}{kinds}{''.join(faults)}", flush=True)
    return not faults


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.formulas", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--threads", type=int, default=2, help="glmmTMB's")
    parser.add_argument("--store", action="store_true", help="keep its answers for the tests")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print(f"{'case':20}{'rows':>7}{'ours':>8}{'glmmTMB':>9}{'ratio':>7}{'objective':>11}{'se':>9}")
    with tempfile.TemporaryDirectory() as folder:
        verdicts = [agrees(x, Path(folder) / "table.csv", options) for x in options.cases or CASES]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
