"""Fit every case from starts of zero, count the verdicts, and fail if they are not good enough."""

import argparse
import json
import shutil
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import relaplace as rl
from validation.report import REFERENCE
from validation.search import best
from validation.search.cases import FAMILIES, STRUCTURES, case
from validation.search.models import model, shift

SEEDS = range(100_000, 101_000)
_STORED = REFERENCE / "search.json"
_NEAR = 0.01  # in the objective
_ROW = "{:12} {:>6} {:>8} {:>8} {:>6} {:>6} {:>7} {:>7}"


class Outcome(NamedTuple):
    seed: int
    gap: float  # above the best objective that is known
    beats_peer: bool
    converged: bool
    kinds: list[str]

    @property
    def verdict(self) -> str:
        if self.gap < _NEAR:
            return "right" if self.converged else "alarm"
        return "wrong" if self.converged else "short"


def outcome(seed: int, peer: float | None) -> Outcome:
    """The best that is known is the peer's, or ours on the same data in standard units."""
    warnings.simplefilter("ignore", rl.ConvergenceWarning)
    raw = case(seed)
    fit, known = model(raw).fit(), [] if peer is None else [peer]
    value = fit.nll - shift(raw)
    if raw.unit != 1 or raw.origin:
        standard = raw._replace(unit=1.0, origin=0.0)
        twin = model(standard).fit()
        known += [twin.nll - shift(standard)] if twin.converged else []
    beats_peer = peer is None or value < peer - _NEAR
    kinds = [str(problem.kind) for problem in fit.problems]
    return Outcome(seed, value - min(known, default=value), beats_peer, fit.converged, kinds)


def row(title: str, outcomes: list[Outcome]) -> str:
    verdicts = [each.verdict for each in outcomes]
    counts = [verdicts.count(word) for word in ("right", "alarm", "short", "wrong")]
    limits = sum("limit" in each.kinds for each in outcomes)
    return _ROW.format(title, len(outcomes), *counts, limits, sum(x.beats_peer for x in outcomes))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.search", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, metavar=("FIRST", "END"), help="needs R")
    parser.add_argument("--store", action="store_true", help="renew the stored answers; needs R")
    options = parser.parse_args()
    if (options.store or options.seeds) and not shutil.which("Rscript"):
        parser.error("R and glmmTMB are needed, for any answers but the stored ones")
    if options.store:
        _STORED.write_text(json.dumps(best.objectives(SEEDS)) + "\n")
    peers = (
        best.objectives(range(*options.seeds)) if options.seeds else json.loads(_STORED.read_text())
    )
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, map(int, peers), peers.values(), chunksize=10))

    print(_ROW.format("", "cases", "right", "alarm", "short", "wrong", "limit", "better"))
    for name in (*STRUCTURES, "gaussian", *FAMILIES):
        print(row(name, [each for each in outcomes if name in case(each.seed)[:2]]))
    print(row("all", outcomes))
    for each in outcomes:
        if each.verdict != "right":
            print(
                f"{each.verdict}: seed {each.seed}, {case(each.seed)}: {each.gap:+.4f} {each.kinds}"
            )
    verdicts, allowed = [each.verdict for each in outcomes], 0.01 * len(outcomes)
    return int("wrong" in verdicts or max(map(verdicts.count, ("alarm", "short"))) > allowed)


if __name__ == "__main__":
    sys.exit(main())
