"""Fit each case here and with TMB, check that they agree, and print the times and peak memory."""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from validation import report
from validation.benchmark.cases import case
from validation.benchmark.models import MODELS, TWELVE

HERE = Path(__file__).resolve().parent
QUICK = "skate", "skate_states", "loop", "production"  # and so are repeated more
ROW = "{:14} {:>8} {:>8} {:>7} {:>10} {:>10} {:>8} {:>8}  {}"


def run(command: list[Any], given: Any = None) -> dict[str, Any]:
    """The last line that a command prints, as JSON."""
    words = list(map(str, command))
    done = subprocess.run(words, input=json.dumps(given), stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(words)} failed.")
    return json.loads(done.stdout.splitlines()[-1])


def run_peer(name: str, scale: float, repeats: int, folder: Path) -> dict[str, Any]:
    """The data go as doubles in R's order, since parsing text would swell its memory."""
    folder.mkdir(parents=True, exist_ok=True)
    arrays = {key: np.asarray(value, float) for key, value in case(name, scale).items()}
    (folder / "data").write_bytes(b"".join(x.tobytes("F") for x in arrays.values()))
    shapes = {key: x.shape or [1] for key, x in arrays.items()}
    return run(["Rscript", HERE / "peer.R", folder, name, repeats], shapes)


def store(name: str, peer: dict[str, Any]) -> None:
    keys = "nll", "names", "estimate", "se", "random_se_mean"
    report.store(HERE / "reference.json", name, {key: peer[key] for key in keys})


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.benchmark", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(MODELS)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    parser.add_argument("--store", action="store_true", help="keep TMB's answers for the tests")
    parser.add_argument("--alone", action="store_true", help="leave TMB out")
    parser.add_argument("--folder", type=Path, default=Path("build/benchmark"), help="TMB's files")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(MODELS):
        parser.error(f"there is no case named {min(unknown)}")
    if not options.alone:
        if not shutil.which("Rscript"):
            parser.error("R and TMB are needed; see docs/performance.md, or pass --alone")
        run_peer("loop", 1.0, 1, options.folder)  # compiles the template, if need be

    print(ROW.format("", "seconds", "", "", "gradients", "", "peak MB", "", ""))
    print(ROW.format("case", "ours", "TMB", "ratio", "ours", "TMB", "ours", "TMB", "optimum"))
    ratios, failed = {}, False
    for name in options.cases or MODELS:
        repeats = options.repeats * (3 if name in QUICK else 1)
        peer = {} if options.alone else run_peer(name, options.scale, repeats, options.folder)
        module = [sys.executable, "-m", "validation.benchmark.ours"]
        ours = run([*module, name, options.scale, repeats], peer)
        ratios[name] = peer.get("seconds", np.nan) / ours["seconds"]
        if options.store:
            store(name, peer)
        failed |= bool(ours["mismatches"])
        verdict = "; ".join(f"MISMATCH: {each}" for each in ours["mismatches"]) or "the same"
        cells = [f"{side.get('seconds', np.nan):.3f}" for side in (ours, peer)]
        cells.append(f"{ratios[name]:.1f}")
        cells += [
            f"{s.get(k, np.nan):.0f}" for k in ("gradients", "megabytes") for s in (ours, peer)
        ]
        print(ROW.format(name, *cells, verdict if peer else ""), flush=True)
    if not options.alone and (headline := [ratios[x] for x in TWELVE if x in ratios]):
        mean = statistics.geometric_mean(headline)
        print(f"{mean:.1f} times TMB's speed in geometric mean, and {min(headline):.1f} at worst")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
