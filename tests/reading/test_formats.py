"""Old workbooks, R's files, ADMB's blocks and the Lowestoft format."""

import datetime
import gzip
import io
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import relaplace as rl
from relaplace.reading import options as limits
from tests.reading.helpers import lists, read, workbook

SAMPLES = Path(__file__).parent / "samples"
DAY = pd.Timestamp(2020, 12, 29)


def tows_workbook(path):
    rows = [["Tows"], ["Year", "Plot", "Day", "Seen", "Catch"]]
    rows += [
        [2001, "01", DAY.date(), True, 1.5],
        [None, "1", datetime.date(2020, 12, 30), False, 2],
    ]
    return workbook(path, [*rows, ["Total", None, None, None, 3.5]], merged=["A1:E1", "A3:A4"])


@pytest.mark.parametrize("ending", ["xls", "ods"])
def test_libreoffices_files_give_what_excels_does(tmp_path, ending):
    with pytest.warns(UserWarning, match="total in row 5"):
        found, expected = map(
            rl.read_table, (SAMPLES / f"tows.{ending}", tows_workbook(tmp_path / "a.xlsx"))
        )
    assert lists(found) == lists(expected)
    assert lists(found)["year"] == [2001, 2001] and lists(found)["plot"] == ["01", "1"]


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def test_a_workbook_that_would_fill_the_memory_is_refused(tmp_path):
    source = zipfile.ZipFile(SAMPLES / "tows.ods").read("content.xml").decode()
    cell = '<table:table-cell table:number-columns-repeated="99999" office:value="1"/>'
    row = f'<table:table-row table:number-rows-repeated="99999">{cell}</table:table-row>'
    source = source.replace("</table:table>", f"{row}</table:table>", 1)
    with pytest.raises(rl.DataError, match="cells"):
        read(tmp_path, zipped(**{"content.xml": source}))
    with pytest.raises(rl.DataError, match="xlsb"):
        read(tmp_path, zipped(**{"xl/workbook.bin": ""}))


def test_a_packed_file_is_read_unless_it_is_too_large_or_damaged(tmp_path, monkeypatch):
    assert lists(read(tmp_path, gzip.compress(b"t,y\n1,2\n"))) == {"t": [1], "y": [2]}
    with pytest.raises(rl.DataError, match="packed, and is damaged"):
        read(tmp_path, gzip.compress(b"t,y\n1,2\n")[:-9])
    monkeypatch.setattr(limits, "LARGEST", 10**5)
    with pytest.raises(rl.DataError, match="unpacked"):
        read(tmp_path, gzip.compress(bytes(10**6)))


@pytest.mark.parametrize(
    ("name", "options"), [("tows.rds", {}), ("tibble.rds", {}), ("work.RData", {"table": "tows"})]
)
def test_a_data_frame_keeps_its_kinds(name, options):
    table = rl.read_table(SAMPLES / name, **options)
    assert lists(table.iloc[:, :7]) == {
        "year": [2001, 2002, 2003, 2004],
        "catch_n": [1.5, None, 3, 4],
        "region": ["NA", "EU", None, "Sør"],
        "gear": ["trawl", "net", None, "net"],
        "day": [DAY, DAY + pd.Timedelta(days=1), None, DAY + pd.Timedelta(days=3)],
        "seen": [True, None, False, True],
        "id": ["1", "2", "3", "4"],
    }
    assert list(table["Gear"].cat.categories) == ["trawl", "net"] and list(table.index) == [
        0,
        1,
        2,
        3,
    ]
    assert "time" not in table or table["time"][0].hour == 12


def test_matrices_and_lists_are_found_in_a_workspace():
    ages, weights = (
        rl.read_table(SAMPLES / "work.RData", table=x) for x in ("ages", "stock$weights")
    )
    assert ages.loc[3, "1995"] == 6 and weights.loc["hake", "kg"] == 2


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("work.RData", {}, r"3 tables: tows \(1\), ages \(2\) and stock\$weights"),
        ("nested.rds", {}, "column b holds a list"),
        ("vector.rds", {}, "no data frame"),
        ("endless.rds", {}, "cells"),
        ("twice.rds", {}, "more than one column named 'a'"),
        ("tows.rds", {"encoding": "utf-16"}, "Give `encoding`"),
    ],
)
def test_a_file_of_rs_that_gives_no_table_says_why(name, options, message):
    with pytest.raises(rl.DataError, match=message):
        rl.read_table(SAMPLES / name, **options)


def test_a_time_series_keeps_its_years_and_a_missing_time_is_quiet():
    assert rl.read_table(SAMPLES / "series.rds")["b"].to_dict() == {1990: 0.5, 1991: 1, 1992: 2}
    noon = pd.Timestamp(2020, 6, 1, 12, tz="UTC")
    assert lists(rl.read_table(SAMPLES / "times.rds")) == {"t": [noon, None]}


def test_a_damaged_file_or_a_missing_reader_is_named(tmp_path, monkeypatch):
    with pytest.raises(rl.DataError, match="damaged"):
        read(tmp_path, gzip.decompress((SAMPLES / "tows.rds").read_bytes())[:200])
    for module, name in ("rdata.parser", "tows.rds"), ("python_calamine", "tows.xls"):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(rl.DataError, match=r"pip install (rdata|python-calamine)"):
            rl.read_table(SAMPLES / name)


BLOCKS = "# Cod\n# nobs\n3\n# catch (t)\n10.5 12.5 11.5\n# index\n1.1\n1.2 # odd\n1.3\n"
MATRICES = "# year catch\n2001 10\n2002 12\n# age weight\n1 0.2\n2 0.5\n"


def test_admb_vectors_make_one_table_and_its_scalars_are_kept(tmp_path):
    table = read(tmp_path, "2 # sexes\n" + BLOCKS)
    assert lists(table) == {"catch": [10.5, 12.5, 11.5], "index": [1.1, 1.2, 1.3]}
    assert table.attrs == {"sexes": 2, "nobs": 3}


def test_other_admb_blocks_are_chosen_by_name(tmp_path):
    with pytest.raises(rl.DataError, match=r"ADMB file has 2 blocks.*`table`"):
        read(tmp_path, MATRICES, "model.dat")
    with pytest.warns(UserWarning, match="may be the header of another block"):
        assert len(read(tmp_path, MATRICES)) == 4
    assert lists(read(tmp_path, MATRICES, table="age weight")) == {
        "age": [1, 2],
        "weight": [0.2, 0.5],
    }
    assert lists(read(tmp_path, BLOCKS + "# ages\n1 2\n3 4\n", table="ages")) == {
        "1": [1, 3],
        "2": [2, 4],
    }
    assert lists(read(tmp_path, BLOCKS + "# first last\n1 9\n", table=4)) == {
        "first": [1],
        "last": [9],
    }
    with pytest.raises(rl.DataError, match="row 12 has 1 numbers"):
        read(tmp_path, BLOCKS + "# ages\n1 2\n3\n", table="ages")
    assert len(read(tmp_path, "# t y\n1 5\n# the gear changed\n2 6\n", "model.dat")) == 2


HEAD = "Cod: catch in numbers, 2004\n1 2\n2001 2002\n1 3\n"
FLEET = "{}\n2001 2002\n1 1 0.25 0.5\n1 2\n1 5 6\n1 7 8\n"


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("1\n5 6 7\n8 9 1.5  % revised\n", {"1": [5, 8], "2": [6, 9], "3": [7, 1.5]}),
        ("1\n5,6,\n7\n8,9,1.5\n", {"1": [5, 8], "2": [6, 9], "3": [7, 1.5]}),
        ("2\n5\t6\t7\n", {"1": [5, 5], "2": [6, 6], "3": [7, 7]}),
        ("3\n0.2\n", {"1": [0.2] * 2, "2": [0.2] * 2, "3": [0.2] * 2}),
        ("5\n100\n120\n", {"value": [100, 120]}),
    ],
)
def test_each_lowestoft_layout_gives_a_row_for_each_year(tmp_path, rest, expected):
    assert lists(read(tmp_path, HEAD + rest)) == {"year": [2001, 2002], **expected}


def test_a_lowestoft_fleet_is_chosen_by_name(tmp_path):
    content = "Surveys\n102\n" + FLEET.format("IBTS Q1") + FLEET.format("Beam")
    table = read(tmp_path, content, table="IBTS Q1")
    assert lists(table) == {"year": [2001, 2002], "effort": [1, 1], "1": [5, 7], "2": [6, 8]}
    assert table.attrs == {"start": 0.25, "end": 0.5}
    with pytest.raises(rl.DataError, match=r"2 fleets: IBTS Q1 \(1\) and Beam"):
        read(tmp_path, content)
    with pytest.raises(rl.DataError, match="fleet 3 of 3 lacks"):
        read(tmp_path, content.replace("102", "103"))


def test_a_lowestoft_file_that_does_not_fit_its_header_says_so(tmp_path):
    for rest, message in ("1\n5 6 7\n8 9\n", "row 7 has 2 numbers"), ("1\n5 6 7\n", "are 1 rows"):
        with pytest.raises(rl.DataError, match=message):
            read(tmp_path, HEAD + rest)
    for rest, message in (
        ("1\n5 6 7 0\n8 9 1 0\n", "beyond the years or"),
        ("2\n5 -1 7\n", "-1 in row 6"),
    ):
        with pytest.warns(UserWarning, match=message):
            assert read(tmp_path, HEAD + rest).shape == (2, 4)
