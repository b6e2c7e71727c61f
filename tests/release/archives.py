"""Opening the files that a release stored."""

import contextlib
import sys
import tarfile
from pathlib import Path

import pytest

TOLERANCE = 1e-3
"""Other processors round differently."""


@contextlib.contextmanager
def unpacked(version, folder):
    """Unpack a release's archive into `folder` and work there. Afterwards its package of plug-ins is forgotten."""
    with tarfile.open(Path(__file__).with_name(f"stored-{version}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(sys, "path", sys.path.copy())
        yield
    for name in ("lab", "lab.net"):
        sys.modules.pop(name, None)
