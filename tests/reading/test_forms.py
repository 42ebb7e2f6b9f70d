"""The skate file as people save it."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import relaplace as rl
from relaplace.reading import options as limits
from relaplace_models import skate
from tests.reading.helpers import read, workbook

TABLE = skate.example()
CLEAN = TABLE.to_csv(index=False, float_format="%.3f", lineterminator="\n")
HEAD, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NAMED = TABLE.set_axis([str(k) for k in range(1, 36)])

FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": EUROPEAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces": TABLE.to_string(index=False),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": ("Raie tachetée – relevé d’été\n" + EUROPEAN).encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "titles": "Winter skate, 1970 to 2004,,,\nMillions\n,,,\n" + CLEAN + ",,,\nSource: survey,,,\n",
    "a title over spaces": "Winter skate survey index\n\n" + TABLE.to_string(index=False),
    "comments": "# skate\n" + CLEAN.replace("\n1980", ' # sure?\n\n# the "new, gear\n1980'),
    "a commented header": "# " + CLEAN,
    "units": f"{HEAD}\n,(millions),(millions),(millions)\n{BODY}",
    "excel's hint": "sep=;\n" + EUROPEAN,
    "other headers": " YEAR ,Juvenile 1,juvenile_2,Adult\n" + BODY,
    "other order": TABLE.iloc[::-1, ::-1].to_csv(index=False),
    "empty columns": "\n".join(f",{line},," for line in CLEAN.splitlines()),
    "write.csv": NAMED.to_csv(quoting=2),
    "write.table": NAMED.to_csv(sep=" ", quoting=2, index_label=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_published_fit(tmp_path, form):
    assert f"{skate.build(read(tmp_path, FORMS[form])).fit().nll:.6f}" == "89.840811"


def test_a_workbook_gives_the_published_fit(tmp_path):
    rows = [
        ["Winter skate"],
        [],
        [None, *TABLE.columns],
        *([None, *x] for x in TABLE.to_numpy().tolist()),
    ]
    table = rl.read_table(workbook(tmp_path / "a.xlsx", [["Read me"]], rows))
    assert f"{skate.build(table).fit().nll:.6f}" == "89.840811"


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("t,y\n1,\n2,NA\n3,2.5\n", {}, [np.nan, np.nan, 2.5]),
        ("t y\n1 NA\n2 −1e-3\n", {}, [np.nan, -0.001]),
        ("y\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("t;y\n1;1.234,5\n2;12 000\n3;1,234\n", {}, [1234.5, 12000, 1.234]),
        ('t,y\n1,"1,234,567"\n2,1.234\n', {}, [1234567, 1.234]),
        ('t,y\n1,"1,234"\n', {"decimal": "."}, [1234]),
        ("t;y\n1;1,234\n", {"decimal": ","}, [1.234]),
        ("t,y\n1,-99.0\n2,3\n3,x\n", {"missing": [-99, "x"]}, [np.nan, 3, np.nan]),
        ("t,y\n1,-99\n2,3\n", {"missing": []}, [-99, 3]),
        ("t,y\n1,-99\n2,-120\n3,999\n4,800\n", {}, [-99, -120, 999, 800]),
        ("date,y\n1 May,\n2 May,1\n3 May,2\n4 May,\n", {}, [np.nan, 1, 2, np.nan]),
        ("x,y\nNA,NA\n1,2\n3,4\n", {}, [np.nan, 2, 4]),
        ('y\nNA\n1.5\n""\n2.5\n', {}, [np.nan, 1.5, np.nan, 2.5]),
        ('t,y,note\n1,1,"a; b"\n2,2,c; d\n', {}, [1, 2]),
        ("t,y\n1,1 # sure?\n2,2\n", {}, [1, 2]),
        ("t,y\n1,9\n2,10+\n", {}, [9, 10]),
        ("t,1,2,y\n1,5,6,7\n", {}, [7]),
    ],
)
def test_numbers_have_their_one_reading(tmp_path, content, options, expected):
    np.testing.assert_array_equal(read(tmp_path, content, **options)["Y"], expected)


def test_labels_keep_their_letters_and_a_guess_at_them_is_stated(tmp_path):
    assert read(tmp_path, "area,y\nÅlesund Sør,1\n".encode("cp1252"))["area"][0] == "Ålesund Sør"
    russian = "area,y\nБаренцево море,1\n".encode("cp1251")
    with pytest.warns(UserWarning, match="read as cp1251"):
        assert read(tmp_path, russian).equals(read(tmp_path, russian, encoding="cp1251"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3.880", '"3,880"'), "3,880 in row 2 .*column adult, may be 3.880 or 3880"),
        ("t;y\n1;1,234\n2;5\n", "row 2 .*column y, may be"),
        ("t;y\n1;1.234\n2;5\n", "row 2 .*column y, may be"),
        ("t;y\n1;0,5\n2;0,7\n3;0.5\n", "row 4 .*decimal mark"),
        (CLEAN.replace("1.949", "-99"), "-99 in row 3 .*1971.*column adult, looks like a code"),
        (CLEAN.replace("1.949", "9999"), "9999 in row 3"),
        (CLEAN.replace("1.949", "1.9a"), "1.9a in row 3 .*not a number"),
        (CLEAN.replace("1970", "197O"), "197O in row 2"),
        (CLEAN.replace("1.949", "1e999"), "too large"),
        (CLEAN.replace("1.949", "1,949"), "row 3 has 5 cells"),
        (CLEAN.replace(",1.949", ""), "row 3 has 3 cells"),
        (CLEAN.replace(",adult", ""), "one name fewer"),
        (CLEAN.replace("juvenile2", "adult"), "more than one column named adult"),
        (CLEAN.replace("juvenile2", ""), "column 3 has values, but no name"),
        (CLEAN.replace("\n1980", '\n"1980'), "row 12"),
        ("y\n1\n\n2\n", "row 3 is empty"),
        ("tank,y\nA1,1\n#2,3\nA3,4\n", "row 3 begins #2"),
        (BODY, "no header"),
        (HEAD, "no rows"),
        ("", "no rows"),
        (bytes(range(256)), "neither text"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old or a locked Excel"),
    ],
)
def test_what_is_in_doubt_is_refused_by_row_and_column(tmp_path, content, message):
    with pytest.raises(rl.DataError, match=rf"data\.txt: .*{message}"):
        read(tmp_path, content)


def test_a_workbook_in_doubt_is_refused(tmp_path):
    rows = [["t", "y"], [1, 2.5], [2, 1.234], [3, 7]]
    path = workbook(tmp_path / "a.xlsx", rows, [*rows, [4, "=B2*2"]])
    with pytest.raises(rl.DataError, match="Choose one with `sheet`"):
        rl.read_table(path)
    with pytest.raises(rl.DataError, match=r"=B2\*2 in row 5"):
        rl.read_table(path, sheet="Sheet2")
    assert list(rl.read_table(path, sheet="Sheet1")["y"]) == [2.5, 1.234, 7]


def test_a_file_over_the_limit_is_refused_unread(tmp_path, monkeypatch):
    with (path := tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.LARGEST + 1)
    with pytest.raises(rl.DataError, match="limit of 100 MB"):
        rl.read_table(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(10**6))
    monkeypatch.setattr(limits, "LARGEST", 10**5)
    with pytest.raises(rl.DataError, match="unpacked"):
        rl.read_table(path)


def test_a_users_own_code_finds_columns_in_any_case(tmp_path):
    table = read(tmp_path, FORMS["other headers"])
    assert list(table.sort_values("year")) == ["year", "juvenile_1", "juvenile_2", "adult"]
    assert isinstance(table, pd.DataFrame) and "juvenile1" in table
    np.testing.assert_array_equal(table[["year", "adult"]], TABLE[["year", "adult"]])
    with pytest.raises(rl.DataError, match=r"no column named catch. Its columns are: year"):
        table["catch"]


def test_labels_and_years_are_kept_where_they_stand(tmp_path):
    assert list(read(tmp_path, '"","y"\n"1990",3\n"1995",4\n').index) == [1990, 1995]
    assert read(tmp_path, "y,name\n1,Tank 1 # east\n")["name"][0] == "Tank 1 # east"
    assert list(read(tmp_path, "site,2001,2002\nA,1,2\nB,4,7\n")["2002"]) == [2, 7]


def test_an_option_that_does_not_fit_the_file_is_named(tmp_path, monkeypatch):
    (text := tmp_path / "a.csv").write_text(CLEAN)
    TABLE.to_excel(book := tmp_path / "a.xlsx", index=False)
    monkeypatch.setattr(limits, "MOST_CELLS", 150)
    for path, options, message in [
        (text, {"encoding": "klingon"}, "cannot be read as klingon"),
        (text, {"encoding": "utf-32"}, "cannot be read as utf-32"),
        (text, {"decimal": ";"}, "decimal must be"),
        (text, {"skip": "total"}, "skip must be"),
        (book, {"sheet": "survey"}, "no sheet 'survey'"),
        (book, {}, "over 150 cells"),
    ]:
        with pytest.raises(rl.DataError, match=message):
            rl.read_table(path, **options)
