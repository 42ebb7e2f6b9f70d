"""Times one case in this process, and prints one line of JSON as peer.R does.

Usage: python -m validation.benchmark.ours CASE SCALE REPEATS. The peer's line is its input.
"""

import gc
import json
import statistics
import sys
import time
from pathlib import Path

from validation.benchmark.cases import case
from validation.benchmark.models import MODELS
from validation.tmb import agreement


def megabytes() -> float:
    """The most memory that this process has held, where the system says."""
    status = Path("/proc/self/status")
    return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1024 if status.exists() else 0


def main(name: str, scale: str, repeats: str) -> None:
    peer, data, seconds = json.load(sys.stdin), case(name, float(scale)), []
    fit, peak = MODELS[name](data).fit(), megabytes()  # which loads the kernels too
    for _ in range(int(repeats)):
        del fit
        gc.collect()
        began = time.perf_counter()
        fit = MODELS[name](data).fit()
        seconds.append(time.perf_counter() - began)
    mismatches = [row.name for row in agreement(fit, peer, slack=5) if not row.ok] if peer else []
    found = {"seconds": statistics.median_low(seconds), "gradients": fit.evaluations}
    print(json.dumps(found | {"megabytes": peak, "mismatches": mismatches}))


if __name__ == "__main__":
    main(*sys.argv[1:])
