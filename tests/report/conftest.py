from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from itrim_dask import clean
from itrim_dask._report import charts
from itrim_dask._report.page import write_report


class Page(HTMLParser):
    """A page as a browser would read it: its tags, its text by id, and its tables' bodies by id."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.tables, self.by_id, self.text, self._open = [], {}, {}, "", []
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        if tag not in ("meta", "link", "img", "source"):
            self._open.append((tag, attributes.get("id")))
        if tag == "table":
            self._rows = self.tables[attributes["id"]] = []
        elif tag == "tr" and self._inside("tbody"):
            self._rows.append([])
        elif tag in ("th", "td") and self._inside("tbody"):
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        assert self._open.pop()[0] == tag

    def handle_data(self, data):
        self.text += data
        if self._open and self._open[-1][1]:
            self.by_id[self._open[-1][1]] = data
        if self._inside("tbody") and self._inside("th", "td"):
            self._rows[-1][-1] += data

    def _inside(self, *tags):
        return any(tag in tags for tag, _ in self._open)

    def numbers(self, table, column):
        cells = (row[column] for row in self.tables[table])
        return np.array(
            [float(cell.replace(",", "").replace("−", "-").replace("∞", "inf")) for cell in cells]
        )


@pytest.fixture
def report(tmp_path):
    def report(out):
        write_report(out, tmp_path / "report.html")
        return Page((tmp_path / "report.html").read_text("utf-8"))

    return report


@pytest.fixture
def no_drawing(monkeypatch):
    """Saving a figure is most of a page's time. The charts are still built."""
    monkeypatch.setattr(charts.Figure, "savefig", lambda *_, **__: None)


@pytest.fixture(scope="session")
def readings(tmp_path_factory):
    """A Parquet file in many row groups, with a bad batch and missing rows."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((6_000, 2)), columns=["a", "b"])
    frame["y"] = 3 + 2 * frame.a - frame.b + rng.standard_normal(6_000)
    frame.loc[4_000:4_199, "y"] += rng.uniform(20, 300, 200)
    frame.loc[1_000:1_119, "a"] = np.nan
    path = tmp_path_factory.mktemp("report") / "readings.parquet"
    frame.to_parquet(path, row_group_size=500)
    return frame, path


@pytest.fixture(scope="session")
def flags(readings):
    out = readings[1].with_name("flags.zarr")
    return out, clean(readings[1], out, target="y", memory="64kB").model
