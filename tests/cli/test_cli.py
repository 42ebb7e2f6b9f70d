import io
import linecache
import re
import sys
import textwrap

import pandas as pd
import pytest

import relaplace as rl
from relaplace.cli import checks, main
from relaplace_models import NAMES

MODEL = """
    import numpy as np
    import relaplace as rl

    def build(table, sd=1.0):
        def nll(p, y):
            return rl.observe("y", y, rl.dist.Normal(p.mean, sd))
        return rl.Model(nll, {"mean": [0]}, table["y"], labels={"mean": ["=all"]})
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "data.csv").write_text("T;Y\n1;0,5\n2;1,5\n3;4\n4;2\n")

    def running(command, model=MODEL):
        (tmp_path / "model.py").write_text(textwrap.dedent(model))
        linecache.clearcache()  # since every test's model has the same name
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return running


@pytest.mark.parametrize(
    ("options", "extra", "message"),
    [
        ("--set sd", "", "write OPTION=VALUE"),
        ("--seed x", "", "a seed is a whole number"),
        ("", "def build(table): return len(3)", "TypeError: object of type"),
        ("", "def advice(*_): raise rl.ModelError('no quota')", "no quota"),
    ],
)
def test_a_mistake_in_an_option_or_in_the_users_code_is_said(run, options, extra, message):
    status, _, errors = run(f"fit model.py --data data.csv {options}", f"{MODEL}\n    {extra}")
    assert status == 2 and message in errors


def contents(path):
    return {each.name: each.read_bytes() for each in path.iterdir()}


def test_the_skate_fit_is_printed_and_written(run, tmp_path):
    status, out, _ = run("fit skate --out results")
    assert status == 0 and "Converged: objective 89.840811" in out
    written = contents(tmp_path / "results")
    assert {"fixed.csv", "covariance.csv", "summary.txt", "abundance.png"} <= written.keys()
    assert len(pd.read_csv("results/random.csv")) == 105
    verdict, key_results, *rest = out.strip().split("\n\n")
    assert repr(rl.load("results/fit.json")) == "\n\n".join([verdict, *rest])
    assert re.search(r"Mortality of adults, 1991-2004 \(per year\) +0.447 +0.165", key_results)


@pytest.mark.parametrize("name", NAMES[1:])
def test_each_bundled_model_runs_on_data_that_it_says_are_simulated(run, name):
    status, out, _ = run(f"fit {name}" + " --set draws=30" * (name == "eqsim"))
    assert status == 0 and out.startswith("These data are simulated") and "Converged" in out
    assert out.split("\n\n")[2].startswith(("Key results", "Best curve", "Model"))


def test_a_users_model_takes_data_options_and_a_format(run):
    status, out, err = run("fit model.py --data data.csv --set sd=3 --format csv")
    assert status == 0 and "Converged" in err
    assert pd.read_csv(io.StringIO(out)).iloc[0, 1:3].tolist() == pytest.approx([2, 1.5])


def test_sampling_is_seeded_and_written(run, tmp_path):
    command = "sample model.py --data data.csv --draws 800 --chains 2 --warmup 100"
    first = run(f"{command} --seed 1 --out results")
    assert first[0] == 0 and first[1] == run(f"{command} --seed 1")[1] != run(command)[1]
    assert len(pd.read_csv("results/draws.csv")) == 1600
    run("fit model.py --data data.csv --out results")
    assert "draws.csv" not in contents(tmp_path / "results")


def test_help_has_examples_and_models_are_listed_with_their_options(run):
    assert "relaplace fit skate" in run("--help")[1] and rl.__version__ in run("--version")[1]
    assert [line.split()[0] for line in run("models")[1].splitlines()] == list(NAMES)
    assert "f_cv=0.0" in run("models eqsim")[1]


@pytest.mark.parametrize(
    ("command", "model", "message"),
    [
        ("fit skat", MODEL, "Did you mean 'skate'"),
        ("fit skate --set versoin=text", MODEL, "Did you mean 'version'"),
        ("fit skate --set version=3", MODEL, "version must be one of"),
        ("fit skate --data absent.csv", MODEL, "absent.csv: the file cannot be read"),
        ("fit skate --data data.csv", MODEL, "no column named year"),
        ("fit skate --out data.csv", MODEL, "is a file"),
        ("fit glmm --retro 2", MODEL, "no series for --retro"),
        ("fit eqsim --set constant_biology=no", MODEL, "true or false"),
        ("fit biomass_dynamic --set catch=1,000", MODEL, "1000 or [1,000]"),
        ("sample skate --draws 0", MODEL, "draws must be"),
        ("fit model.py", MODEL, "--data FILE"),
        ("fit model.py", "x = 1", "must define build"),
        ("fit model.py", "def build(table): pass", "returns nothing"),
        ("fit model.py", "def build(:", "SyntaxError"),
        ("fit model.py --data data.csv", MODEL.replace("p.mean,", "mu,"), "model.py:7  mu"),
        ("fit model.py --data data.csv", MODEL.replace('table["y"]', 'table["z"]'), "named z"),
    ],
)
def test_a_mistake_gets_one_message(run, command, model, message):
    status, out, err = run(command, model)
    assert (status, out) == (2, "") and message in err and "Traceback" not in err


def test_an_unconverged_fit_has_its_own_status_and_is_written(run):
    model = MODEL.replace('{"mean": [0]}', '{"mean": [0], "spare": 1}')
    status, out, _ = run("fit model.py --data data.csv --out results", model)
    assert status == 3 and "never uses spare" in out and not rl.load("results/fit.json").converged


def test_a_failed_run_leaves_earlier_results_whole(run, tmp_path, monkeypatch):
    run("fit model.py --data data.csv --out results")
    (tmp_path / "results" / "mine.txt").write_text("notes")
    before = contents(tmp_path / "results")

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(rl.plot, "correlation", full_disk)
    status, _, err = run("fit model.py --data data.csv --set sd=2 --out results")
    assert status == 2 and "No space" in err and "results held is as it was" in err
    assert contents(tmp_path / "results") == before


@pytest.mark.parametrize("name", ["skate", "biomass_dynamic", "stock_recruit"])
def test_a_bundled_model_writes_residuals_by_year_and_a_retrospective(run, tmp_path, name):
    status, out, err = run(f"fit {name} --retro 2 --residuals gaussian --out results")
    assert status == 0 and "Mohn's rho" in out and ("catchability=free" in err) == ("bio" in name)
    written = " ".join(contents(tmp_path / "results"))
    assert all(x in written for x in ("residuals_", "retrospective_", "peels.csv", "mohn_rho.csv"))
    table = pd.read_csv("results/residuals.csv", index_col=0)
    assert (table["observed"].isna() == table["residual"].isna()).all()
    assert table.index[-1].endswith(("2004]", "2020]")) and 0.5 < table["residual"].std() < 1.3


YEARLY = """
    import numpy as np
    import relaplace as rl

    def nll(p, y):
        rl.report(level=np.exp(p.x))
        total = rl.latent(p.x - p.mean, rl.dist.AR1(0.5))
        total += rl.observe("y", y, rl.dist.Poisson(log_mean=p.x))
        return total + 0.5 * rl.observe("weighted", y, rl.dist.Normal(p.x, 9))

    def build(table):
        if len(table) == 4:
            raise ValueError("four years")
        labels = dict.fromkeys(["level", "y", "weighted"], table["year"])
        start = {"mean": 0, "x": np.zeros(len(table))}
        return rl.Model(nll, start, table["y"], random=["x"], labels=labels)
"""


def test_what_cannot_be_had_is_said_and_the_rest_is_written(run, tmp_path, monkeypatch):
    (tmp_path / "data.csv").write_text("Year,y\n" + "".join(f"{2000 + k},{k}\n" for k in range(6)))
    monkeypatch.setattr(checks, "_WORK", 0)
    status, out, err = run("fit model.py --data data.csv --retro 3 --out results", YEARLY)
    assert status == 0 and "Peel 2 is left out: ValueError: four years" in out
    assert "no residuals for weighted" in err and "one draw of the states" in err
    assert pd.read_csv("results/residuals.csv")["method"].tolist() == ["one_draw"] * 6
    assert pd.read_csv("results/peels.csv").iloc[:, 0].tolist() == ["level[2004]", "level[2002]"]
    table = pd.read_csv("results/report.csv", index_col=0)
    assert list(table) == ["estimate", "se", "lower", "upper", "scaled_lower", "scaled_upper"]
    assert table["lower"].min() < 0 < table["scaled_lower"].min()
    _, out, err = run("fit model.py --data data.csv --format markdown", YEARLY)
    assert "log or logit" in err and not re.search(r"level.*\| -", out)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("t,y\n1,2\n2,3\n", "--retro 1", "needs a column year"),
        ("year,y\n1,2\n,3\n", "--retro 1", "data row 2 has none"),
        ("year,y\n1,2\n2,3\n", "--retro 2", "would leave nothing"),
        ("year,y\n1,2\n2,3\n", "--retro 0", "a whole number from 1"),
        ("year,y\n1,2\n2,3\n", "--residuals generic", "needs --out"),
    ],
)
def test_a_check_that_cannot_be_made_is_refused_before_the_fit(
    run, tmp_path, data, options, message
):
    (tmp_path / "data.csv").write_text(data)
    status, _, errors = run(f"fit model.py --data data.csv {options}")
    assert status == 2 and message in errors


def test_rows_for_a_forecast_are_not_peels(run, tmp_path):
    rows = "year,y\n" + "".join(f"{2000 + k},{k % 4}\n" for k in range(9))
    for name, text in (("whole", rows), ("ahead", f"{rows}2009,\n2010,\n")):
        (tmp_path / "data.csv").write_text(text)
        run(f"fit model.py --data data.csv --retro 2 --residuals none --out {name}", YEARLY)
    tables = (pd.read_csv(f"{name}/peels.csv") for name in ("whole", "ahead"))
    pd.testing.assert_frame_equal(*tables, atol=1e-5)


def test_residuals_that_fail_lose_no_other_result(run, tmp_path):
    model = f"{MODEL}\n    FOR_RESIDUALS = {{'sd': -1}}"
    status, _, errors = run("fit model.py --data data.csv --out results", model)
    assert status == 0 and "there are no residuals: the objective is NaN" in errors
    assert "fit.json" in contents(tmp_path / "results")


def test_the_integral_can_be_chosen_and_is_named(run, tmp_path):
    model = """
        import numpy as np
        import relaplace as rl

        def build(table):
            def nll(p, y):
                seen = rl.observe("y", y, rl.dist.Poisson(log_mean=p.mean + p.u))
                return seen + rl.latent(p.u, rl.dist.Normal(0, 1))
            return rl.Model(nll, {"mean": 0, "u": np.zeros(4)}, table["t"], random=["u"])
    """
    status, out, _ = run(
        "fit model.py --data data.csv --integrate quadrature --points 9 --out r", model
    )
    assert status == 0 and "By quadrature with 9 nodes" in out
    assert rl.load(tmp_path / "r" / "fit.json").integral.points == 9
    assert (
        "By importance sampling"
        in run("fit model.py --data data.csv --integrate importance --format csv", model)[2]
    )
