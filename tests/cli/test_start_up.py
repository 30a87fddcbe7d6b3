import subprocess
import sys

FIT = """
import sys
from itrim_dask._cli import main
try:
    main(["fit", sys.argv[1], "--target", "y"])
finally:
    unused = {"zarr", "distributed", "dask.array", "xarray", "numba"}
    print("loaded:", sorted(unused & sys.modules.keys()))
"""


def test_a_small_csv_fit_loads_no_library_that_it_does_not_use(tmp_path):
    path = tmp_path / "small.csv"
    path.write_text("x,y\n" + "".join(f"{x},{2 * x + x % 7}\n" for x in range(60)))
    printed = subprocess.check_output([sys.executable, "-c", FIT, path], text=True)
    assert printed.endswith("loaded: []\n")
