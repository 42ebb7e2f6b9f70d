"""Time profiles, bias correction and residuals beside TMB's, and store TMB's answers if asked."""

import argparse
import json
import statistics
import subprocess
import timeit
from pathlib import Path
from typing import Any

import numpy as np

import relaplace as rl
from relaplace.model import compiled_of
from relaplace_models import biomass_dynamic, biscay
from validation import checks
from validation.report import REFERENCE, shared_table

PEER = Path(__file__).parents[1] / "peers" / "models.R"


def _problem(model: rl.Model, data: dict[str, Any]) -> dict[str, Any]:
    """The data, and our own starting values, with the random effects named u and v."""
    parameters = compiled_of(model).parameters
    names = {name: name for name in parameters.fixed if len(parameters.owners[name])}
    names |= zip(parameters.random, "uv", strict=False)
    return {
        "data": {name: np.nan_to_num(value, nan=-1.0).tolist() for name, value in data.items()},
        "start": {theirs: parameters.starts[ours].tolist() for ours, theirs in names.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("build/benchmark"), help="TMB's files")
    parser.add_argument("--store", action="store_true", help="replace reference/tmb.json")
    options = parser.parse_args()
    albacore = shared_table("albacore_south_atlantic.csv")
    if albacore is None and options.store:
        parser.error("--store needs RELAPLACE_DATA")
    biomass = biomass_dynamic.build(biomass_dynamic.example() if albacore is None else albacore)
    counts, web = checks.counts_model(), biscay.build(biscay.example())
    y, stock, series = (compiled_of(each).definition.data for each in (counts, biomass, web))
    given = {
        "counts": _problem(counts, {"y": y}),
        "biomass": _problem(biomass, {"catches": stock.catch, "index": stock.index}),
        "web": _problem(web, series._asdict()),
    }
    options.folder.mkdir(parents=True, exist_ok=True)
    (options.folder / "given.json").write_text(json.dumps(given))
    subprocess.run(["Rscript", PEER, options.folder], check=True, stdout=subprocess.DEVNULL)
    answers = json.loads((options.folder / "answers.json").read_text())
    theirs, fit = answers.pop("seconds"), counts.fit()
    if options.store:
        (REFERENCE / "tmb.json").write_text(json.dumps(answers) + "\n")

    work: dict[str, Any] = {
        "profile": lambda: [rl.profile(fit, name) for name in counts.names],
        "bias": lambda: rl.bias_correct(fit),
        "residuals": lambda: rl.residuals(fit, "y"),
    }
    print(f"{'seconds':10}{'ours':>8}{'TMB':>8}{'ratio':>7}")
    for name, task in work.items():
        ours = statistics.median(timeit.repeat(task, number=1, repeat=3))
        print(f"{name:10}{ours:8.3f}{theirs[name]:8.3f}{theirs[name] / ours:7.1f}")


if __name__ == "__main__":
    main()
