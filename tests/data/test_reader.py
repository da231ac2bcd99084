import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smcrun.data import limits, store
from smcrun.data.options import DataOptions
from smcrun.data.reader import read_table
from smcrun.support.errors import InputError

CLEAN = "city,income,n\nKöln,1234.5,1200\nSão Paulo,-0.25,35\nOslo,7,4100\n"
SEMICOLONS = "city;income;n\nKöln;1.234,5;1.200\nSão Paulo;-0,25;35\nOslo;7;4.100\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(DataOptions(path=path, **options))

    return read


def contents(table):
    return {name: table.values(name).tolist() for name in table.columns}


def codes(table):
    return [note.code for note in table.notes]


def saved(method, frame=None, **options):
    file = io.BytesIO()
    getattr(pd.read_csv(io.StringIO(CLEAN)) if frame is None else frame, method)(file, **options)
    return file.getvalue()


SAME_TABLE = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces around": CLEAN.replace(",", " , "),
    "aligned": 'city  income n\nKöln  1234.5 1200\n"São Paulo" -0.25   35\nOslo 7 4100',
    "R": '"city" "income" "n"\n"1" Köln 1234.5 1200\n"2" "São Paulo" -.25 35\n"3" Oslo 7 4100',
    "semicolons": SEMICOLONS,
    "declared": "sep=;\n" + SEMICOLONS,
    "grouped": CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"'),
    "currency": CLEAN.replace("1234.5", "$1 234.5").replace("-0.25", "($0.25)").replace("7", "$7"),
    "title": "Survey 2024,,\n\n" + CLEAN,
    "second header": "X1,X2,Y\n" + CLEAN,
    "units": CLEAN.replace("n\nK", "n\n,[EUR],(count)\nK"),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "footer": CLEAN + "Total,1241.25,5335\nSource: a survey\n",
    "comments": "# made, by a, script, today\n" + CLEAN.replace("Oslo", "# checked\nOslo"),
    "row numbers": saved("to_csv"),
    "excel": saved("to_excel", index=False, startrow=2, startcol=1),
    "parquet": saved("to_parquet"),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_way_of_saving_gives_the_same_table(read, form):
    assert contents(read(SAME_TABLE[form])) == {
        "city": ["Köln", "São Paulo", "Oslo"],
        "income": [1234.5, -0.25, 7],
        "n": [1200, 35, 4100],
    }


@pytest.mark.parametrize("form", ["code page", "title", "units", "footer", "row numbers"])
def test_guesses_and_omissions_are_noted(read, form):
    assert read(SAME_TABLE[form]).notes
    assert not read(CLEAN).notes


@pytest.mark.parametrize(
    ("content", "message", "remedy", "values"),
    [
        ('x,y\n"1,234",1\n"2,345",2\n', "line 2.*data.decimal", {"decimal": "."}, [1234, 2345]),
        ("x;y\n1.234;1\n2.345;2\n", "line 2.*data.decimal", {"decimal": ","}, [1234, 2345]),
        ("x,y\n1,1\n?,2\n3,3\n", r"line 3.*'\?'", {"missing_values": ["?"]}, [1, np.nan, 3]),
        ("1,2\n3,4\n", "data.columns", {"columns": ["x", "y"]}, [1, 3]),
        ("x,x\n1,2\n", "two columns", {"columns": ["x", "y"]}, [1]),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 cells", {"skip": [3]}, [1, 6, 8]),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(read, content, message, remedy, values):
    with pytest.raises(InputError, match=message):
        read(content).values("x")
    np.testing.assert_array_equal(read(content, **remedy).numeric("x"), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ('x,y\n1,"a\n2,b\n3,c\n', "line 2: a quotation mark"),
        ("x,y\n1,inf\n2,3\n", "line 2.*not a finite number"),
        ("x,y\n1,2\n2,1e999\n", "line 3.*not a finite number"),
        ("x;y\n1;1,5\n2;2.5\n3;3,5\n", "line 3.*decimal mark"),
        ("x,y\n1,5%\n2,0.3\n", "line 3.*unit"),
        ("x y z\n1 2 3\n4 5\n6 7 8\n9 1 2\n", "line 3 has 2 cells"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "zero byte"),
        (b"PK\x03\x04 cut short", "not a readable workbook"),
    ],
)
def test_faults_are_named_with_their_place(read, content, message):
    with pytest.raises(InputError, match=message):
        contents(read(content))


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-01-02", "2024-03-28"),
        ("02/01/2024", "28/03/2024"),
        ("1/2/24", "3/28/24"),
        ("02.01.2024 00:00", "28.03.2024 00:00"),
        ('"Jan 2, 2024"', '"March 28, 2024"'),
        ("2-Jan-24", "28-Mar-24"),
        ("20240102", "20240328"),
        ("45293", "45379"),
        ("2024-01-02T01:00:00+01:00", "2024-03-28T00:00:00Z"),
    ],
)
def test_spellings_of_dates(read, cells):
    dates = read("day,x\n" + "".join(f"{cell},1\n" for cell in cells)).dates("day")
    np.testing.assert_array_equal(dates, np.array(["2024-01-02", "2024-03-28"], "datetime64[D]"))


def test_day_and_month_are_never_guessed(read):
    content = "day,x\n01/02/2024,1\n03/02/2024,2\n"
    with pytest.raises(InputError, match=r"line 2.*data\.date_format"):
        read(content).dates("day")
    assert read(content, date_format="%d/%m/%Y").dates("day")[0] == np.datetime64("2024-02-01")


def test_grouped_numbers_between_spaces(read):
    assert contents(read("x y\n0.5 1,000,000,000.5\n")) == {"x": [0.5], "y": [1e9 + 0.5]}


def test_one_column(read):
    assert read("my col\n1,5\n2,25\n").numeric("My_Col ").tolist() == [1.5, 2.25]
    np.testing.assert_array_equal(read("y\n\n1\n\n2\n\n").numeric("y"), [np.nan, 1, np.nan, 2])


def test_numbers_in_a_workbook_are_not_taken_for_thousands(read):
    frame = pd.DataFrame({"x": [1.234, 2.5e-7], "y": ["1,5", "2,5"], "z": [1.125, 3.375]})
    table = read(saved("to_excel", frame, index=False))
    assert contents(table) == {"x": [1.234, 2.5e-7], "y": [1.5, 2.5], "z": [1.125, 3.375]}


def test_only_gaps_in_used_columns_cost_a_row(read):
    content = "a,b,c\n1,None,\nNA,x,2\n3,,2\n4,y,oops\n5,x,1\n"
    table = read(content).complete(["A", "b"])
    assert contents(table) == {"a": [1, 4, 5], "b": ["None", "y", "x"]}
    assert table.place(1) == "data.csv, line 5"
    assert codes(table) == ["rows_dropped"]
    assert "2 of 5 rows" in table.notes[0].message
    with pytest.raises(InputError, match="lines 3, 4"):
        read(content, missing="error").complete(["a", "b"])
    with pytest.raises(InputError, match=r"line 5.*oops"):
        _ = read(content).frame


def test_misspelt_column(read):
    with pytest.raises(InputError, match="Did you mean 'income'"):
        read(CLEAN).numeric("incom")


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("MAX_BYTES", CLEAN * 20),
        ("MAX_BYTES", gzip.compress(b"1\n" * 999)),
        ("MAX_CELLS", CLEAN * 99),
    ],
    ids=["file", "unpacked", "cells"],
)
def test_limits(read, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 500)
    with pytest.raises(InputError, match="limit for a table"):
        read(content)


def test_stored_without_pickle(read):
    table = read("day,=1+1,code,kind\n2024-01-02,1.5,01,a\n2024-01-03,,02,\n", text=["code"])
    file = io.BytesIO()
    np.savez(file, **store.to_arrays(table))
    file.seek(0)
    again = store.from_arrays(np.load(file, allow_pickle=False))
    pd.testing.assert_frame_equal(again.frame, table.frame)
    assert again.text("code").tolist() == ["01", "02"]


def test_row_digests_follow_values_alone(read):
    digests = store.row_digests(read(CLEAN))
    assert store.row_digests(read(SEMICOLONS).select(["n", "income", "city"])).tolist() == [
        *digests
    ]
    changed = store.row_digests(read(CLEAN.replace("35", "36")))
    assert (changed == digests).tolist() == [True, False, True]


FLOATS = st.floats(allow_nan=False, allow_infinity=False)
TWO_COLUMNS = st.lists(st.tuples(FLOATS, FLOATS), min_size=1, max_size=6)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    rows=TWO_COLUMNS,
    style=st.sampled_from(
        [(",", "."), ("\t", "."), ("  ", "."), (";", ","), ("\t", ","), (";", ".")]
    ),
    grouped=st.booleans(),
    title=st.sampled_from(["", "My data\n", "Results for 2024\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_come_back_exactly_or_the_doubt_is_named(
    read, rows, style, grouped, title, encoding
):
    delimiter, mark = style
    swap = str.maketrans(".,", ",." if mark == "," else ".,")
    spelling = "," if grouped and delimiter != "," else ""
    lines = [delimiter.join(format(x, spelling).translate(swap) for x in row) for row in rows]
    content = (title + "\n".join([f"x{delimiter}y", *lines])).encode(encoding)
    expected = {"x": [x for x, _ in rows], "y": [y for _, y in rows]}
    try:
        assert contents(read(content)) == expected
    except InputError as error:
        assert "data.decimal" in str(error)
        assert contents(read(content, decimal=mark)) == expected


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(row=st.integers(0, 7), column=st.integers(0, 1), word=st.text("bcdxyz ", min_size=1))
def test_a_stray_word_is_an_error_with_its_line(read, row, column, word):
    cells = [[str(index), "0.5"] for index in range(8)]
    cells[row][column] = "w" + word
    with pytest.raises(InputError, match=f"line {row + 2},"):
        contents(read("x,y\n" + "\n".join(map(",".join, cells))))


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.one_of(st.binary(max_size=60), st.text('ab12.,;"#-/% \t\n', max_size=60)))
def test_any_file_gives_a_table_or_a_message(read, content):
    try:
        table = read(content)
        assert all(len(table.values(name)) == len(table) > 0 for name in table.columns)
    except InputError as error:
        assert "data.csv" in str(error)
