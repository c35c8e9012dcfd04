"""Files as people save them give the same values as a clean one, or a message."""

import datetime
import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from pmhmm.cli.cells import Covariate, Request
from pmhmm.cli.table import read_table

CLEAN = "day,Größe,note\n1,1.5,a\n2,,b\n3,-2.25,c\n4,1200.5,d\n"
VALUES = [1.5, np.nan, -2.25, 1200.5]


def read(content, *columns, **settings):
    raw = content if isinstance(content, bytes) else content.encode()
    return read_table(raw, Request(columns, **settings))


def values(*arguments, **settings):
    return read(*arguments, **settings).data.values[:, 0]


def workbook(*rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{
        f"missing {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NaN", "null", "#N/A", ".", " ")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "padded": CLEAN.replace(",d", "," + "d" * 200 + "\0"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Survey, 2024\n\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN + "# end\n",
    "names": CLEAN.replace("Größe", " GRÖSSE "),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "trailing rows": CLEAN + ",,\n\n",
    "one column": "Größe\n1.5\n\n-2.25\n1200.5\n",
    "one column with commas": "Größe\n1,5\n\n-2,25\n1200,5\n",
    "workbook": workbook(
        ["Survey"], [], ["day", "Größe"], [1, 1.5], [2], [3, -2.25], [4, "1200.5"]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_like_the_clean_file(form):
    np.testing.assert_array_equal(values(FORMS[form], "Größe"), VALUES)


def test_a_file_without_a_header_loses_no_row():
    np.testing.assert_array_equal(values("3\n\n5\n"), [3, np.nan, 5])


def test_labels_and_groups():
    data = read("who,x\na,up\nb,down\na,NA\nb,up\n", "x", categorical=(True,), group="who").data
    assert data.labels == (("down", "up"),)
    np.testing.assert_array_equal(data.values[:, 0], [1, np.nan, 0, 1])
    assert data.lengths.tolist() == [2, 2]


def test_a_likely_code_for_missing_is_refused(run, tmp_path):
    (tmp_path / "x.csv").write_text("x\n1\n-999\n2\n")
    assert "--na=-999" in run("fit", "x.csv", "--states", 1, status=1).err
    np.testing.assert_array_equal(values("x\n1\n-999.0\n2\n", na=("-999",)), [1, np.nan, 2])


@pytest.mark.parametrize(
    "times",
    [
        ["1", "2", "4", "5"],
        ["0.1", "0.2", "0.4", "0.5"],
        ["2024-02-27", "2024-02-28", "2024-03-01", "2024-03-02"],
        ["27/02/2024", "28/02/2024", "01/03/2024", "02/03/2024"],
        ["2023-12-31", "2024-01-31", "2024-03-31", "2024-04-30"],
        [
            "2024-03-31T00:00+01:00",
            "2024-03-31T01:00+01:00",
            "2024-03-31T04:00+02:00",
            "2024-03-31T05:00+02:00",
        ],
    ],
)
def test_an_absent_row_becomes_a_gap(times):
    reading = read("t,x\n" + "".join(f"{t},{i}\n" for i, t in enumerate(times)), "x", time="t")
    np.testing.assert_array_equal(reading.data.values[:, 0], [0, 1, np.nan, 2, 3])
    assert "4 rows" in reading.account[0]
    assert "5 steps, 1 gap, 1 sequence" in reading.account[0]


def test_each_sequence_has_its_own_times():
    data = read("g,t,x\na,1,1\nb,7,2\na,2,3\nb,8,4\nb,10,5\n", group="g", time="t").data
    np.testing.assert_array_equal(data.values[:, 0], [1, 3, 2, 4, np.nan, 5])
    assert data.lengths.tolist() == [2, 4]
    days = [[datetime.datetime(2024, 1, day), day] for day in (1, 2, 4)]
    np.testing.assert_array_equal(values(workbook(["t", "x"], *days), time="t"), [1, 2, np.nan, 4])


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("t,x\n1,1\n3,2\n2,3\n", {"time": "t"}, "line 4.* out of order"),
        ("t,x\n1,1\n2,2\n2,3\n", {"time": "t"}, "line 4.* duplicate"),
        ("t,x\n1,1\n2,2\n3.4,3\n", {"time": "t"}, "line 4.* not a whole number"),
        ("t,x\n1,1\n2,2\n9999999999,3\n", {"time": "t"}, "almost all steps empty"),
        ("t,x\n1,1\nNA,2\n3,3\n", {"time": "t"}, "Line 3 has nothing"),
        ("t,x\n01/02/2024,1\n01/03/2024,2\n", {"time": "t"}, "day or the month first"),
        ("t;x\n1;1.234\n2;2.500\n", {}, "thousands separator"),
        ("t;x\n1;1.5\n2;2,5\n", {}, "mixes decimal marks"),
        ("t,x\n1,1,5\n2,2,5\n", {}, "Line 2 has 3 cells"),
        ("t,x\n1,about 3\n", {}, "Line 2 of column 'x' holds 'about 3'"),
        ("x\nabout 3\n4\n5\n", {"columns": ()}, "Line 2 of column 'x'"),
        ("t,x\n1,1\n2,2\nTotal,3\n", {}, "summary"),
        ('t,x\n1,"1\n2,2\n', {}, "quotes"),
        ("x,X \n1,2\n", {"columns": ("x ",)}, "2 columns are named"),
        ("t,y\n1,2\n", {}, "no column 'x'"),
        ("t,x\n1,2\n", {"columns": ()}, "--column"),
        ("", {}, "empty"),
        (b"\x89PNG\0\0\0\r\xff\xfe" * 9, {}, "not a text file"),
        (workbook(["x"], [1], ["=A2+1"]), {}, "Line 3 .* formula without"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_names_its_cause(content, settings, message):
    settings = dict(settings)
    with pytest.raises(ValueError, match=message):
        read(content, *settings.pop("columns", ("x",)), **settings)


def test_semicolons_imply_the_decimal_comma():
    reading = read("day;x\n1;160,571\n2;98,250\n3;7,125\n", "x")
    assert reading.data.values[:, 0].tolist() == [160.571, 98.25, 7.125]
    assert "comma" in " ".join(reading.account)


def test_none_is_a_label_among_words_and_the_user_sets_the_gaps():
    text = "x\n" + "None\nMild\nNA\nSevere\n" * 5

    def gaps(**settings):
        return read(text, "x", categorical=(True,), **settings).data.n_gaps

    assert (gaps(), gaps(na=("None",)), gaps(only_na=True)) == (5, 10, 0)
    assert gaps(only_na=True, na=("Mild",)) == 5


def test_a_mistyped_group_is_pointed_out():
    names = ["a"] * 30 + ["b"] * 10 + ["b'"] + ["b"] * 19
    reading = read("id,x\n" + "".join(f"{name},1\n" for name in names), "x", group="id")
    assert re.search(r"line 42.* mistyped group", reading.data.notes[0])


def test_a_column_is_read_by_its_own_cells():
    assert values('x,note\n1.234,"1,2"\n2.500,a\n3.125,b\n', "x").tolist() == [1.234, 2.5, 3.125]


def test_what_looks_like_something_else_is_read_as_written():
    times = [t for first in (0, 100, 200) for t in range(first, first + 50)]
    data = read("t,x\n" + "".join(f"{t},1\n" for t in times), time="t").data
    assert (len(data), data.n_gaps) == (250, 100)
    assert read("g,x\n#a,1\n#a,2\nb,3\n", group="g").data.groups == ("#a", "b")
    assert read("x\n01\n1\n01\n", categorical=(True,)).data.labels == (("01", "1"),)
    data = read("level\nlow\nhigh\nlow\n1\nhigh\n", categorical=(True,)).data
    assert (data.columns, len(data)) == (("level",), 5)


def test_a_formula_whose_value_is_empty_is_a_gap():
    source, file = zipfile.ZipFile(io.BytesIO(workbook(["x"], ["a"], ['=""'], ["b"]))), io.BytesIO()
    with zipfile.ZipFile(file, "w") as copy:
        for name in source.namelist():  # as Excel marks a formula that gave text
            copy.writestr(name, source.read(name).replace(b'<c r="A3">', b'<c r="A3" t="str">'))
    data = read(file.getvalue(), "x", categorical=(True,)).data
    assert (data.labels, data.n_gaps) == ((("a", "b"),), 1)


@pytest.mark.parametrize("unit", ["m/s", "-"])
def test_a_row_of_units_is_named(unit):
    with pytest.raises(ValueError, match=r"Line 2 .* row of units"):
        read(f"site,x\n,{unit}\na,1\na,2\n", "x", group="site")


def test_a_column_of_dates_orders_the_rows_unasked():
    text = "date,x\n2024-01-04,4\n2024-01-02,2\n2024-01-01,1\n"
    np.testing.assert_array_equal(values(text, "x"), [1, 2, np.nan, 4])
    np.testing.assert_array_equal(values(text, "x", no_time=True), [4, 2, 1])


@pytest.mark.parametrize("retyped", ["NORTH", "North.", "\uff2e\uff4f\uff52\uff54\uff48"])
@pytest.mark.parametrize(
    "column, role",
    [
        ("x", {"group": "site"}),
        ("site", {"categorical": (True,)}),
        ("x", {"covariates": (Covariate("site"),)}),
    ],
)
def test_a_label_spelt_in_two_ways_is_refused_unless_both_are_meant(retyped, column, role):
    text = "site,x\n" + "".join(f"{s},1\n" for s in ["North", retyped, "North", "South", "South"])
    with pytest.raises(ValueError, match=r"Line 3 .*'North'.*--exact-labels"):
        read(text, column, **role)
    assert len(read(text, column, exact_labels=True, **role).data) == 5


def test_labels_that_differ_in_a_sign_or_a_dash_are_distinct():
    assert read("g,x\n-1,1\n1,2\n1-2,3\n12,4\n", group="g").data.groups == ("-1", "1", "1-2", "12")
