import os

import pytest
from dask.base import get_scheduler
from hypothesis import HealthCheck, settings

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def dask_is_left_as_it_was():
    """Blame the test that leaves a client or a scheduler behind, not the ones that follow it."""
    before = get_scheduler()
    yield
    assert get_scheduler() == before
