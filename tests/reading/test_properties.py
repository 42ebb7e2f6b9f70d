"""Random tables in random dialects are read back, and damaged files give a table or a DataError."""

import csv
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from relaplace.reading.formats import bulk
from tests.reading import test_formats, test_kinds
from tests.reading.helpers import lists, read

WORDS = ["North Sea", "Sør", "a, b", "x;y", 'the "Bank"', "4a", "Île", "Tank #1", "cod"]


def random_table(rng, rows):
    def gaps(values):
        return [None if k > 1 and rng.random() < 0.15 else x for k, x in enumerate(values)]

    days = [
        pd.Timestamp(2020, 3, 25) + pd.Timedelta(days=int(k))
        for k in [0, *rng.integers(900, size=rows - 1)]
    ]
    sizes = rng.normal(size=rows) * 10.0 ** rng.integers(-6, 6)
    kinds = {
        "size": gaps([0.25, *sizes[1:].tolist()]),
        "count": gaps(rng.integers(500, size=rows).tolist()),
        "site": gaps(rng.choice(WORDS, rows).tolist()),
        "day": gaps(days),
        "seen": gaps((rng.random(rows) < 0.5).tolist()),
        "tag": [f"T{k}" for k in range(rows)],
    }
    columns = {"year": (1990 + np.arange(rows) // 9).tolist()}
    columns |= {name: kinds[name] for name in rng.permutation(list(kinds))[: rng.integers(1, 7)]}
    return {str(name): columns[name] for name in rng.permutation(list(columns))}


def written(columns, rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    separator, gap, is_r = pick(",", ";", "\t", "|"), pick("", "NA"), rng.random() < 0.3
    mark, dates = (
        pick(".", "." if separator == "," else ","),
        pick("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y"),
    )

    def cell(x):
        text = x.strftime(dates) if isinstance(x, pd.Timestamp) else str(x)
        text = (
            text.replace(".", mark)
            if isinstance(x, float)
            else text.upper()
            if type(x) is bool
            else text
        )
        return (
            gap
            if x is None
            else '"' + x.replace('"', '""') + '"'
            if is_r and type(x) is str
            else text
        )

    rows = [[pick(str, str.title)(name) for name in columns], *zip(*columns.values(), strict=True)]
    file, ending = io.StringIO(), pick("\n", "\r\n")
    file.write(pick("", "", f"Survey of 2020{ending}{ending}", f"# by hand{ending}"))
    if is_r:
        file.writelines(
            separator.join(map(cell, [str(k or ""), *x])) + ending for k, x in enumerate(rows)
        )
    else:
        quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
        writer = csv.writer(file, delimiter=separator, quoting=quoting, lineterminator=ending)
        writer.writerows(map(cell, row) for row in rows)
    file.write(pick("", ending, f"{ending}Source: our survey{ending}"))
    return file.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))


@pytest.mark.parametrize("first", range(0, 600, 100))
def test_a_random_table_is_read_back(tmp_path, first):
    for seed in range(first, first + 100):
        columns = random_table(rng := np.random.default_rng(seed), int(rng.integers(2, 12)))
        assert lists(read(tmp_path, content := written(columns, rng))) == columns, (seed, content)


def outcome(tmp_path, content, name="data.txt", **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            table = read(tmp_path, content, name, **options)
        except rl.DataError as error:
            return re.sub(r" \(which begins.*?\)", "", str(error))
    assert all(each.category is UserWarning for each in said)
    return lists(table), list(table.index), list(map(str, table.dtypes)), len(said)


SLIPS = [
    b"",
    b"\n",
    b"\n# remark\n",
    b'"',
    b",",
    b"-99",
    b"007",
    b"x",
    b"1e999",
    b" ",
    b"\r",
    b"+",
    b"9" * 20,
    b"NA",
    b".",
]


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_a_long_file_is_read_as_a_short_one_is(tmp_path, monkeypatch, first):
    monkeypatch.setattr(bulk, "_END", 900)
    monkeypatch.setattr(bulk, "_BLOCK", 1500)
    monkeypatch.setattr(bulk, "_CHUNK", 500)
    real, quick = bulk.table, []
    monkeypatch.setattr(bulk, "table", lambda *given: quick.append(found := real(*given)) or found)
    for seed in range(first, first + 100):
        content = written(random_table(rng := np.random.default_rng(seed), 150), rng)
        if seed % 2 and content[:1] != b"\xff":
            at = content.index(b"\n", len(content) // 2) + int(rng.integers(1, 12))
            content = (
                content[:at]
                + SLIPS[rng.integers(len(SLIPS))]
                + content[at + int(rng.integers(2)) :]
            )
        found = []
        for length in 10**9, 0:
            monkeypatch.setattr(bulk, "LONG", length)
            found.append(outcome(tmp_path, content))
        assert found[0] == found[1], (seed, str(found[0])[-200:], str(found[1])[-200:])
    assert sum(each is not None for each in quick) > 50


def long_file(middle="", row="{0},{0}.5,k{0}\n", header="a,b,c\n", end=""):
    lines = [row.format(k) for k in range(1, 4000)]
    return "".join([header, *lines[:2000], middle, *lines[2000:], end]).encode()


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (long_file(row="{0}.25\n", header="a\n"), {}),
        (long_file(), {"skip": [2000]}),
        (long_file(",,\n"), {}),
        (long_file("7,7.5,k # checked\n"), {}),
        (long_file("7,7.5,k\x01\n"), {}),
        (long_file("a,b,c\n"), {}),
        (long_file("7,7.5,k,late\n", "{0},{0}.5,k{0},\n", "a,b,c,\n"), {}),
        (long_file(end="# remark\n" * 500), {}),
        (re.sub(rb"(?s)^(.{%d}.*?\n)" % bulk._END, rb'\g<1>7,7.5,5" x,6" y\n', long_file()), {}),
    ],
    ids=["column", "skip", "empty", "remark", "control", "joined", "unnamed", "long end", "inches"],
)
def test_a_long_file_that_is_irregular_in_its_middle(tmp_path, monkeypatch, content, options):
    short = outcome(tmp_path, content, **options)
    monkeypatch.setattr(bulk, "LONG", 0)
    assert outcome(tmp_path, content, **options) == short


def mutated(content, rng):
    pieces = [
        *SLIPS,
        b"#",
        b";",
        b"\t",
        b"\xff",
        b"\xc2\xb2",
        b"Total",
        b"sep=",
        b"1/2/2020",
        b"\0",
        b"0",
        b"\xd9\xa3",
    ]
    for _ in range(rng.integers(1, 5)):
        at, length = int(rng.integers(len(content) + 1)), int(rng.choice([0, 0, 1, 3, 12]))
        piece = (
            content[at : at + 15] * 2 if rng.random() < 0.2 else pieces[rng.integers(len(pieces))]
        )
        content = content[:at] + piece + content[at + length :]
    return content


def fuzz(folder, seeds):
    marks = (x.pytestmark[0] for x in vars(test_kinds).values() if hasattr(x, "pytestmark"))
    texts = [row[0] for mark in marks if mark.args[0][0] == "content" for row in mark.args[1]]
    own = test_formats.BLOCKS, test_formats.MATRICES, test_formats.HEAD + "1\n5 6 7\n8 9 1\n"
    texts = [x for x in texts if len(x) < 200] + 10 * [*own, "Fleets\n101\n" + test_formats.FLEET]
    for seed in seeds:
        rng = np.random.default_rng(seed)
        content = (
            texts[rng.integers(len(texts))].encode()
            if seed % 4
            else written(random_table(rng, 4), rng)
        )
        yield outcome(folder, mutated(content, rng), "data.dat" if seed % 2 else "data.csv")


@pytest.mark.parametrize("first", range(0, 3000, 1000))
def test_a_damaged_file_gives_a_table_or_a_data_error(tmp_path, first):
    kinds = [type(each) for each in fuzz(tmp_path, range(first, first + 1000))]
    assert kinds.count(str) > 100 and kinds.count(tuple) > 100
