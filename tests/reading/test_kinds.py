"""Totals, remarks, ids, dates and several tables: the right values, or what is in doubt."""

import datetime
import pickle

import pandas as pd
import pytest

import relaplace as rl
from tests.reading.helpers import lists, read, workbook

DAYS = [pd.Timestamp(2020, 1, 2), pd.Timestamp(2020, 12, 31)]
AREAS = "area,y\nNorth,10\nSouth,25\nEast,30\n"
BESIDE = "t,y,,age,w\n1,5,,1,0.2\n2,6,,2,0.5\n"
UNDER = "Catches\nt,y\n1,5\n2,6\n\nWeights\nage,w\n1,0.2\n"


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("y,n\n#101,3\n#102,4\n", {}, ["#101", "#102"]),
        ('y,n\n"#101",3\n"A2",4\n', {}, ["#101", "A2"]),
        ("y,n\n#101,3\n102,4\n", {"text": ["y"]}, ["#101", "102"]),
        ("y,n\n#101,3\n102,4\n", {"skip": [2]}, [102]),
        ("#,y\n1,3\n2,4\n", {}, [3, 4]),
        ('"y","n"\n"1.1",3\n"1.10",4\n', {}, ["1.1", "1.10"]),
        ('"y","n"\n"007",3\n"012",4\n', {}, ["007", "012"]),
        ('"y","n"\n"2001",3\n"2002",4\n', {}, [2001, 2002]),
        ("y,n\n1.5,3\n1.50,4\n01,5\n", {}, [1.5, 1.5, 1]),
        (
            "y,n\n900123456789012345,3\n900123456789012346,4\n",
            {},
            ["900123456789012345", "900123456789012346"],
        ),
        ("y,n\n27.4.1,3\n27.4.12,4\n", {}, ["27.4.1", "27.4.12"]),
        ("y,n\n90,1\n100,3\n100+,2\n", {}, ["90", "100", "100+"]),
        ("y,n\n5+,1\n6,3\n", {}, ["5+", "6"]),
        ("y,n\nEU,1\nNA,2\n", {"text": "y"}, ["EU", "NA"]),
        ("y,n\nEU,1\nNA,2\n", {"missing": ["NA"]}, ["EU", None]),
        ("y,n\nEurope,1\nNA,2\nNan,3\n", {}, ["Europe", None, "Nan"]),
        ('"y","n"\n"EU",1\n"NA",2\nNA,3\n', {}, ["EU", "NA", None]),
        ("y,n\n2020-01-02,1\n2020-12-31,2\n,3\n", {}, [*DAYS, None]),
        ("y;n\n2.1.2020;1\n31.12.2020;2\n", {}, DAYS),
        ("y,n\n1/2/2020,1\n12/31/2020,2\n", {}, DAYS),
        ("y,n\n02/01/20,1\n31/12/20,2\n", {"dayfirst": True}, DAYS),
        ('y,n\n2-Jan-2020,1\n"December 31, 2020",2\n', {}, DAYS),
        ("y,n\n2020/01/02 1:30 PM,1\n", {}, [pd.Timestamp(2020, 1, 2, 13, 30)]),
        ("y,n\n2020-01-02T01:00+01:00,1\n", {}, [pd.Timestamp(2020, 1, 2, tz="UTC")]),
        ("y,site\n2020-01-02,a\n2020-12-31,b\n", {}, DAYS),
        ("y,n\n2020-01-02,1\n", {"text": ["y"]}, ["2020-01-02"]),
        ("n;y\n1;WAHR\n2;FALSCH\n3;\n", {}, [True, False, None]),
        ("n,y\n1,A\u030alesund\xa0N\n2,Ålesund N\n", {}, ["Ålesund N"] * 2),
        ("n,y\n1,F\n2,F\n", {}, ["F", "F"]),
        ("n,y\n1,sand\n2,sand\n", {}, ["sand", "sand"]),
        ("n,y\n1,\n2,gear lost\n3,\n4,2\n", {}, [None, "gear lost", None, "2"]),
        (
            'n,y\n1,"lost, torn,\n2 hauls, again"\n2,calm\n',
            {},
            ["lost, torn,\n2 hauls, again", "calm"],
        ),
        ("n,y\n1,5\n2,6,gear lost\n", {}, [5, 6]),
        (AREAS + "\nSource: the survey, 2020\n", {}, [10, 25, 30]),
        (AREAS + "\nAll in tonnes,\n", {}, [10, 25, 30]),
        (AREAS + "Total,65\n", {"skip": []}, [10, 25, 30, 65]),
        (AREAS + "Total,65\n", {"skip": [5]}, [10, 25, 30]),
        ("what,y\nTotal length,10\nFork length,9\n", {}, [10, 9]),
        ("t,y,w\n-,kg,m/s\n1,5,2\n", {}, [5]),
        ('t,y\n1,"1,234.5"\n2,"7,600"\n', {}, [1234.5, 7600]),
        ('n,y,m\n1,"two\nlines",2\n', {}, ["two\nlines"]),
        ("site,y\nA,n.d.\nB,20\n", {"missing": ["n.d."]}, [None, 20]),
        ("site,y,m\nA,x,x\nB,x,x\nC,2,4\n", {"missing": ["x"]}, [None, None, 2]),
        ('"y","n"\n"24E5",3\n"25E6",4\n', {}, ["24E5", "25E6"]),
        ("y,n\n2e5,3\n1.5E3,4\n", {}, [2e5, 1500]),
        ('"y" "n"\n"5\\" mesh" 1\n"\\"6\\"" 2\n', {}, ['5" mesh', '"6"']),
        ('"n"\t"y"\n1\t"5\\" mesh"\n2\t"C:\\"\n', {}, ['5" mesh', "C:\\"]),
        (BESIDE, {"table": "all"}, [5, 6]),
        (BESIDE + "3,7\n", {"table": 1}, [5, 6, 7]),
        (UNDER, {"table": "catches"}, [5, 6]),
        ("Stock,cod\nYear,2020\n\nt,y\n1,5\n2,6\n", {}, [5, 6]),
    ],
)
def test_a_column_has_its_one_reading(tmp_path, content, options, expected):
    assert lists(read(tmp_path, content, **options))["y"] == expected


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        (AREAS + "Total,65\n", "total in row 5 is left out.*`skip`", [10, 25, 30]),
        ("a,y\nTotal,65\nN,10\nS,25\nE,30\n", "total in row 2 is", [10, 25, 30]),
        ("a,y\nTotal,9\nN total,3\nA,1\nB,2\nS total,6\nC,2\nD,4\n", "rows 2, 3, 6", [1, 2, 2, 4]),
        ("a,y\nA,1\nB,2\nN Total,3\nC,4\nD,6\nS Total,10\n", "rows 4, 7", [1, 2, 4, 6]),
        ("y,n\n24E5,3\n25E5,4\n", "24E5, which is read as 2.4e.06.*`text`", [24e5, 25e5]),
        ("a,b\nt,y\n1,5\n", "rows 1 and 2 both look like a header", [5]),
        (AREAS + ",65\n", "total in row 5", [10, 25, 30]),
        (AREAS + "Summe,65\nMean,21.7\n", "total in rows 5, 6", [10, 25, 30]),
        (
            "t,y\n1,2\n2,3\nSubtotal,5\n3,1\n4,1\nSubtotal,2\nTotal,7\n",
            "rows 4, 7, 8",
            [2, 3, 1, 1],
        ),
        (AREAS + "Total,70\n", "row 5 may hold a total", [10, 25, 30, 70]),
        ("a,y\nN,1\nS,2\nTotal,3\nN,2\nS,2\nTotal,4\n", "rows 4, 7 may hold", [1, 2, 3, 2, 2, 4]),
        ("t,y\n1,5\n#2,6\n3,7\n", "row 3 begins #2.*`skip`", [5, 7]),
        ("t,y\n1,5\nnew gear from here\n3,7\n4,8\n", "remark in row 3", [5, 7, 8]),
        ("y,n\n01,5\n1,6\n", "both 1 and 01.*`text`", [1, 1]),
        ("y,n\n1.1,5\n1.9,6\n1.10,7\n", "both 1.1 and 1.10", [1.1, 1.9, 1.1]),
        ("y,n\nEU,1\nNA,2\n", "NA in row 3, column y, is read as missing", ["EU", None]),
        ("y,n\n01/02/2020,1\n", "day or the month first.*`dayfirst`", ["01/02/2020"]),
        ("y,n\n13/02/20,1\n", "no century", ["13/02/20"]),
        ("y,n\n2020-02-28,1\n2020-02-30,1\n", "row 3.*is no date", ["2020-02-28", "2020-02-30"]),
        ("a,b,c\nt,y,w\n1,5,2\n", "rows 1 and 2 both look like a header", [5]),
        ("t,y\n1,5 kg\n2,6 kg\n", "a unit in its cells", ["5 kg", "6 kg"]),
        ("date,y\n44000,5\n", "count of days", [5]),
        (BESIDE, "column 3 is empty.*side by side", [5, 6]),
        ("y,a,n\n1,N,5\n,S,6\n2,N,7\n,S,8\n", "merged cells", [1, None, 2, None]),
    ],
)
def test_what_is_left_out_or_guessed_is_said(tmp_path, content, message, expected):
    with pytest.warns(UserWarning, match=rf"data\.txt: .*{message}"):
        assert lists(read(tmp_path, content))["y"] == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (BESIDE + "3,7\n", {}, r"2 tables, side by side: t/y \(1\) and age/w \(2\).*`table`"),
        (UNDER, {}, r"one under another: Catches \(1\) and Weights \(2\)"),
        ("t,y\n1,5\n2,6\nt,y\n3,7\n", {}, "2 tables"),
        ("t,y\n1,5\n2,6\n\n" * 300, {}, "over 200 tables"),
        (UNDER, {"table": "ages"}, "no table 'ages'"),
        ("t,y\n1,-\n2,-\n3,4\n", {}, "- in row 2.*`missing`"),
        ("site,y\nA,<5\nB,20\nC,7\n", {}, "<5 in row 2"),
        ("site,y\nA,lost\nB,20\nA,7\n", {}, "lost in row 2"),
        ("t,name\n1,Smith, John\n2,Lee\n3,Wu\n", {}, "row 2 has 3 cells"),
        ('t,y\n1,"\n2,"\n3,4\n', {}, "quote is not closed"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, content, options, message):
    with pytest.raises(rl.DataError, match=message):
        read(tmp_path, content, **options)


def test_an_option_with_no_effect_is_named(tmp_path):
    for options, message in (
        ({"text": "site"}, "site, which is no column"),
        ({"sheet": "a"}, "no effect"),
    ):
        with pytest.warns(UserWarning, match=message):
            read(tmp_path, AREAS, **options)


@pytest.mark.parametrize(
    ("content", "rows", "columns"),
    [
        ('"","1990","1991"\n"1",1.5,2\n"2",3,4\n', [1, 2], ["1990", "1991"]),
        ('"","1","4","9"\n"cod",1,2,3\n"hake",3,4,5\n', ["cod", "hake"], ["1", "4", "9"]),
        ('"1990" "1995"\n"0" 1.5 2\n"1" 3 4\n', [0, 1], ["1990", "1995"]),
        (",1990,1995\ncod,1.5,2\nhake,3,4\n", ["cod", "hake"], ["1990", "1995"]),
        ("year,1,2,3+\n1990,5,6,7\n1991,8,9,1\n", [0, 1], ["year", "1", "2", "3+"]),
        ('"","a","b"\n"1",1.5,2\n"2",3,4\n', [0, 1], ["a", "b"]),
        (
            "year,Cod,,Hake,\n,N,S,N,S\n1990,1,2,3,4\n",
            [0],
            ["year", "cod_n", "cod_s", "hake_n", "hake_s"],
        ),
    ],
)
def test_a_matrix_keeps_the_names_of_its_rows_and_columns(tmp_path, content, rows, columns):
    table = read(tmp_path, content)
    assert (list(table.index), list(table.columns)) == (rows, columns)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", "Gdańsk"),
        ("cp1250", "Łeba,Świnoujście"),
        ("cp1250", "Třeboň,Plzeň"),
        ("cp1250", "Korčula,Poreč"),
        ("cp1250", "Győr"),
        ("cp1250", "Constanţa,Brăila"),
        ("cp1254", "Muğla"),
        ("cp1254", "İzmir,Şile"),
        ("cp1257", "Klaipėda,Šventoji"),
        ("cp1253", "Πειραιάς,Θεσσαλονίκη"),
        ("mac_roman", "Sète,Cancale,Bénodet"),
        ("cp850", "Büsum,Tönning"),
    ],
)
def test_labels_in_a_code_page_that_is_not_western_come_with_a_warning(tmp_path, encoding, names):
    content = ("port,y\n" + "".join(f"{x},1\n" for x in names.split(","))).encode(encoding)
    with pytest.warns(UserWarning, match="give `encoding`"):
        read(tmp_path, content)
    assert list(read(tmp_path, content, encoding=encoding)["port"]) == names.split(",")


@pytest.mark.parametrize(
    "names",
    [
        "Tromsø,Ålesund,Sør",
        "A Coruña,Gijón",
        "Sète,Île d’Yeu",
        "Olhão",
        "Büsum,12 °C,µg/m³",
        "Ísafjörður",
    ],
)
def test_western_labels_are_read_quietly(tmp_path, names):
    content = ("port,y\n" + "".join(f"{x},1\n" for x in names.split(","))).encode("cp1252")
    assert list(read(tmp_path, content)["port"]) == names.split(",")


def test_a_workbooks_cells_keep_their_kinds_and_merged_ones_fill_their_rows(tmp_path):
    rows = [["Survey of 2020"], ["year", "plot", "day", "seen"]]
    rows += [[2001, "1.1", datetime.date(2020, 1, 2), True], [None, "1.10", DAYS[1], False]]
    table = rl.read_table(workbook(tmp_path / "a.xlsx", rows, merged=["A1:D1", "A3:A4"]))
    assert lists(table) == {
        "year": [2001] * 2,
        "plot": ["1.1", "1.10"],
        "day": DAYS,
        "seen": [True, False],
    }


USES = [
    lambda t, a, b: t.sort_values([a, b], ascending=False),
    lambda t, a, b: t.dropna(subset=[b]).drop_duplicates(a),
    lambda t, a, b: t.groupby(a)[b].sum(),
    lambda t, a, b: t.groupby([a]).agg({b: "max"}),
    lambda t, a, b: t.groupby(a).agg(most=(b, "max")),
    lambda t, a, b: t.set_index(a).loc[2001, b],
    lambda t, a, b: t.loc[t[a] > 2001, a:b],
    lambda t, a, b: t.at[0, b] + t.iloc[0][b] + next(t.iterrows())[1][a] + getattr(t, a).sum(),
    lambda t, a, b: t.apply(lambda row: row[a] + row[b], axis=1),
    lambda t, a, b: t.query(f"{a} > 2001 and `{b}` < @LIMIT and area != 'Year'"),
    lambda t, a, b: t.drop(columns=a).rename(columns={b: "n"}),
    lambda t, a, b: t.drop(b, axis=1).astype({a: float}),
    lambda t, a, b: t.fillna({b: 0}).nlargest(2, b).assign(**{a: 0}),
    lambda t, a, b: t.pivot(index=a, columns="area", values=b),
    lambda t, a, b: t.melt(a, [b]),
    lambda t, a, b: t.merge(t, on=a),
    lambda t, a, b: pd.merge(t, t.iloc[1:].assign(**{a: 2003}), how="outer", on=a),
    lambda t, a, b: pickle.loads(pickle.dumps(t)).copy().pop(b),
]
LIMIT = 9


@pytest.mark.parametrize("use", USES)
def test_a_column_answers_to_the_name_that_the_file_gives_it(tmp_path, use):
    table = read(tmp_path, "Year,Area,Catch N\n2001,N,5\n2002,N,7\n2002,S,\n")
    assert str(use(table, "Year", "Catch N")) == str(use(pd.DataFrame(table), "year", "catch_n"))


def test_a_number_is_not_taken_for_another_column(tmp_path):
    table = read(tmp_path, "t,a1.5\n1,5\n")
    assert "a1.5" in table and "a15" not in table
