"""What cannot be read for sure is refused, with the cause and the remedy."""

import gzip
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from itrim_dask._sources.options import ReadOptions
from itrim_dask._sources.tables import open_table
from itrim_dask._sources.tables.csv import text as csv_text
from itrim_dask.errors import InputError, RunError

from .reading import read, rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\noops,1\n2,3\n4,5\n", "Line 2 .* 'oops' in column 'x'"),
        ("x\noops\n2\n3\n", "Line 2 .* 'oops' in column 'x'"),
        ("1\n2\noops\n3\n", "Line 3 .* 'oops' in column 'column_1'"),
        ("x,y\n1,2\n3,4\n5,oops", "Line 4 .* 'oops' in column 'y'"),
        ("x,y\n1,2\n3,4\noops,6", "Line 4 .* 'oops' in column 'x'"),
        ("x,y\nm,kg\n1,2\n3,4\n", "Line 2 .* 'm' in column 'x'.*--na-values"),
        ('Title\n\nx,note\n1,"a\nb"\n\n#DIV/0!,c\n2,d\n', "Line 7 .* '#DIV/0!' in column 'x'"),
        ("x,y\n" + "n.d.,1\n" * 20 + "".join(f"{n}.5,1\n" for n in range(6)), "Line 2 .* 'n.d.'"),
        ("x,y\n0x10,1\n2,2\n3,3\n", "Line 2 .* '0x10'"),
        ("x,y\n5%,1\n6%,2\n", "Line 2 .* '5%' .*percent"),
        ('x,y\n"$1,200.50",1\n$3,2\n', r"Line 2 .* '\$1,200.50' .*currency"),
        ('x,y\n1.5,0.5\n"2,5",1\n3.5,1\n', "Line 3 .* '2,5' .*--decimal"),
        ('x,y\n"1,234",1\n5,2\n', "Line 2 .* '1,234' .*--decimal ',' or --thousands ','"),
        ("x;y\n1.234;1\n5;2\n", "Line 2 .* '1.234' .*--decimal '.' or --thousands '.'"),
        ("x;y\n1,234;1\n5;2\n", "Line 2 .* '1,234' .*--decimal"),
        ("x\ty\n1.234\t1,5\n5\t2\n", "Line 2 .* '1.234' .*--decimal"),
        ("x\n1,5\n2,5\n", "one number or several.*--delimiter"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "Line 1 .* 2 names.* 4 cells.*--delimiter"),
        ("x,y\n1.5,2,3\n1.5,4,5\n", "line 1 .* 2 names.* 3 cells"),
        ("2019,2020\n1,2\n3,4\n", "Line 1 .*--header or --no-header"),
        ("name,1,2\na,0.5,0.25\n", "Line 1 .*--header or --no-header"),
        ("a,NA\nb,3\nc,4\n", "Line 1 .*--header or --no-header"),
        ("a;\na;3\nb;4\n", "Line 1 .*--header or --no-header"),
        ("name,2020\na,15\nb,3\n", "Line 1 .*--header or --no-header"),
        ("nm,400.5,401,401.5\na,1.5,2,1\nb,3,4,7\n", "Line 1 .*--header or --no-header"),
        ("0,1\n5,6\n", "Line 1 .*--header or --no-header"),
        ("x,2020\n1,2\n3,4\n", "Line 1 .* column 1 has 'x'.*--header or --no-header"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 cells, but the table has 2"),
        ('x,note\n1,a\n2,"b\n3,c\n', "quote on line 3 .* never closed"),
        ('x,note\n1,a\n2,"b\n3,c\n4,"d"\n', "quote on line 3 .* never closed"),
        ('"x,y"\n"1,2"\n"3,4"\n', "one quoted cell"),
        ("x y z\n1 2 3\n4   6\n7 8 9\n", "Line 3 .* 2 cells.*Write NA"),
        ("x,x\n1,2\n", "More than one column .* 'x'"),
        ("a,b\nc,d\n", "no numeric column"),
        ("", "no rows"),
        ("x,y\n", "no rows"),
        (b"\x89PNG\0\0\0\x01" + bytes(range(256)), "not text"),
        (b"x,y\n1,2\n3," + bytes(4096) + b"4\n", "Line 3 .* damaged"),
        (gzip.compress(b"x,y\n" + b"1,2\n" * 99, mtime=0)[:-12], "Cannot read .*data.csv.*cut short"),
        (",".join(f"c{n}" for n in range(10_001)) + "\n" + "1," * 10_000 + "1\n", "more than 10,000 columns"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read(write(content))


@pytest.mark.parametrize("date", ["01/02/2024", "1.2.24", "30 Feb 2024", "Jan 32, 2024", "2023-02-30"])
def test_a_date_that_is_not_iso_is_no_category(write, date):
    path = write(f'day,x\n"{date}",1\n"{date}",2\n')
    assert read(path)[0].columns == ("x",)
    with pytest.raises(InputError, match=f"Line 2 .* '{date}' in column 'day'.*2024-01-31"):
        read(path, ["day"])


@pytest.mark.parametrize(
    "options",
    [
        {"delimiter": "ab"},
        {"decimal": ";"},
        {"thousands": "x"},
        {"decimal": ",", "thousands": ","},
        {"skip_rows": -1},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"encoding": "ascii"},
    ],
)
def test_bad_option_is_named(write, options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        read(write("ü\n1\n"), **options)


@given(st.integers(0, 149), st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from([None, ["x"]]))
def test_stray_word_has_its_true_line(write, small_batches, row, end, features):
    records = [f'{"oops" if n == row else n},"a{end * (n % 3)}"{end * (1 + n % 2)}' for n in range(150)]
    text = f"Title{end}x,note{end}" + "".join(records)
    line = text[: text.index("oops")].count(end) + 1
    with pytest.raises(InputError, match=f"Line {line} of .* 'oops' in column 'x'"):
        read(write(text), features)


@pytest.fixture
def bytes_read(monkeypatch):
    sizes, raw = [], csv_text.Text._raw

    def counted(self, size):
        data = raw(self, size)
        sizes.append(len(data))
        return data

    monkeypatch.setattr(csv_text.Text, "_raw", counted)
    return sizes


@pytest.mark.parametrize(("start", "line"), [("", 1), ("x,y\n1,2\n", 3), ('x,y\n1,"', 2)])
def test_long_line_is_refused_without_reading_it(write, bytes_read, start, line):
    with pytest.raises(InputError, match=f"Line {line} .* limit of 1 MiB"):
        read(write(start + "a" * 2**23))
    assert sum(bytes_read) < 2**22


def test_wrong_name_is_refused_at_the_header(write, small_batches, bytes_read):
    with pytest.raises(InputError, match=r"no column 'z' in .* 'x', 'y'.*--skip-rows"):
        read(write("x,y\n" + "1,2\n" * 10_000), ["z"], categories="z")
    assert sum(bytes_read) < 10_000


def test_parsed_once_and_spill_removed(write, tmp_path, small_batches, bytes_read):
    path, spill = write("x,c\n" + "1.5,a\n2,b\n" * 600), tmp_path / "spill"
    with open_table(path, ReadOptions(spill_dir=str(spill))) as dataset:
        with path.open("a") as file:
            file.write("3,appended\n")
        source = dataset.select(["x", "c"], None)
        assert len(rows(source)) == len(rows(dataset.select_like(source.schema))) == 1200
        assert len(list(spill.rglob("*.parquet"))) > 1
    assert sum(bytes_read) == path.stat().st_size - len("3,appended\n")
    assert not list(spill.iterdir())


def test_failed_parse_leaves_no_spill(write, tmp_path, small_batches):
    with pytest.raises(InputError, match="Line 402"):
        read(write("x,y\n" + "1,2\n" * 400 + "1,2,3\n"), spill_dir=str(tmp_path / "spill"))
    assert not list((tmp_path / "spill").iterdir())


def test_spill_out_of_reach_names_the_flag(write, tmp_path):
    path = write("x\n1\n")
    with open_table(path, ReadOptions(spill_dir=str(tmp_path / "spill"))) as dataset:
        source = dataset.select(None, None)
        shutil.rmtree(tmp_path / "spill")
        with pytest.raises(RunError, match="--spill-dir"):
            rows(source)
    with pytest.raises(InputError, match="--spill-dir"):
        read(path, spill_dir=str(path))


def test_identity_follows_content_and_options(write):
    def identity(content=None, **options):
        return open_table(write(content) if content else path, ReadOptions(**options)).identity()

    path = write("x\n1\n")
    first = identity()
    assert identity(spill_dir="elsewhere") == first
    assert identity(decimal=",") != first
    assert identity("x\n1\n2\n") != first
