"""Times one case in this process, and prints one line of JSON as peer.R does.

Usage: python -m validation.benchmark.ours CASE SCALE REPEATS. The peer's line is its input.
"""

import json
import statistics
import sys
import time

from validation.benchmark.cases import case
from validation.benchmark.models import MODELS
from validation.tmb import agreement


def main(name: str, scale: str, repeats: str) -> None:
    peer = json.load(sys.stdin)
    data, seconds = case(name, float(scale)), []
    for _ in range(1 + int(repeats)):  # the first loads the kernels, or compiles them
        fit = None  # so that one fit's memory is not counted with the next one's
        began = time.perf_counter()
        fit = MODELS[name](data).fit()
        seconds.append(time.perf_counter() - began)
    assert fit is not None
    mismatches = [row.name for row in agreement(fit, peer, slack=5) if not row.ok] if peer else []
    median = statistics.median_low(seconds[1:])
    print(json.dumps({"seconds": median, "gradients": fit.evaluations, "mismatches": mismatches}))


if __name__ == "__main__":
    main(*sys.argv[1:])
