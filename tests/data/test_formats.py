"""Every way of saving one table gives that table."""

import bz2
import gzip
import io
import json
import lzma
import struct
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

from smcrun.data import limits
from smcrun.data.mentions import Mentions
from smcrun.data.options import DataOptions
from smcrun.data.reader import read_table
from smcrun.support.errors import InputError
from tests.data import code_pages

TABLE = {"x": [1, 2, 3, 4, 5], "y": [1210, 2190, 0, 4180, 5220]}
FRAME = pd.DataFrame(TABLE)
CLEAN = FRAME.to_csv(index=False)
BODY = CLEAN.removeprefix("x,y\n")
SPACED = BODY.replace(",", "  ")


@pytest.fixture
def read(tmp_path):
    def read(content, model="y ~ normal(a + b*x, s)", **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(DataOptions(path=path, **options), Mentions.of([model]))

    return read


def contents(table):
    return {name: table.values(name).tolist() for name in table.columns}


def messages(table):
    return " ".join(note.message for note in table.notes)


def saved(method, frame=FRAME, **options):
    file = io.BytesIO()
    getattr(frame, method)(file, **options)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(content):
    file, entry = io.BytesIO(), tarfile.TarInfo("study/a.csv")
    entry.size = len(content)
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(content))
    return file.getvalue()


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False)
    return file.getvalue()


def transport(table):
    """A SAS transport file of whole numbers, after SAS's technical note TS-140."""

    def header(name, figures="0" * 30):
        return f"HEADER RECORD*******{name:8}HEADER RECORD!!!!!!!{figures}  ".encode()

    def padded(raw):
        return raw + b" " * (-len(raw) % 80)

    def ibm(number):
        digits = len(f"{number:x}")
        return (
            bytes([64 + digits]) + (number << 56 - 4 * digits).to_bytes(7) if number else bytes(8)
        )

    date = "01JAN24:00:00:00"
    names = b"".join(
        struct.pack(">hhhh8s40s8shhh2s8shhl52s", 1, 0, 8, at + 1, name.encode().ljust(8),
                    b"", b"", 0, 0, 0, b"", b"", 0, 0, 8 * at, b"")
        for at, name in enumerate(table)
    )  # fmt: skip
    return b"".join([
        header("LIBRARY"), f"{'SAS     SAS     SASLIB  9.4':64}{date}{date:80}".encode(),
        header("MEMBER", "000000000000000001600000000140"), header("DSCRPTR"),
        f"{'SAS     TABLE   SASDATA 9.4':64}{date}{date:80}".encode(),
        header("NAMESTR", f"000000{len(table):04}" + "0" * 20), padded(names), header("OBS"),
        padded(b"".join(ibm(one) for row in zip(*table.values(), strict=True) for one in row)),
    ])  # fmt: skip


def amounts(form):
    return "x,y\n" + "".join(f'{x},"{form.format(y)}"\n' for x, y in FRAME.to_numpy())


CODEBOOK = pd.DataFrame({"field": ["x", "y", "a", "b"] * 5, "meaning": "some text"})
SAME_TABLE = {
    "units": "x,y\nmin,mg/L\n" + BODY,
    "units in words": "x,y\nweeks since birth,eggs a nest\n" + BODY,
    "one unit": "x,y\n,kg\n" + BODY,
    "two rows of units": "x,y\nTime,Level\n1/s,°C\n" + BODY,
    "units below a title": "Trial 4\nx;y\ns;m\n" + BODY.replace(",", ";"),
    "units between spaces": "x y\ns m\n" + SPACED,
    "dollars": amounts("${:,}"),
    "pounds": amounts("£{:,}"),
    "euros after": amounts("{},00 €"),
    "code before": amounts("USD {}"),
    "code after": amounts("{:,.2f} CHF"),
    "reais": amounts("R$ {},00"),
    "header in a comment": "#run 3\n#x      y\n" + SPACED,
    "header in a spaced comment": "# made 3 May\n# x y\n" + SPACED,
    "comment after the header": "# x y\n# second run\n" + SPACED,
    "units in a comment": "#x y\n#s m\n" + SPACED,
    "commas in a comment": "# x, y\n" + SPACED,
    "spaces in a comment": "# x y\n" + BODY,
    "hash before the names": "#x,y\n" + BODY,
    "named comment": "## Columns: x y\n" + SPACED,
    "header after comments": "#a b\n#c, d, e\nx y\n#first rows\n" + SPACED,
    "long comment": "# a line of some words\n" * 500 + CLEAN,
    "comment after a row": "x y # names\n" + SPACED.replace("2190", "2190  # redo it"),
    "comments after all rows": "x y\n" + SPACED.replace("\n", " # as read\n"),
    "comment after a cell": CLEAN.replace("2190", "2190 #redo, twice"),
    "row in a comment": CLEAN.replace("3,0", "#9,99\n3,0"),
    "codebook": workbook(Codebook=CODEBOOK, Data=FRAME),
    "stata": saved("to_stata", write_index=False),
    "stata 118": saved("to_stata", write_index=False, version=118),
    "sas transport": transport(TABLE),
    "feather": saved("to_feather"),
    "parquet with an index": saved("to_parquet", FRAME.set_index("x")),
    "parquet with a range": saved(
        "to_parquet", FRAME[["y"]].set_index(pd.RangeIndex(1, 6, name="x"))
    ),
    "parquet with row numbers": saved("to_parquet", FRAME.set_axis([4, 9, 2, 7, 1])),
    **{f"json {x}": FRAME.to_json(orient=x) for x in ("records", "columns", "split", "index")},
    "json table": FRAME.to_json(orient="table", index=False),
    "json lines": FRAME.to_json(orient="records", lines=True),
    "json lists": json.dumps(TABLE, indent=2),
    "json rows": json.dumps([list(TABLE), *FRAME.to_numpy().tolist()]),
    "json in utf-16": FRAME.to_json(orient="records").encode("utf-16"),
    "zip": zipped(**{"a.csv": CLEAN, "README.txt": "Hello", "__MACOSX/._a.csv": "\0"}),
    "zipped workbook": zipped(**{"a.xlsx": workbook(Data=FRAME)}),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "tar": tarred(CLEAN.encode()),
    "gzipped stata": gzip.compress(saved("to_stata", write_index=False)),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_the_same_table(read, form):
    assert contents(read(SAME_TABLE[form])) == TABLE


@pytest.mark.parametrize("form", ["units", "header in a comment", "units in a comment"])
def test_a_header_is_found_without_a_model(read, form):
    assert contents(read(SAME_TABLE[form], model="")) == TABLE


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("units", "line 2 holds units"),
        ("code before", "'USD 1210' was read as 1210"),
        ("comment after a cell", "left out: line 3"),
        ("row in a comment", "left out: line 4"),
        ("codebook", "'Data', which has the model's columns"),
    ],
)
def test_what_is_left_out_is_noted(read, form, message):
    table = read(SAME_TABLE[form])
    contents(table)
    assert message in messages(table)


@pytest.mark.parametrize("first", ["1,<0.5", "<1,<5", "unknown,unknown", "1,12O", "lost,7"])
def test_an_odd_first_row_is_not_taken_for_units(read, first):
    with pytest.raises(InputError, match=r"line 2.*not a number"):
        contents(read(f"x,y\n{first}\n{BODY}"))


def test_the_model_chooses_between_two_headers(read):
    content = "x,y\ntime,level\n" + BODY
    assert read(content, model="level ~ normal(time, 1)").columns == ["time", "level"]
    assert read(content).columns == ["x", "y"]


def test_a_hash_in_a_label_or_a_name_stays(read):
    table = read("#,colour,y,flat\n1,#FF0000,5,Apt #4\n2,#00FF00,6,12 #B\n3,#0000FF,8,Top\n")
    assert contents(table)["flat"] == ["Apt #4", "12 #B", "Top"]
    assert table.columns[0] == "#"
    assert len(read("colour,y\n#FF0000,5\n#00FF00,6\nred,8\n")) == 3
    assert read("#cases,y\n" + BODY, model="y ~ normal(col('#cases'), 1)").columns[0] == "#cases"
    assert np.isnan(read(CLEAN.replace("\n2,", "\n#N/A,")).numeric("x")[1])


def test_labels_that_look_like_money_stay_labels(read):
    assert read("g,y\nR1,1\nABC 2,2\nrs12,3\nFr3,4\n").kind("g") == "text"


def test_amounts_in_two_currencies_or_with_a_doubtful_comma_are_refused(read):
    with pytest.raises(InputError, match="not in the same unit"):
        contents(read("x,y\n1,USD 5\n2,EUR 6\n"))
    with pytest.raises(InputError, match=r"data\.decimal"):
        contents(read('x,y\n1,"1,459 €"\n2,"1,512 €"\n'))


def test_two_sheets_with_the_columns_are_both_named(read):
    table = read(workbook(Pilot=FRAME[:3], Main=FRAME))
    assert len(table) == 5
    assert "also in 'Pilot'" in messages(table)


def test_an_archive_of_several_tables_needs_the_member(read):
    content = zipped(**{"old/a.csv": "x,y\n1,2\n", "b.csv": CLEAN})
    with pytest.raises(InputError, match=r"old/a\.csv, b\.csv.*data\.member"):
        read(content)
    assert contents(read(content, member="b.csv")) == TABLE
    with pytest.raises(InputError, match="not an archive"):
        read(CLEAN, member="b.csv")


@pytest.mark.parametrize(
    "pack", [bz2.compress, lzma.compress, tarred, lambda raw: zipped(a=raw)], ids=range(4)
)
def test_the_limit_holds_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MAX_BYTES", 2000)
    with pytest.raises(InputError, match="limit for a table"):
        read(pack(b"x\n" + b"1\n" * 9999))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"x": 1},\n{"x": 2,}]', "line 2 is not valid JSON"),
        ('{"x": 1, "y": 2}', "neither a list of records"),
        ("[" * 9999 + "]" * 9999, "not valid JSON"),
        (saved("to_stata")[:150], "not readable Stata"),
        (lzma.compress(CLEAN.encode())[:40], "damaged xz"),
        (b"$FL2@(#) IBM SPSS\0", "an SPSS file"),
    ],
    ids=range(6),
)
def test_a_damaged_or_foreign_file_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("method", ["to_stata", "to_parquet"])
def test_typed_columns_mean_what_they_would_in_text(read, method):
    frame = pd.DataFrame(
        {
            "single": np.array([0.1, 1.234, np.nan], "float32"),
            "arm": pd.Categorical(["low", None, "high"]),
            "day": pd.to_datetime(["2024-03-01", "2024-03-02", None]),
        }
    )
    table, text = read(saved(method, frame)), read(frame.to_csv(index=False))
    for name in frame:
        np.testing.assert_array_equal(table.values(name)[:2], text.values(name)[:2])
        assert table.is_missing(name).tolist() == frame[name].isna().tolist()


def test_nested_records_and_absent_fields(read):
    table = read('{"n": 2, "rows": [{"x": 1, "at": {"lat": 5.5}}, {"x": 2, "ok": true}]}')
    assert table.columns == ["x", "at.lat", "ok"]
    assert table.is_missing("at.lat").tolist() == [False, True]


def test_the_names_in_the_config_settle_the_code_page(read):
    for page, text, names in code_pages.files():
        if not names[1].isascii():
            table = read(text.encode(page), model=f"{names[1]} ~ normal(m[{names[0]}], s)")
            assert contents(table) == contents(read(text)), page


def test_a_code_page_is_right_or_named_as_a_rival(read):
    wrong = 0
    for page, text, _ in code_pages.files():
        table = read(text.encode(page), model="")
        if contents(table) != contents(read(text)):
            wrong += 1
            assert f"{page}, where" in messages(table), (page, text)
            assert "data.encoding" in messages(table)
    assert wrong <= 4


@pytest.mark.parametrize("word", ["°C", "µg", "café", "£", "m²", "Zürich", "naïve", "a – b", "Ñu"])
def test_a_lone_accent_is_western(read, word):
    assert read(f"g,y\n{word},1\nb,2\n".encode("cp1252")).text("g")[0] == word
