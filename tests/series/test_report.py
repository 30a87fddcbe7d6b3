import re

import numpy as np
import pytest

from itrim_dask import clean
from itrim_dask._cleaning.fits.saved import open_saved
from itrim_dask._report import maps
from itrim_dask._report.page import write_report
from itrim_dask.errors import InputError

from .support import fleet, spiky_cube


def page_of(out):
    write_report(out, out.with_suffix(".html"))
    return out.with_suffix(".html").read_text()


def first_line(page, table):
    body = page[page.index(f'id="{table}"') :].partition("<tbody>")[2].partition("</tr>")[0]
    return re.findall(r"<t[hd]>(.*?)</t[hd]>", body)


def test_a_cube_gets_maps_and_its_worst_pixels(tmp_path, monkeypatch):
    cube, _ = spiky_cube()
    cube[::3, 4, 5] = 500
    clean(
        cube.chunk(time=9),
        out := tmp_path / "out",
        along="time",
        degree=1,
        memory="40kB",
        save=tmp_path / "fits",
    )
    page = page_of(out)
    assert re.findall(r'alt="A map of (.*?)"', page) == ["outlier rate", "intercept", "time", "scale"]
    assert first_line(page, "worst-series")[0] == "y = 4, x = 5" and "Outliers along time" in page

    monkeypatch.setattr(maps, "MOST_SIDE", 4)
    saved = open_saved(out, None)
    scale = saved.variable("scale").grid.reader()((slice(0, 6), slice(0, 7)))
    blocks = np.pad(scale, ((0, 0), (0, 1)), constant_values=np.nan).reshape(3, 2, 4, 2)
    np.testing.assert_allclose(maps.read_images(saved, 2).estimates[-1], np.nanmean(blocks, axis=(1, 3)))
    with pytest.raises(InputError, match="not an output"):
        page_of(tmp_path / "fits")


@pytest.mark.parametrize(("shape", "drawn"), [((30,), 0), ((30, 5), 3), ((30, 2, 1, 3, 4), 3)])
def test_any_number_of_dimensions(tmp_path, shape, drawn):
    clean(np.random.default_rng(0).normal(size=shape), tmp_path / "out", along=0)
    assert page_of(tmp_path / "out").count('alt="A map of') == drawn


@pytest.mark.parametrize("name", ["out.parquet", "out.zarr"])
def test_the_worst_groups_come_first_and_are_escaped(tmp_path, name):
    rows, _ = fleet()
    rows.loc[rows.index[rows.device == 7][:20], "heat"] = 900
    clean(rows.assign(device="<b>" + rows.device.astype(str)), tmp_path / name, by="device", target="heat")
    line = first_line(page_of(tmp_path / name), "worst-series")
    assert line[0] == "&lt;b&gt;7" and float(line[5]) == pytest.approx(7, abs=0.6)
