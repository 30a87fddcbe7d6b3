"""A file as people save it gives the result of a clean one."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from itrim_dask.errors import InputError, ItrimWarning

from .reading import read, whole_table

CLEAN = (
    "city,x,count,y\nKöln,1.5,3,-0.25\nZürich,1234.75,1200,2\nKöln,,7,3.125\nZürich,-4,8,0.5\nKöln,2,9,1\n"
)
HEADER, BODY = CLEAN.split("\n", 1)
EXPECTED = np.array(
    [[1.5, 3, 0, -0.25], [1234.75, 1200, 1, 2], [np.nan, 7, 0, 3.125], [-4, 8, 1, 0.5], [2, 9, 0, 1]]
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


def quoted(line):
    return ",".join(f'"{cell}"' for cell in line.split(","))


FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "mark before a quote": each_line(quoted).encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16-le unmarked": CLEAN.encode("utf-16-le"),
    "utf-16-be unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line break": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "aligned spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "single spaces": CLEAN.replace(",,", ",NA,").replace(",", " "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": each_line(quoted).replace(".", ","),
    "thousands commas": CLEAN.replace("1234.75", '"1,234.75"').replace("1200", '"1,200"'),
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234").replace("1200", "1 200"),
    "typographic minus": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("1200", "1.2E+03").replace("1.5", "+15e-1"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Readings of 2024\n" + CLEAN,
    "title with commas": "Readings, north, 2024\n\n" + CLEAN,
    "title as wide as the table": "Readings, north, south, east\n\n" + CLEAN,
    "padded title": "Readings,,,\n,,,\n" + CLEAN,
    "title with commas above semicolons": "Readings, north\nExported, today\n" + EUROPEAN,
    "export details": "Exported:,2024-01-31\nRows:,5\n" * 4 + "\n" + CLEAN,
    "group names": "Place,Readings,,\n" + CLEAN,
    "comments": "# a, b, c, d\n# made today\n" + CLEAN.replace("\nZ", "\n# checked, twice\nZ") + "# end\n",
    "numpy header": "# " + CLEAN,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n") + "\n",
    "rows of spaces and delimiters": CLEAN.replace("\nZ", "\n  \n,,,\nZ") + ",,,\n",
    "spaces everywhere": CLEAN.replace(",", " , "),
    "space before quotes": each_line(quoted).replace(",", ", "),
    "upper-case names": HEADER.upper() + "\n" + BODY,
    "all quoted": each_line(quoted),
    "delimiter ends each line": each_line(lambda line: line + ","),
    "delimiter ends the header": HEADER + ",\n" + BODY,
    "delimiter ends the rows": HEADER + "\n" + each_line(lambda line: line + ",", BODY),
    "pandas index": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    "R row names": HEADER + "\n" + "".join(f'"{n + 1}",{row}\n' for n, row in enumerate(BODY.splitlines())),
    "repeated header": CLEAN.replace("\nZürich,-4", f"\n{HEADER}\nZürich,-4"),
    "notes with line breaks": HEADER + ",note\n" + each_line(lambda line: line + ',"a,\n""b""\r\n"', BODY),
    "inch marks": HEADER + ",note\n" + each_line(lambda line: line + ',5" disk', BODY),
    "unused names repeat": HEADER + ",note,note\n" + each_line(lambda line: line + ",a,b", BODY),
    "accent apart": CLEAN.replace("ü", "u\u0308", 1),
    "long preamble": "# a note\n" * 600 + CLEAN,
    "zero byte after text": CLEAN.replace("Zürich", "Zürich\0"),
    **{
        f"gap {gap}": CLEAN.replace(",,", f",{gap},")
        for gap in ["NA", "N/A", "n/a", "NaN", "NULL", "None", "#N/A", "-", ".", "?", "\\N"]
    },
}


def check(path, **options):
    schema, found = read(path, ["x", "count", "city"], "y", **options)
    assert schema.feature_names[2].lower() == "city=zürich"
    assert_array_equal(found, EXPECTED)
    assert_array_equal(read(path, None, "y", **options)[1], EXPECTED[:, [0, 1, 3]])


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_as_the_clean_file(write, form):
    check(write(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*--encoding"),
        (CLEAN.encode().replace("ö".encode(), b"\xf6", 1), "Windows-1252"),
        (CLEAN + "\nSource: the city, 2024 edition\n(5 rows)\n", "footer .* line 8"),
        (CLEAN + ",,,\nSource: the city,,,\n", "footer .* line 8"),
        (HEADER + ",note\n" + BODY.replace("\n", ",ok\n") + "\n#REF!,,,,\n", "footer .* line 8"),
        (CLEAN + "Total,1234.25,1227,6.375\n", "footer .* line 7: 'Total"),
        (HEADER + ",note\n" + BODY.replace("\n", ",ok\n", 3), "too few cells .2 in all.* line 5"),
    ],
)
def test_form_reads_as_the_clean_file_with_a_warning(write, content, message):
    with pytest.warns(ItrimWarning, match=message):
        check(write(content))


def test_total_is_data_where_it_is_a_level(write):
    assert len(read(write("sex,n\nMale,1\nTotal,3\nMale,2\nTotal,5\n"))[1]) == 4


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", data)
        archive.writestr("__MACOSX/._data.csv", b"\0")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "compress"),
    [
        ("a.csv.gz", gzip.compress),
        ("a.TSV.BZ2", bz2.compress),
        ("a.csv.xz", lzma.compress),
        ("a.csv.zip", zipped),
        ("a.csv.zst", lambda data: pa.compress(data, "zstd", asbytes=True)),
        ("a.csv.lz4", lambda data: pa.compress(data, "lz4", asbytes=True)),
        ("a.gz", gzip.compress),
        ("unpacked.csv.gz", bytes),
        ("no extension [1]", bytes),
    ],
)
def test_compression(write, name, compress):
    check(write(compress(CLEAN.encode()), name))


def test_url_and_spill_url(tmp_path):
    fs, folder = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    fs.pipe(f"{folder}/a.csv.gz", gzip.compress(CLEAN.encode()))
    check(f"{folder}/a.csv.gz", spill_dir=f"{folder}/spill")
    assert fs.find(f"{folder}/spill") == []


def test_files_of_a_glob_may_each_have_their_own_form(write, tmp_path):
    write("Y;X\n0,5;3\n", "part.10.csv")
    write("x,y,extra\n1,2,a\n", "part.2.csv")
    write("5,6,b\n", "part.11.csv")
    write("", "part.12.csv")
    write("x,y\n", "part.13.csv")
    assert_array_equal(read(tmp_path / "part.*.csv", ["x"], "y")[1], [[1, 2], [3, 0.5], [5, 6]])
    assert whole_table(tmp_path, ["x"])["extra"].to_pylist() == ["a", None, "b"]
    with pytest.raises(InputError, match=r"no column 'extra' in .*part\.10\.csv"):
        read(tmp_path, ["extra"])


def test_partitioned_folder(write, tmp_path):
    write("x\n1\n2\n", "site=b/year=2020/a.csv")
    write("x\n3\n", "site=a/year=2021/a.csv")
    assert_array_equal(read(tmp_path, ["x", "site", "year"])[1], [[3, 1, 2021], [1, 0, 2020], [2, 0, 2020]])
    assert whole_table(tmp_path).to_pylist()[0] == {"x": 3, "site": "a", "year": 2021}


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1.5,2\n3,4\n", {}, [[1.5, 2], [3, 4]]),
        ("a,1.5\nb,3\n", {}, [[1.5], [3]]),
        ("NA,2\n3,4\n", {}, [[np.nan, 2], [3, 4]]),
        ("1,5;2,5\n3;4,5\n", {}, [[1.5, 2.5], [3, 4.5]]),
        ("A title\n\n1.5,2\n3,4\n", {}, [[1.5, 2], [3, 4]]),
        ("1.0e+00 2.0e+00\n3.0e+00 4.0e+00\n", {}, [[1, 2], [3, 4]]),
        ("year,inf,wage\n1,2,3\n", {}, [[1, 2, 3]]),
        ("site,Na\na,2\n", {}, [[2]]),
        ("c,x,y\n\na,NA,NA\n\nb,1,2\n", {}, [[np.nan, np.nan], [1, 2]]),
        ("a,1,2,3\nb,4,5,6\n", {}, [[1, 2, 3], [4, 5, 6]]),
        ("a\t1\t2\nb\t3\t5\nPier 39 40\t5\t9\n", {}, [[1, 2], [3, 5], [5, 9]]),
        ("1\n2\n", {}, [[1], [2]]),
        ('my value\n1\n""\n2\n', {}, [[1], [np.nan], [2]]),
        ("My title\n\nvalue\n1\n2\n", {}, [[1], [2]]),
        ("0,1\n0.5,1.5\n", {}, [[0.5, 1.5]]),
        (",0,1\n0,5,6\n1,7,8\n", {}, [[5, 6], [7, 8]]),
        ("2019,2020\n1,2\n", {"header": True}, [[1, 2]]),
        ("2019,2020\n1,2\n", {"header": False}, [[2019, 2020], [1, 2]]),
        ("a,b\nx,y\n1,2\n", {"skip_rows": 1}, [[1, 2]]),
        ('an "open\n"quote\n9,9\n1,2\n', {"skip_rows": 3}, [[1, 2]]),
        ("x;y\n1,234;1\n", {"decimal": ","}, [[1.234, 1]]),
        ("x;y\n1,234;1\n", {"thousands": ","}, [[1234, 1]]),
        ("x;y\n1.234;1\n", {"decimal": ","}, [[1234, 1]]),
        ("x,y\n1.234,1\n", {}, [[1.234, 1]]),
        ("x,y\n1.234,1\n", {"thousands": "."}, [[1234, 1]]),
        ("x\n1,5\n2,5\n", {"delimiter": ";"}, [[1.5], [2.5]]),
        ("x:y\n1:2\n", {"delimiter": ":"}, [[1, 2]]),
        ("x\ty\n1\t2\n", {"delimiter": "\\t"}, [[1, 2]]),
        ("x,y\n-999.0,n.d.\n1,2\n", {"na_values": ("-999", "n.d.")}, [[np.nan, np.nan], [1, 2]]),
        ("x,ok\ninf,TRUE\n-Infinity,false\n", {}, [[np.inf, 1], [-np.inf, 0]]),
    ],
)
def test_headers_and_options(write, content, options, expected):
    assert_array_equal(read(write(content), **options)[1], expected)


def test_a_name_may_begin_with_a_number_sign(write):
    assert read(write("# of rooms,x\n1,2\n"))[0].columns == ("# of rooms", "x")


def test_a_no_break_space_makes_no_level_of_its_own(write):
    path = write("city,x\nSan José,1\nSan\u00a0José,2\nKöln,3\n")
    assert read(path, ["city"])[0].levels == {"city": ("San José", "Köln")}


def test_ranges_are_levels(write):
    path = write("age,x\n<25,1\n<25,2\n25-35,3\n>35,4\n")
    assert read(path)[0].columns == ("x",)
    assert read(path, ["age"])[0].levels == {"age": ("<25", "25-35", ">35")}


def test_no_file_of_a_folder_is_left_out_in_silence(write, tmp_path):
    for at, name in enumerate(["licence.csv", "notes-1.csv", "tax.csv", "README.txt", "load.py"]):
        write(f"x\n{at}\n", name)
    assert_array_equal(read(tmp_path)[1], [[0], [1], [2]])
    write("x\n9\n", "tax.csv.1")
    with pytest.warns(ItrimWarning, match=r"Left out 'tax\.csv\.1' in"):
        assert len(read(tmp_path)[1]) == 3


def test_columns_without_a_header_are_numbered(write):
    assert read(write("1.5,2,3\n4,5,6\n"), None, "column_2")[0].columns == ("column_1", "column_3")


def test_encoding_option(write):
    path = write("город,x\nМосква,1\nТверь,2\n".encode("cp1251"))
    assert read(path, ["ГОРОД"], encoding="cp1251")[0].feature_names == ("город=Тверь",)


def test_dates_are_seconds_and_no_default_feature(write):
    dates = ["1970-01-02", "2024-03-01T12:00:00.5+01:00", "2024/03/01 12:00", "2024-03-01 12:00:00 UTC"]
    path = write("t,x\n" + "".join(f"{date},1\n" for date in dates))
    assert read(path)[0].columns == ("x",)
    assert_array_equal(read(path, ["t"])[1].ravel(), [86400, 1709290800.5, 1709294400, 1709294400])


def test_decimal_mark_that_shows_late(write, small_batches):
    for delimiter, mark in ("\t,", ";."):
        path = write(f"x{delimiter}y\n" + f"1{delimiter}2\n" * 400 + f"1{mark}5{delimiter}2\n")
        assert_array_equal(read(path)[1], [[1, 2]] * 400 + [[1.5, 2]])


def test_integers_turn_to_floats_a_million_rows_in(write):
    path = write("x,y\n" + "1234,5678\n" * 1_000_000 + "0.5,7\n")
    table = whole_table(path)
    assert table.schema.types == [pa.float64(), pa.int64()]
    assert_array_equal(table["x"], np.r_[np.full(1_000_000, 1234), 0.5])


def test_unused_columns_survive(write, small_batches):
    first = ["1.5", "9007199254740993", "12", "1", "1", "2", "True", "NA", "2024-01-31", "1"]
    last = ["2", "-9007199254740995", "007", "1" * 25, "oops", "", "", " a b ", "", "+4930"]
    lines = ["x,id,zip,huge,mixed,n,ok,country,day,phone", *[",".join(first)] * 40, ",".join(last)]
    table = whole_table(write("\n".join(lines)), ["x"])
    assert [list(row.values()) for row in table.to_pylist()[-2:]] == [
        [1.5, 9007199254740993, "12", "1", "1", 2, True, "NA", "2024-01-31", "1"],
        [2.0, -9007199254740995, "007", "1" * 25, "oops", None, None, " a b ", None, "+4930"],
    ]
    assert table["n"].type == pa.int64()


def test_text_is_null_where_the_numbers_show_the_spelling(write):
    assert whole_table(write("x,tail\n1,NA\nNA,N1\n"))["tail"].to_pylist() == [None, "N1"]


ROWS = st.tuples(
    st.floats(allow_nan=False), st.integers(-(2**62), 2**62), st.text(' ab,;"\n\r\tü€#', max_size=8)
)


@given(
    st.lists(ROWS, min_size=1, max_size=60),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_comes_back_exactly(
    write, small_batches, rows, delimiter, encoding, quoting
):
    rows = [(0.5, 1, "a"), *((x, n, f"a{note}") for x, n, note in rows)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("x", "n", "note"), *rows])
    table = whole_table(write(text.getvalue().encode(encoding)), chunk_bytes=256)
    assert [tuple(row.values()) for row in table.to_pylist()] == rows


@pytest.mark.parametrize(
    "header",
    ["400.5,402.1,405.9", "2020,2015,2005", "1043,17,200", "0.1,0.25,0.5,0.75,0.9", ",400.5,402.1", "2020"],
)
def test_a_header_of_irregular_numbers_is_suspected(write, header):
    body = np.random.default_rng(0).uniform(size=(30, header.count(",") + 1)).round(3)
    text = "".join(",".join(map(str, row)) + "\n" for row in body)
    assert_array_equal(read(write(text))[1], body)
    path = write(f"{header}\n{text}")
    with pytest.warns(ItrimWarning, match="line 1.* --header or --no-header"):
        assert len(read(path)[1]) == 31
    assert len(read(path, header=True)[1]) == 30
    assert len(read(path, header=False)[1]) == 31
