"""Fit each case here and with TMB, check that they agree, and print the times. It needs R."""

import argparse
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from validation.benchmark.__main__ import run
from validation.gallery.agreement import SLACK, STORED, spline, spline_data
from validation.gallery.models import CASES, case, fitted
from validation.report import store
from validation.tmb import agreement


def ask(name: str, options: Any, **given: dict[str, Any]) -> dict[str, Any]:
    options.folder.mkdir(parents=True, exist_ok=True)
    lists = {key: {k: np.asarray(x).tolist() for k, x in own.items()} for key, own in given.items()}
    peer = run(
        ["Rscript", Path(__file__).parent / "peer.R", options.folder, name, options.repeats], lists
    )
    if options.store:
        store(STORED, name, peer)
    return peer


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.gallery", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} and spline")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument(
        "--store", action="store_true", help="keep the peers' answers for the tests"
    )
    parser.add_argument("--folder", type=Path, default=Path("build/gallery"), help="TMB's files")
    options, failed = parser.parse_args(), False
    if unknown := set(options.cases) - {*CASES, "spline"}:
        parser.error(f"there is no case named {min(unknown)}")
    print(f"{'case':14}{'ours':>8}{'TMB':>8}{'ratio':>7}{'objective':>11}{'worst se':>10}")
    for name in options.cases or [*CASES, "spline"]:
        if name == "spline":
            print(table := spline(ask(name, options, data=spline_data())))
            failed |= bool(table.mismatches)
            continue
        own, seconds = case(name), []
        peer = ask(name, options, data=own[0], start=own[2])
        fit = fitted(own)  # which loads the kernels
        for _ in range(options.repeats):
            began = time.perf_counter()
            fitted(own)
            seconds.append(time.perf_counter() - began)
        rows, ours = agreement(fit, peer, SLACK), statistics.median_low(seconds)
        gaps = f"{fit.nll - peer['nll']:11.1e}{rows[3].ours / rows[3].theirs - 1:10.1e}"
        faults = "".join(f"  MISMATCH: {row.name}" for row in rows if not row.ok)
        times = f"{ours:8.3f}{peer['seconds']:8.3f}{peer['seconds'] / ours:7.1f}"
        print(f"{name:14}{times}{gaps}{faults}", flush=True)
        failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
