import subprocess
import sys

import pytest

FIT = """
import sys
from itrim_dask._cli import main
try:
    main(["fit", sys.argv[1], "--target", "y"])
finally:
    unused = {"zarr", "distributed", "dask.array", "xarray", "numba", "scipy.stats.distributions"}
    print("loaded:", sorted(unused & sys.modules.keys()))
"""


def test_a_small_csv_fit_loads_no_library_that_it_does_not_use(tmp_path):
    path = tmp_path / "small.csv"
    path.write_text("x,y\n" + "".join(f"{x},{2 * x + x % 7}\n" for x in range(60)))
    printed = subprocess.check_output([sys.executable, "-c", FIT, path], text=True)
    assert printed.endswith("loaded: []\n")


@pytest.mark.parametrize(
    "use",
    [
        "import scipy.stats; median = scipy.stats.norm.median",
        "from scipy.stats import *; median = norm.median",
        "from scipy.stats.distributions import norm; median = norm.median",
    ],
)
def test_a_deferred_module_works_when_it_is_used(use):
    script = f"from itrim_dask._cli import defer; defer('scipy.stats'); {use}; print(median(3))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "3.0\n"
