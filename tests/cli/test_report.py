import base64
import html.parser
import re

import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from relaplace.cli import main, report
from relaplace_models import glmm

NASTY = "<script>alert(1)</script>"


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + "\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """On a table as R writes it, with a value missing."""
    monkeypatch.chdir(tmp_path)
    table = glmm.example().rename(columns={"depth": NASTY}).head(120)
    table["site"] = '"><img src=x>$' + table["site"] + "$_"
    table.loc[3, "area"] = np.nan
    table.set_axis(map(str, table.index + 1)).to_csv("t.csv", quoting=2, na_rep="NA")
    (tmp_path / "t.csv").write_text((tmp_path / "t.csv").read_text().replace('"NA"', "NA"))

    def running(command, formula=None):
        given = ["--data", "t.csv", "--set", f"formula={formula}"] if formula else []
        return main([*command.split(), *given]), *capsys.readouterr()

    return running


def test_a_formula_goes_from_a_file_to_one_page_in_which_text_stays_text(run, tmp_path):
    formula = f"count ~ species + poly(`{NASTY}`, 2) + offset(log(area)) + (1|site)"
    command = "fit glmm --set family=nbinom2 --set zero_inflation=~1 --report new/r.html --out o"
    status, out, err = run(command, formula)
    with pytest.warns(UserWarning, match="Dropped 1 of 120"):
        fit = glmm.build(rl.read_table("t.csv"), formula, "nbinom2", "~1").fit()
    assert status == 0 and f"{fit.nll:.6f}" in out and "Dropped 1 of 120 rows" in err
    assert pd.read_csv("o/coefficients.csv")["se"].tolist() == pytest.approx(fit.se["coef"])
    page = Page(tmp_path / "new" / "r.html")
    images = [x["src"] for tag, x in page.tags if tag == "img"]
    assert len(images) == 4 and all(
        base64.b64decode(x.split(",")[1])[1:4] == b"PNG" for x in images
    )
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    order = ["Converged", "Dropped 1", f"poly({NASTY}, 2)1", "site: sd of", "Plots", "Kolmogorov"]
    places = [page.text.index(x) for x in (*order, "relaplace fit glmm", rl.__version__)]
    assert places == sorted(places) and '"><img src=x>$S01$_' in page.text


def test_the_verdict_has_the_problems_of_the_fit_and_of_its_residuals(run, tmp_path):
    run("fit glmm --report r.html", "I(count^3) ~ 1")
    assert re.search(r"with 1 problem\.\s+The residuals of", Page(tmp_path / "r.html").text)
    status, *_ = run("fit glmm --report r.html --set family=binomial", "I(area > 1) ~ area")
    text = Page(tmp_path / "r.html").text
    assert status == 3 and "Not converged" in text and "There are no residuals, since" in text


def test_a_posterior_has_a_report(run, tmp_path):
    command = "sample glmm --draws 300 --warmup 200 --chains 2 --report r.html --residuals none"
    assert run(command, "log(area) ~ species")[0] == 0
    assert all(x in Page(tmp_path / "r.html").text for x in ("r_hat", "Traces", "flat priors"))


@pytest.mark.parametrize(
    ("name", "message"),
    [("t.csv", "ends in .html"), ("mine.html", "so it is kept"), ("t.csv/r.html", "be written in")],
)
def test_a_file_of_the_users_is_never_replaced(run, tmp_path, name, message):
    (tmp_path / "mine.html").write_text("<p>mine")
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    status, _, err = run(f"fit glmm --report {name}")
    assert status == 2 and message in err
    assert before == {x: x.read_bytes() for x in tmp_path.iterdir()}


def test_a_report_is_replaced_only_as_it_was_written(run, tmp_path):
    command, path = "fit glmm --residuals none --report r.html", tmp_path / "r.html"
    assert run(command, "area ~ 1")[0] == run(command, "area ~ species")[0] == 0
    path.write_bytes(edited := path.read_bytes().replace(b"<h1>", b"<h1>Draft: "))
    status, _, err = run(command, "area ~ 1")
    assert status == 2 and "was edited, so it is kept" in err and path.read_bytes() == edited


def test_a_full_disk_leaves_the_earlier_report(run, tmp_path, monkeypatch):
    command = "fit glmm --residuals none --report r.html"
    run(command, "area ~ 1")
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(report.os, "fsync", full)
    assert run(command, "area ~ species")[0] == 2
    assert before == {x: x.read_bytes() for x in tmp_path.iterdir()}


def test_a_file_needs_a_formula(run):
    status, _, err = run("fit glmm --data t.csv")
    assert status == 2 and 'needs --set "formula=..."' in err
