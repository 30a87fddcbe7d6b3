"""The errors and warnings of itrim_dask. Each message names the cause and the remedy."""


class ItrimError(Exception):
    """Base of every error that itrim_dask raises on purpose."""


class InputError(ItrimError, ValueError):
    """The data, a path or a parameter cannot be used as given. The command exits with 2."""


class NotFoundError(InputError, FileNotFoundError):
    """A path, an array or a column does not exist."""


class DTypeError(InputError, TypeError):
    """The data is not numeric."""


class RunError(ItrimError, RuntimeError):
    """Something failed while a job ran. The command exits with 1."""


class SourceChangedError(RunError):
    """Two passes read different data."""


class ItrimWarning(UserWarning):
    """The result stands, but the data has a property that you should know about."""
