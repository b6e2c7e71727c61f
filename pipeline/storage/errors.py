"""These errors say what can go wrong with a folder."""

from hbf.errors import HbfError, InputError


class StorageError(HbfError, OSError):
    """Storage refused a read or a write. It is never the fault of a job, so it stops a run and fails no job."""


class OutageError(StorageError):
    """Storage does not answer, and may come back."""


class TakenOverError(StorageError):
    """Another run has taken the folder that this one held."""


class OutsideError(InputError):
    """A name or a link in a folder leads out of it."""
