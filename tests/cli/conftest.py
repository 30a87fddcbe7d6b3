import pytest

from itrim_dask._cli import main
from tests.cleaning.support import Result, write_zarr


@pytest.fixture
def source(tmp_path):
    return write_zarr(tmp_path / "readings.zarr")


@pytest.fixture
def itrim(capsys):
    """The command, in this process."""

    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(list(map(str, arguments)))
        return Result(ended.value.code, *capsys.readouterr())

    return call
