from tests.cleaning.conftest import no_flushing
from tests.cli.conftest import itrim

__all__ = ["itrim", "no_flushing"]
