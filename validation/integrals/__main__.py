"""Time quadrature beside lme4, and both integrals at ten times the size. It needs R and lme4."""

import argparse
import functools
import statistics
import sys
import timeit
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import relaplace as rl
from validation.benchmark.__main__ import run
from validation.integrals.agreement import STORED, beside_lme4
from validation.integrals.models import GROUPED, grouped, grouped_data
from validation.report import store


def fitted(data: dict[str, Any], **options: Any) -> rl.Fit:
    return grouped(data, **options).fit()


def seconds(repeats: int, data: dict[str, Any], **options: Any) -> float:
    task = functools.partial(fitted, data, **options)
    return statistics.median_low(timeit.repeat(task, number=1, repeat=repeats))


def megabytes(data: dict[str, Any], **options: Any) -> float:
    """The most that a fit's own arrays take."""
    tracemalloc.start()
    fitted(data, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.integrals", description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="the median is reported")
    parser.add_argument("--store", action="store_true", help="keep lme4's answers for the tests")
    options, failed = parser.parse_args(), False
    warnings.simplefilter("ignore", rl.ConvergenceWarning)
    print(f"{'case':10}{'25 nodes':>9}{'lme4':>8}{'ratio':>7}{'default':>9}{'Laplace':>9}")
    for name in GROUPED:
        data = grouped_data(name)
        lists = {key: np.asarray(x).tolist() for key, x in data.items()}
        peer = run(["Rscript", Path(__file__).parent / "peer.R", options.repeats], lists)
        if options.store:
            store(STORED, name, peer)
        rows = beside_lme4(fitted(data, integrate="quadrature", points=25), peer)
        ours, default, plain = (
            seconds(options.repeats, data, integrate=method, points=points)
            for method, points in (("quadrature", 25), ("quadrature", None), ("laplace", None))
        )
        faults = "".join(f"  MISMATCH: {row.name}" for row in rows if not row.ok)
        times = f"{ours:9.3f}{peer['seconds']:8.3f}{peer['seconds'] / ours:7.1f}"
        print(f"{name:10}{times}{default:9.3f}{plain:9.3f}{faults}", flush=True)
        failed |= bool(faults)
    print(f"\n{'integral':12}{'pairs':>8}{'seconds':>9}{'MB':>8}")
    for choice in {"integrate": "quadrature"}, {"integrate": "importance", "points": 200}:
        for scale in 1, 10, 100:
            data = grouped_data("pairs", scale)
            costs = f"{seconds(3, data, **choice):9.3f}{megabytes(data, **choice):8.1f}"
            print(f"{choice['integrate']:12}{data['group'][-1] + 1:8,}{costs}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
