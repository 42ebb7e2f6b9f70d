"""Draw the pictures of the docs again: python docs/pictures/draw.py

report.png is a browser's view of `relaplace fit glmm --report report.html`.
"""

import contextlib
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import relaplace as rl
from relaplace_models import (
    biomass_dynamic,
    biscay,
    eqsim,
    kobe,
    projection,
    schaefer,
    skate,
    stock_recruit,
)

HERE = Path(__file__).resolve().parent


def panels(count, size):
    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]


def examples(page, count=None):
    """The names that a page's examples define."""
    scope, text = {}, (HERE.parent / f"{page}.md").read_text()
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:count]:
        exec(code, scope)
    return scope


def pictures():
    fit, axes = skate.build(skate.example()).fit(), panels(3, (11, 3.2))
    for stage, ax in zip(skate.STAGES, axes, strict=True):
        rl.plot.trajectory(fit, "predicted_log_index", at=stage, ax=ax).set(
            title=stage, ylabel="log index"
        )
    yield "skate", axes

    yield "residuals", rl.plot.residuals(rl.residuals(examples("checks", 1)["fit"], "y", seed=1))
    yield "plots", examples("plots")["left"]
    yield "effects", rl.plot.random_effects(examples("formulas", 1)["fit"])
    yield "survey_map", examples("survey")["ax"]
    scope = examples("assessment")
    found, labels = scope["found"], [scope["years"], scope["AGES"]]
    yield "assessment_residuals", rl.plot.residuals(found["catch"], labels=labels)
    yield "assessment_bubbles", rl.plot.residuals(found["survey"], "bubbles", labels=labels)
    yield "assessment_retrospective", rl.plot.retrospective(scope["retro"], "ssb")
    yield (
        "schaefer",
        rl.plot.trajectory(schaefer.build(schaefer.example()).fit(), "predicted_index"),
    )

    posterior = rl.sample(biomass_dynamic.build(biomass_dynamic.example()).fit(), "joint", seed=0)
    left, right = panels(2, (11, 4.4))
    projection.project(posterior, harvest=[0.05, 0.1, 0.15], seed=0).plot(ax=right)
    yield "biomass_dynamic", kobe.plot(posterior, ax=left)
    ax = rl.plot.trajectory(biscay.build(biscay.example()).fit(), "biomass", log=True)
    ax.set_ylabel(biscay.TITLES["biomass"])
    yield "biscay", ax
    yield "stock_recruit", stock_recruit.average(stock_recruit.example(), seed=1).plot()

    recruitment = stock_recruit.average(eqsim.pairs_of(ages := eqsim.example()), seed=1)
    yield (
        "eqsim",
        eqsim.run(ages, recruitment, **ages.attrs["limits"], f_cv=0.25, f_phi=0.3, seed=1).plot(),
    )


warnings.simplefilter("ignore", rl.ConvergenceWarning)
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # Examples write files.
    for name, axes in pictures():
        np.ravel(axes)[0].figure.savefig(HERE / f"{name}.png", dpi=85)
