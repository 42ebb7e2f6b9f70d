"""Time residuals, predictions and a retrospective, each beside what it must be quicker than."""

import argparse
import functools
import json
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import relaplace as rl
from validation.assessments import ages, agreement, local_level, peer, production, survey
from validation.report import REFERENCE


class Line(NamedTuple):
    what: str
    seconds: float
    beside: str
    theirs: float
    wanted: float  # the least ratio of those that will do
    remark: str = ""

    def __str__(self) -> str:
        times = f"{self.seconds:7.3f}  {self.beside:20}{self.theirs:7.3f}"
        ratio = f"{self.theirs / self.seconds:7.1f}{self.wanted:7.1f}"
        return f"{self.what:36}{times}{ratio}  {self.remark}"


def timed(task: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The median, which leaves out any compiling."""
    seconds = []
    for _ in range(repeats):
        began, found = time.perf_counter(), task()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), found


def beside_tmb(folder: Path, store: bool) -> Iterator[Line]:
    answers = {}
    for name, module in (("production", production), ("ages", ages)):
        data = module.simulate()
        fit, theirs = module.build(data).fit(), peer.ask(module, folder)
        answers[name] = {key: theirs[key] for key in ("nll", "residuals")}
        for method, wanted in (("gaussian", 5.0), ("generic", 0.5)):
            seconds, ours = timed(
                functools.partial(agreement.residuals, module, data, fit, method),
                9 if wanted > 1 else 3,
            )
            gaps = abs(ours - theirs["residuals"])
            remark = f"differ by {np.median(gaps):.1g} in the median, {gaps.max():.2g} at most"
            yield Line(
                f"{name}, {method} residuals", seconds, "TMB", theirs["seconds"], wanted, remark
            )
    if store:
        (REFERENCE / "assessments.json").write_text(json.dumps(answers) + "\n")


def long_series() -> Iterator[Line]:
    y = local_level.simulate()
    model = local_level.build(y)
    fitting, fit = timed(model.fit, 5)
    seconds, ours = timed(lambda: rl.residuals(fit, "y"), 5)
    remark = f"within {abs(ours - local_level.kalman(y, fit)).max():.1g} of a Kalman filter"
    yield Line("local level, 20,000 residuals", seconds, "10 fits", 10 * fitting, 1.0, remark)


def trawl_survey() -> Iterator[Line]:
    model, grid = survey.build(survey.simulate()), survey.grid()
    fitting, fit = timed(model.fit)
    seconds, ours = timed(lambda: rl.residuals(fit, "catch", 0, method="one_draw"))
    remark = f"Kolmogorov–Smirnov p = {stats.kstest(ours, 'norm').pvalue:.2f}"
    yield Line("survey, one_draw residuals", seconds, "a fit", fitting, 1.0, remark)
    seconds, _ = timed(lambda: rl.predict(fit, survey.densities, grid))
    yield Line("survey, errors of 70,000 cells", seconds, "half a fit", fitting / 2, 1.0)
    seconds, _ = timed(lambda: rl.predict(fit, survey.log_index, grid, bias_correct=True), 1)
    remark = (
        f"the process peaked at {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"
    )
    yield Line("survey, bias-corrected log index", seconds, "a fit", fitting, np.nan, remark)


def retrospective() -> Iterator[Line]:
    build = functools.partial(ages.build, ages.simulate())
    seconds, found = timed(lambda: rl.retrospective(build, 5, which="ssb"), 5)
    theirs, fits = timed(lambda: [build(k).fit() for k in range(6)], 5)
    gap = max(abs(a.nll - b.nll) for a, b in zip(found.fits, fits, strict=True))
    remark = f"objectives within {gap:.1g}"
    yield Line(
        "ages, retrospective of 5 peels", seconds, "6 fits from nothing", theirs, 1.0, remark
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.assessments", description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("build/benchmark"), help="TMB's files")
    parser.add_argument("--store", action="store_true", help="replace TMB's stored answers")
    parser.add_argument("--alone", action="store_true", help="leave TMB out")
    options, missed = parser.parse_args(), 0
    print(f"{'':36}{'seconds':>7}  {'beside':20}{'seconds':>7}{'ratio':>7}{'wanted':>7}")
    with_tmb = () if options.alone else beside_tmb(options.folder, options.store)
    for lines in (with_tmb, long_series(), retrospective(), trawl_survey()):
        for line in lines:
            print(line, flush=True)
            missed += line.theirs < line.wanted * line.seconds
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
