"""Files as people save them: each gives the right values, or a message that names the cause."""

import gzip
import sys
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from helpers import fit, same_fit
from hypothesis import given
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._common import limits
from jaxdtr._data.columns import table
from jaxdtr._data.columns.accidents import refuse_missing_code
from jaxdtr._data.columns.encoding import covariate_coding, encode, groups, treatment_coding
from jaxdtr._data.columns.numeric import binary, numbers
from jaxdtr._data.columns.values import Values
from jaxdtr._data.readers import delimited

CLEAN = """age,cost,site,seen,y
53.5,1262.5,Zürich,yes,1
-0.25,0,Bern,no,
61,980.75,Genève,no,0
47.125,2100,Bern,yes,1
"""
EXPECTED = {
    "age": [53.5, -0.25, 61, 47.125],
    "cost": [1262.5, 0, 980.75, 2100],
    "site": ["Zürich", "Bern", "Genève", "Bern"],
    "seen": ["yes", "no", "no", "yes"],
    "y": [1, None, 0, 1],
}
FRAME = pd.DataFrame(EXPECTED)
ROWS = [list(EXPECTED), *map(list, zip(*EXPECTED.values(), strict=True))]
PILL = "Пилюля"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def contents(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, name="data.csv", **options):
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return dtr.read_table(name, **options)


def workbook(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save("data.xlsx")
    return "data.xlsx"


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "two encodings": CLEAN.encode().replace("è".encode(), b"\xe8"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "thousands commas": CLEAN.replace("1262.5", '"1,262.5"').replace("2100", '"2,100"'),
    "thousands points": EUROPEAN.replace("1262", "1.262").replace("2100", "2.100"),
    "thousands spaces": EUROPEAN.replace("1262", "1\N{NO-BREAK SPACE}262"),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "title": "The trial,,,,\n,,,,\n" + CLEAN,
    "title as wide as the table": "Bern, Basel, Chur, Sion, Zug\n\n" + CLEAN,
    "export details": "Exported,2024-01-02\nRows,4\n" + CLEAN,
    "group names": "Before,Before,Before,After,After\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "quotes and spaces": CLEAN.replace("Bern", ' "Bern" '),
    "NUL padding": CLEAN.replace("Bern", "Bern\0\0"),
    **{word: CLEAN.replace(",\n", f",{word}\n") for word in ("NA", ".", " ", "n/a", "#N/A")},
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_text_as_people_save_it(form):
    frame = read(SAME_AS_CLEAN[form])
    assert contents(frame) == EXPECTED
    assert [dtype.kind for dtype in frame.dtypes] == list("ffOOf")


@pytest.mark.parametrize("footer", ["Total,4343.25,,,2", "\nSource: registry,,,,", "```"])
def test_totals_and_notes_below_the_table_are_left_out(footer):
    with pytest.warns(dtr.AnalysisWarning, match="Left out 1 row"):
        assert contents(read(CLEAN + footer)) == EXPECTED


def test_last_rows_that_are_patients_are_kept():
    assert len(read("surgery,age\ntotal,61\npartial,58\ntotal,70\n")) == 3
    assert len(read("name,age\nAnn,61\nBo,58\nCy,\n")) == 3
    with pytest.warns(dtr.AnalysisWarning, match="fewer values than the header, first row 3"):
        assert contents(read("x,y,z\n1,2,3\n4,5")) == {"x": [1, 4], "y": [2, 5], "z": [3, None]}


def test_a_table_of_words_keeps_its_first_row_as_the_header():
    frame = read("arm,seen,\ndrug,yes,\ncontrol,no,moved\ndrug,no,\n")
    assert frame["arm"].tolist() == ["drug", "control", "drug"]


@pytest.mark.parametrize(
    "text",
    [
        '"","x","g","y"\n"1",1.5,"a b",TRUE\n"2",NA,"5"" tall",FALSE\n"3",1e+05,NA,NA\n',
        '"";"x";"g";"y"\n"1";1,5;"a b";TRUE\n"2";NA;"5"" tall";FALSE\n"3";1e+05;NA;NA\n',
        '"x" "g" "y"\n"1" 1.5 "a b" TRUE\n"2" NA "5\\" tall" FALSE\n"3" 1e+05 NA NA\n',
    ],
    ids=["write.csv", "write.csv2", "write.table"],
)
def test_what_r_writes(text):
    frame = read(text)
    assert contents(frame[["x", "g"]]) == {"x": [1.5, None, 1e5], "g": ["a b", '5" tall', None]}
    np.testing.assert_array_equal(binary(frame["y"]), [1, 0, np.nan])


def test_a_backslash_that_ends_a_cell_escapes_nothing():
    assert read('x,folder\n1,"C:\\a\\"\n2,"C:\\b\\"\n')["folder"].tolist() == ["C:\\a\\", "C:\\b\\"]


def test_identifiers_are_kept_as_written():
    frame = read("short,long\n007,12345678901234567890\n012,12345678901234567891\n")
    assert frame["short"].tolist() == ["007", "012"]
    assert numbers(frame["short"]).tolist() == [7, 12]
    assert groups(frame["long"]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("content", "message", "option", "x"),
    [
        ("x;y\n1.234;1\n2.345;0\n", "'x', 1.234 could.*--decimal", {"decimal": ","}, [1234, 2345]),
        ('x,y\n1.234,"1,2"\n2.345,3\n', "--decimal", {"decimal": "."}, [1.234, 2.345]),
        ("x,2019,2020\n1,2,3\n4,5,6\n", "no header.*--header-row", {"header_row": 1}, [1, 4]),
        (f"x,y\n{PILL},1\n".encode("cp1251"), "Line 2.*--encoding", {"encoding": "cp1251"}, None),
        ("x\n1,5\n2,5\n", "Row 2 has 2 values.*--delimiter", {"delimiter": ";"}, [1.5, 2.5]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, message, option, x):
    with pytest.raises(dtr.InputError, match=message):
        read(content)
    assert read(content, **option)["x"].tolist() == (x or [PILL])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1.5,0\nlost,1\n2,1\n", "'lost' in row 1"),
        ("x,y\nkg,\n1.5,0\n2,1\n", "'kg' in row 0"),
        ("x,y\n1.5,0\n#DIV/0!,1\n2,1\n", "'#DIV/0!' in row 1"),
        ("x,y\n1_5,0\n3,1\n2,1\n", "'1_5' in row 0"),
        ('x,y\n"1,234",0\n"2,345",1\n', "'1,234' in row 0.*--decimal"),
        ('x,y\n1.5,0\n"2,5",1\n', "'2,5' in row 1.*--decimal"),
        ("g,y\nx,1\nx,2\n", "value of 'g'; a value needs quotes"),
        ("A, B\nx,y\n1,2\n3,4\n", "no column 'x'.*--header-row"),
    ],
)
def test_a_doubtful_column_is_reported_when_it_is_used(content, message):
    def use(frame):
        column = table.Table(frame)["x"]
        encode(column, covariate_coding(column, is_category=False))

    with pytest.raises(dtr.InputError, match=message):
        use(read(content))


def test_outcome_codes_and_the_options_that_settle_them():
    text = "two,nine\n1,0\n2,1\n1,9\n2,-99\n"
    with pytest.raises(dtr.InputError, match=r"coded 1, 2.*--positive"):
        binary(read(text)["two"])
    with pytest.raises(dtr.InputError, match=r"9 in row 2.*--missing-value"):
        binary(read(text)["nine"])
    assert contents(read(text, missing_values=[9, "-99"]))["nine"] == [0, 1, None, None]
    assert contents(read("x\n1\nLost\n2\n", missing_values="lost")) == {"x": [1, None, 2]}


def test_a_missing_code_in_a_binary_covariate():
    frame = read("smokes,visits\n0,0\n1,1\n-99,9\n1,2\n")
    refuse_missing_code(frame["visits"])
    with pytest.raises(dtr.InputError, match=r"binary but for -99 in row 2.*--missing-value"):
        refuse_missing_code(frame["smokes"])


def test_duplicate_headers():
    with pytest.warns(dtr.AnalysisWarning, match="duplicate headers: 'x'"):
        columns = table.Table(read("x,y,x\n1,2,3\n"))
    assert columns["y"].tolist() == [2]
    with pytest.raises(dtr.InputError, match="columns 1 and 3"):
        columns["x"]


def test_one_level_however_it_is_typed():
    wide = "".join(chr(ord(letter) + 0xFEE0) for letter in "Bern")
    spellings = ["Bern", "Bern", wide, "Genève", "Genève", "GENE\N{COMBINING GRAVE ACCENT}VE"]
    assert Values(pd.Series(spellings)).levels() == ("Bern", "Genève")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "is empty"),
        ("a.csv", "1,drug,yes,Bern\n2,control,no,Bern\n", "no header"),
        ("a.csv", 'x,y\n1,"open\n2,b\n', "Line 2.*quotation marks"),
        ("a.csv", "x,y\n1,2\n3,4,5\n6,7\n", "Row 3 has 3 values"),
        ("a.csv", bytes(range(256)), "not text"),
        ("a.xls", "<html><table>", "web page"),
        ("a.xlsx", b"PK\x03\x04 cut short", "damaged"),
        ("a.json", "anything", "save the table itself as CSV"),
        *[
            (f"a.{end}", CLEAN, "damaged")
            for end in ("dta", "sav", "xpt", "sas7bdat", "parquet", "rds")
        ],
    ],
)
def test_a_file_that_cannot_be_read(name, content, message):
    with pytest.raises(dtr.InputError, match=message):
        read(content, name)


def test_mistaken_arguments():
    with pytest.raises(dtr.InputError, match=r"Cannot read absent\.csv: No such file"):
        dtr.read_table("absent.csv")
    with pytest.raises(dtr.InputError, match="path of a file"):
        dtr.read_table(FRAME)
    for option in ({"header_row": 0}, {"encoding": "x"}, {"delimiter": "ab"}, {"decimal": ";"}):
        with pytest.raises(dtr.InputError, match=next(iter(option))):
            read(CLEAN, **option)


def test_excel_with_a_title_and_a_margin():
    rows = [["The trial"], ["Patients", 4], [], *[[None, *row] for row in ROWS]]
    assert contents(dtr.read_table(workbook(Data=rows))) == EXPECTED


def test_excel_cells_of_every_kind():
    rows = [["text", "flag", "error", 2020], ["1.5", True, "#DIV/0!", 1], [2, False, 4, 2]]
    expected = {"text": [1.5, 2], "flag": [1, 0], "error": [None, 4], "2020": [1, 2]}
    assert contents(dtr.read_table(workbook(Data=rows))) == expected


def test_excel_sheets():
    other = [["x", "w"], [1, 2]]
    path = workbook(hidden=["Old"], Old=other, Cover=[["The trial"]], Data=ROWS, More=other)
    with pytest.warns(dtr.AnalysisWarning, match="'Data', 'More'.*--sheet"):
        assert contents(dtr.read_table(path)) == EXPECTED
    for sheet in ("data ", 3):
        assert contents(dtr.read_table(path, sheet=sheet)) == EXPECTED
    with pytest.raises(dtr.InputError, match="no sheet 'Date', only 'Old'"):
        dtr.read_table(path, sheet="Date")


WRITERS = {
    "a.dta": pyreadstat.write_dta,
    "a.sav": pyreadstat.write_sav,
    "a.xpt": lambda frame, name: pyreadstat.write_xport(frame, name, file_format_version=5),
    "a8.xpt": pyreadstat.write_xport,
    "a.parquet": pd.DataFrame.to_parquet,
    "a.rds": lambda frame, name: rdata.write_rds(
        name, frame.astype({"site": object, "seen": object})
    ),
    "a.xlsx": lambda frame, name: frame.to_excel(name, index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format(name):
    WRITERS[name](FRAME, name)
    assert contents(dtr.read_table(name)) == EXPECTED


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_value_labels(name):
    codes = {"arm": [2, 1, 9, 2], "dose": [0.5, 99, 2, 1], "pain": [1, 2, 3, 2], "g": [1, 2, 3, 1]}
    labels = {
        "arm": {1: "placebo", 2: "drug", 3: "unused", 9: "unknown"},
        "dose": {99: "refused"},
        "pain": {1: "none", 3: "worst"},
        "g": {1: "a", 2: "other", 3: "other"},
    }
    WRITERS[name](pd.DataFrame(codes), name, variable_value_labels=labels)
    assert dtr.read_table(name)["dose"].tolist() == [0.5, "refused", 2, 1]
    for missing in ([9, 99], ["Unknown", "refused"]):
        frame = dtr.read_table(name, missing_values=missing)
        assert contents(frame) == {
            "arm": ["drug", "placebo", None, "drug"],
            "dose": [0.5, None, 2, 1],
            "pain": [1, 2, 3, 2],
            "g": ["a", "other", "other", "a"],
        }
        assert treatment_coding(frame["arm"], None).levels == ("placebo", "drug")


def test_missing_values_that_the_file_declares():
    pyreadstat.write_dta(
        pd.DataFrame({"y": [0, 1, "a"]}),
        "a.dta",
        missing_user_values={"y": ["a"]},
        variable_value_labels={"y": {0: "no", 1: "yes", "a": "refused"}},
    )
    assert contents(dtr.read_table("a.dta")) == {"y": ["no", "yes", None]}
    pyreadstat.write_sav(pd.DataFrame({"y": [0, 1, 9]}), "a.sav", missing_ranges={"y": [9]})
    assert contents(dtr.read_table("a.sav")) == {"y": [0, 1, None]}


def test_parquet_keeps_its_categories_and_index_and_may_hold_lists():
    dose = pd.Categorical(["high", "low"], ["low", "high"], ordered=True)
    columns = {"id": [7, 8], "dose": dose, "visits": [[1, 2], []]}
    pd.DataFrame(columns).set_index("id").to_parquet("a.parquet")
    frame = dtr.read_table("a.parquet")
    assert frame["id"].tolist() == [7, 8]
    assert covariate_coding(frame["dose"], is_category=False).levels == ("low", "high")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.xlsx", "python_calamine", "excel"),
        ("a.rds", "rdata", "r"),
        ("a.parquet", "pyarrow", "parquet"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, name, module, extra):
    WRITERS[name](FRAME, name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dtr.Error, match=f"needs the '{extra}' extra"):
        dtr.read_table(name)


def test_size_limits(monkeypatch):
    FRAME.to_parquet("a.parquet")
    monkeypatch.setattr(table, "MOST_ROWS", 3)
    with pytest.raises(dtr.InputError, match="4 rows; the limit is 3"):
        dtr.read_table("a.parquet")
    monkeypatch.setattr(delimited, "MOST_ROWS", 3)
    with pytest.raises(dtr.InputError, match="more than 3 rows"):
        read("x\n" + "1\n" * 1000)
    monkeypatch.setattr(limits, "machine_memory", lambda: 100)
    with pytest.raises(dtr.InputError, match=r"GB of memory.*Parquet"):
        read(CLEAN)


def test_a_messy_file_gives_the_same_fit(study, fitted):
    messy = study.assign(y=study["y"].map({0: "No", 1: "YES "}), y_star=study["y_star"] == 1)
    text = messy.rename(columns=str.upper).to_csv(sep=";", decimal=",", na_rep=".", index=False)
    same_fit(fit(read(f"Étude\n\n{text}".encode("cp1252"))), fitted, 1e-12)


@given(
    rows=st.lists(
        st.tuples(
            st.none() | st.floats(-1e15, 1e15),
            st.integers(-(10**6), 10**6),
            st.sampled_from(["Zürich", "a, b", "a;b", 'a "b"', "two words", None]),
        ),
        min_size=1,
    ),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    blank=st.sampled_from(["", "NA", "."]),
    title=st.sampled_from(["", "The trial\n\n"]),
)
def test_a_round_trip(rows, marks, encoding, blank, title):
    frame = pd.DataFrame(rows, columns=["x", "k", "site"]).astype({"x": float})
    text = title + frame.to_csv(sep=marks[0], decimal=marks[1], na_rep=blank, index=False)
    options = {"decimal": "."} if marks == ";." else {}  # There, 1.234 alone is ambiguous.
    assert contents(read(text.encode(encoding), **options)) == contents(frame)
