"""Effective draws for each CPU second on the skate model's JAGS version, here and in JAGS."""

import argparse
import os
import shutil
import subprocess
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

import relaplace as rl
from relaplace_models import skate
from validation.skate import published_order

MODEL = Path(__file__).parents[1] / "peers" / "skate.jags"
CHAINS = 4


def cpu_seconds() -> float:
    """Of this process, and of those that it has started and waited for."""
    return sum(os.times()[:4])


def _in_r(values: dict[str, Any]) -> str:
    def written(array: Any) -> str:
        numbers = f"c({', '.join(map(repr, np.ravel(array, 'F').tolist()))})"
        return f"structure({numbers}, .Dim = c{np.shape(array)})" if np.ndim(array) > 1 else numbers

    return "".join(f'"{name}" <- {written(array)}\n' for name, array in values.items())


def run_jags(iterations: int, seed: int) -> Any:
    """The 12 published parameters, shaped (chain, draw, parameter), after a tenth as warm-up."""
    table = skate.example()
    log_index = np.log(table[skate.STAGES].to_numpy().T)
    data = {"log_index": log_index, "years": len(table), "least_tau": skate.LEAST_TAU}
    data["period"] = 1 + np.searchsorted(skate.BREAKS["jags"], table["year"], "right")
    script = [f'model in "{MODEL}"', 'data in "data.R"', f"compile, nchains({CHAINS})"]
    script += [f'parameters in "start{k}.R", chain({k})' for k in range(1, CHAINS + 1)]
    script += ["initialize", f"update {iterations // 10}"]
    script += [f"monitor {name}" for name in ("r", "theta", "z")]
    script += [f"update {iterations}", "coda *", "exit", ""]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data.R").write_text(_in_r(data))
        (folder / "script").write_text("\n".join(script))
        for k in range(1, CHAINS + 1):
            start = {"sigma": [0.3] * 3, "z": np.full((3, 3), 0.5), ".RNG.seed": CHAINS * seed + k}
            generator = '".RNG.name" <- "base::Mersenne-Twister"\n'
            (folder / f"start{k}.R").write_text(_in_r(start) + generator)
        subprocess.run(["jags", "script"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        chains = [np.loadtxt(folder / f"CODAchain{k}.txt")[:, 1] for k in range(1, CHAINS + 1)]
    draws = np.reshape(chains, (CHAINS, 12, iterations)).transpose(0, 2, 1)
    return draws[..., [0, 1, 2, *(3 + np.arange(9).reshape(3, 3).T.ravel())]]


def run_ours(method: str, random: str, seed: int, **options: Any) -> Any:
    fit = skate.build(skate.example(), "jags", random).fit()
    with ThreadPoolExecutor(1) as executor:  # JAGS has one thread too
        draws = rl.sample(fit, method, seed=seed, executor=executor, **options).draws
    return published_order(draws, draws["r"].shape)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--iterations", type=int, default=25_000, help="of each chain in JAGS")
    options = parser.parse_args()
    if not shutil.which("jags"):
        parser.error("JAGS is needed: apt-get install jags")
    warnings.simplefilter("ignore", rl.ConvergenceWarning)
    for method in ("joint", "laplace"):  # loads the kernels, or compiles them
        run_ours(method, "errors", 0, warmup=5, draws=10)
    runs: dict[str, Any] = {
        "JAGS": lambda: run_jags(options.iterations, options.seed),
        "joint": lambda: run_ours("joint", "errors", options.seed),
        "laplace, by states": lambda: run_ours("laplace", "states", options.seed),
        "laplace, by errors": lambda: run_ours("laplace", "errors", options.seed),
    }
    print(
        f"{'':20}{'CPU s':>8}{'least ESS':>11}{'a second':>10}{'ratio':>7}{'R-hat':>8}{'mean r':>8}"
    )
    rates = []
    for name, run in runs.items():
        began = cpu_seconds()
        draws = np.moveaxis(run(), -1, 0)
        seconds, ess = cpu_seconds() - began, array_stats.ess(draws).min()
        rates.append(ess / seconds)
        checks = f"{array_stats.rhat(draws).max():8.3f}{draws[0].mean():8.2f}"
        speed = f"{seconds:8.1f}{ess:11.0f}{rates[-1]:10.1f}{rates[-1] / rates[0]:7.1f}"
        print(f"{name:20}{speed}{checks}", flush=True)


if __name__ == "__main__":
    main()
