import zipfile

import fsspec
import pandas as pd
import pytest

from itrim_dask.errors import InputError

from .reading import read

PART = pd.DataFrame({"x": [1, 2]}).to_parquet()
MARKS = {
    "Delta": "_delta_log/00000000000000000000.json",
    "Hudi": ".hoodie/hoodie.properties",
    "Iceberg": "metadata/00001-5a1c2e4e-7f0b-4d0a-9c57-0e6f1b1d2a3c.metadata.json",
    "Paimon": "snapshot/snapshot-1",
    "Hive": "data/k=1/delta_0000002_0000002_0000/000000_0.parquet",
}


@pytest.fixture(params=["file", "memory"])
def lake(request, tmp_path):
    def lake(files):
        fsspec.filesystem(request.param, auto_mkdir=True).pipe({f"{tmp_path}/{name}": PART for name in files})
        return f"{request.param}://{tmp_path}"

    return lake


@pytest.mark.parametrize("kind", MARKS)
def test_a_lake_table_is_refused_from_above_and_below(lake, kind):
    root = lake(["sales/data/k=1/a.parquet", f"sales/{MARKS[kind]}"])
    for inner in ("", "/sales", "/sales/data/k=1", "/**/*.parquet"):
        with pytest.raises(InputError, match=f"{kind} table.*Export"):
            read(root + inner)


def test_a_link_into_a_lake_table_is_refused(write, tmp_path):
    write("", f"sales/{MARKS['Delta']}")
    (tmp_path / "latest").symlink_to(write(PART, "sales/k=1/a.parquet").parent)
    with pytest.raises(InputError, match="sales is a Delta table"):
        read(tmp_path / "latest")


def test_the_neighbours_of_a_lake_table_are_read(lake):
    root = lake(
        ["sales/a.parquet", f"sales/{MARKS['Delta']}", "own/a.parquet", "metadata/a.pdf.metadata.json"]
    )
    assert len(read(f"{root}/own")[1]) == 2


def test_a_zip_of_one_csv_file(tmp_path):
    def zipped(*names):
        with zipfile.ZipFile(tmp_path / "sales.ZIP", "w") as archive:
            for name in names:
                archive.writestr(name, "x\n1\n2\n")
        return tmp_path / "sales.ZIP"

    assert read(zipped("2024/sales.csv", "README.txt", "__MACOSX/._sales.csv"))[1].tolist() == [[1], [2]]
    with pytest.raises(InputError, match="holds 2 files"):
        read(zipped("a.csv", "b.csv"))
