"""Parsing only the distinct cells of a column changes nothing."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itrim_dask._sources.tables.csv import layout
from itrim_dask.errors import InputError

from .reading import read, whole_table

CELLS = [
    ["1", "-2", " 1", "", "NA", "16777217", "9007199254740993"],
    ["0.1", "1e3", "", " NA", "-999", "1e300"],
    ["a", " a", "b", "", "é"],
    ["31.01.2024", "01.02.2024", "2024-03-01", ""],
    ["true", "FALSE", ""],
    ["1.5", "2.5", "oops"],
]


@pytest.mark.filterwarnings("ignore::itrim_dask.errors.ItrimWarning")
@pytest.mark.parametrize("choices", CELLS, ids=lambda choices: choices[0])
@settings(max_examples=4)
@given(data=st.data())
def test_both_ways_agree(write, monkeypatch, small_batches, choices, data):
    cells = data.draw(st.lists(st.sampled_from([*choices, None]), min_size=100, max_size=100))
    lines = ["," if cell is None else f"{at + 1000},{cell}" for at, cell in enumerate([choices[0], *cells])]
    path, found = write("\n".join(["id,c", *lines])), []
    for share in (0, 2):
        monkeypatch.setattr(layout, "_MOST_DISTINCT", share)
        try:
            values = repr(read(path, ["id", "c"], na_values=[-999])[1].tolist())
        except InputError as error:
            values = str(error)
        found.append((values, whole_table(path, ["id"], na_values=[-999])))
    assert found[0] == found[1]
