import shutil

import pytest

from ..cleaning.conftest import no_flushing  # noqa: F401
from .support import Lake


@pytest.fixture(scope="session")
def _first_week(tmp_path_factory):
    lake = Lake(tmp_path_factory.mktemp("week"), days=8, drop=True)
    assert lake.clean().passed
    return lake


@pytest.fixture
def lake(_first_week, tmp_path):
    """Eight days that have been cleaned with `drop`."""
    shutil.copytree(_first_week.path.parent, tmp_path, dirs_exist_ok=True)
    return Lake(tmp_path, drop=True)
