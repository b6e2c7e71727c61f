"""Opening the files that a release stored."""

import contextlib
import functools
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

TOLERANCE = 1e-3
"""Other processors round differently."""


@functools.cache
def _extracted(version):
    """Return a temporary folder with a release's files, since copying them is quicker than extracting them."""
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(Path(__file__).with_name(f"stored-{version}.tar.xz")) as archive:
        archive.extractall(folder.name, filter="data")
    return folder


@contextlib.contextmanager
def unpacked(version, folder):
    """Unpack a release's archive into `folder` and work there. Afterwards its package of plug-ins is forgotten."""
    shutil.copytree(_extracted(version).name, folder, symlinks=True, dirs_exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(sys, "path", sys.path.copy())
        yield
    for name in ("lab", "lab.net"):
        sys.modules.pop(name, None)
