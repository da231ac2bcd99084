import io

import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.data.options import DataOptions
from smcrun.data.reader import read_table
from smcrun.support.errors import InputError

BODY = """town,dose,crop
Ayr,1.5,212
Bath,4.0,388
Cork,2.5,301
Derry,7.5,655
Ely,6.0,540
Fife,9.0,803
"""
BARE = "dose,crop\n" + "".join(line.split(",", 1)[1] + "\n" for line in BODY.splitlines()[1:])
CROPS = [212, 388, 301, 655, 540, 803]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(DataOptions(path=path, **options))

    return read


def codes(table):
    return [note.code for note in table.notes]


def saved(frame, method, **options):
    file = io.BytesIO()
    getattr(frame, method)(file, **options)
    return file.getvalue()


FRAME = pd.read_csv(io.StringIO(BODY), index_col="town")
DESCRIBED = pd.concat([FRAME, FRAME.describe()])
FOOTERS = {
    "a sum in another language": BODY + "Yhteensä,30.5,2899\n",
    "a sum with no label": BARE + "30.5,2899\n",
    "a sum of one column": BARE + ",2899\n",
    "a sum to three figures": BODY + ",30.5,2900\n",
    "a sum of digits that were not saved": BODY + "Razem,30.6,2899\n",
    "a mean with no label": BARE + "5.08,483.17\n",
    "a mean that was cut off": BODY + "Ø,5.083,483.16\n",
    "a count": BARE + "6,6\n",
    "a label among the numbers": BARE + "keskiarvo,483.2\n",
    "a mean beside a sum": BODY + "Yhteensä,5.08,2899\n",
    "extremes first": BODY + "Lo,1.5,212\nHi,9.0,803\nSnitt,5.08,483.2\nSpredning,2.92,224.1\n",
    "an unknown statistic": BARE + "m,483.17\nskew,0.27\n",
    "a blank line and a note": BARE + "\n5.1,483\nSource: a survey\n",
    "decimal commas": (BODY + "Snitt,5.08,483.17\n").replace(",", ";").replace(".", ","),
    "spaces": BARE.replace(",", " ") + "30.5 2899\n",
    "a total of rows that are not shown": BODY + "Total,99.5,9000\n",
    "a workbook": saved(DESCRIBED, "to_excel"),
    "parquet": saved(DESCRIBED, "to_parquet", index=False),
}


@pytest.mark.parametrize("form", FOOTERS)
def test_a_footer_is_left_out_with_a_warning(read, form):
    table = read(FOOTERS[form])
    assert table.numeric("crop").tolist() == CROPS
    assert set(codes(table)) - {"data_remarks"} == {"data_footer"}


def test_a_total_with_a_cell_too_many_is_a_remark(read):
    table = read(BARE.replace(",", " ") + "Total 30.5 2899\n")
    assert (table.numeric("crop").tolist(), codes(table)) == (CROPS, ["data_remarks"])


def test_a_footer_does_not_hide_row_numbers_or_leave_a_gap(read):
    numbered = ",y\n0,3.5\n1,8.25\n2,4.5\n3,9.75\nAll,26\n"
    assert read(numbered).columns == ["y"]
    assert read("y\n3.5\n8.25\n4.5\n9.75\n\n26\n").numeric("y").tolist() == [3.5, 8.25, 4.5, 9.75]


SORTED_GROUPS = "g,y\n" + "".join(f"{'ab'[k // 30]},{k * 7 % 5}\n" for k in range(36))
REAL = {
    "one, two, three": "x,y\n1,10\n2,20\n3,30\n",
    "doubling": "x\n" + "".join(f"{2**k}\n" for k in range(12)),
    "numbered from zero": "i\n" + "".join(f"{k}\n" for k in range(300)),
    "constant columns": "a,b,c\n" + "2.125,7,0\n" * 9,
    "the centre of a design": "a,b,y\n-1,-1,3.1\n1,-1,4.7\n-1,1,5.2\n1,1,7.9\n0,0,5.6\n",
    "a repeat of the largest row": BODY + "Gower,9.0,803\n",
    "a new group": SORTED_GROUPS,
}


@pytest.mark.parametrize("form", REAL)
def test_a_real_last_row_is_kept_without_a_word(read, form):
    table = read(REAL[form])
    assert (len(table), codes(table)) == (REAL[form].count("\n") - 1, [])


IN_DOUBT = {
    "the mean in one column": BARE + "3.0,483\n",
    "zeros below centred columns": "a,b\n-1.25,0.75\n2.13,-3.01\n-0.88,2.26\n0.00,0.00\n",
    "the mean in every column": BARE + "5.1,483\n",
    "a sum that continues the rows": "x,y\n1,121.04\n2,219.37\n3,340.41\n",
    "a place that is called a sum": BODY + "Somme,3.5,350\n",
}


@pytest.mark.parametrize("form", IN_DOUBT)
def test_a_row_in_doubt_is_kept_with_a_warning_until_the_key_settles_it(read, form):
    text, rows = IN_DOUBT[form], IN_DOUBT[form].count("\n") - 1
    table = read(text)
    assert (len(table), codes(table)) == (rows, ["possible_footer"])
    assert f"line {rows + 1}: " in table.notes[0].message
    assert "data.footer to 1" in table.notes[0].message
    assert (len(read(text, footer=0)), codes(read(text, footer=0))) == (rows, [])
    assert (len(read(text, footer=1)), codes(read(text, footer=1))) == (rows - 1, ["data_footer"])


def test_the_means_of_groups_get_a_warning(read):
    rows = "g,x,y\nA,1,2.5\nA,2,4.5\nA,4,3.9\nB,6,5.1\nB,5,9.3\nB,9,8.4\n"
    (note,) = read(rows + "Snitt A,2.33,3.63\nSnitt B,6.67,7.60\n").notes
    assert (note.code, "lines 8, 9: " in note.message) == ("possible_footer", True)
    assert read(rows + "C,2,3.7\n").notes == []


def test_the_key_keeps_a_plain_footer_and_cannot_take_every_row(read):
    assert len(read(BODY + "Total,30.5,2899\n", footer=0)) == 7
    with pytest.raises(InputError, match="only 6 row"):
        read(BODY, footer=6)


def test_random_tables_lose_no_row_and_seldom_warn(read):
    rng, warned = np.random.default_rng(1), 0
    for _ in range(60):
        rows = int(rng.choice([4, 7, 15, 40]))
        columns = [
            rng.integers(1, 6, rows),
            rng.poisson(2, rows),
            rng.lognormal(1, 1, rows).round(1),
        ]
        chosen = {f"c{at}": columns[at] for at in rng.permutation(3)[: rng.integers(1, 4)]}
        table = read(saved(pd.DataFrame(chosen), "to_csv", index=False))
        assert len(table) == rows
        warned += bool(table.notes)
    assert warned <= 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["average_rows", "margin_row", "bare_sum_row"])
def test_the_reported_files_give_the_clean_fit(cli, shared_data, name):
    folder = shared_data.parent / "cases" / "files"
    cli("optimize", folder / "config.yaml", "--data", folder / f"{name}.csv", "--out", "run")
    summary = smcrun.load("run").summary
    assert summary["optimum"]["parameters"] == pytest.approx({"a": 206.43, "b": 999.40}, abs=0.01)
    assert [one["code"] for one in summary["warnings"]] == ["data_footer"]
