import pytest

from itrim_dask._sources.tables.csv import file as csv_file


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def small_batches(monkeypatch):
    """A few hundred rows then cross every border that a large file does."""
    monkeypatch.setattr(csv_file, "HEAD_BYTES", 300)
    monkeypatch.setattr(csv_file, "BATCH_BYTES", 500)
    monkeypatch.setattr(csv_file, "BATCH_BYTES_PER_COLUMN", 0)
