"""Arrays go to and come from other tools as MATLAB's .mat or NumPy's .npz."""

import io
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import hbf
from hbf.errors import InputError
from pipeline.importing.formats.contents import Variable, open_contents
from pipeline.importing.options import Options
from pipeline.storage.store import Store

SUFFIXES = (".mat", ".npz")
MAX_MAT_BYTES = 2**31 - 1
"""A variable may be this large in MATLAB's version 5 format, which SciPy writes and Octave reads."""


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays and texts by name: for MATLAB if `path` ends in .mat, and else for NumPy. Axes keep their order."""
    content = io.BytesIO()
    if path.suffix.lower() == ".mat":
        for name, values in arrays.items():
            if (size := np.asarray(values).nbytes) > MAX_MAT_BYTES:
                limit = f"{size / 1e9:.1f} GB, and a .mat file holds 2 GB"
                raise InputError(f"'{name}' takes {limit}. Write a .npz file, or fewer samples.")
        scipy.io.savemat(content, arrays, oned_as="column")
    else:
        np.savez(content, allow_pickle=False, **arrays)
    Store.at(path.parent).write(path.name, content.getvalue())


def read_channels(path: Path, system: hbf.System) -> np.ndarray:
    """Return the complex `[samples, K, N, M]` variable of a .mat or .npz file. Of several, it is `channels`."""
    wanted = (system.users, system.subcarriers, system.antennas)
    with tempfile.TemporaryDirectory() as scratch, open_contents([path], Path(scratch), Options()) as contents:
        variables = [contents[name] for name in contents.names]
        fitting = [item for item in variables if _holds_samples(item, wanted)]
        chosen = [item for item in fitting if item.name == "channels"] or fitting
        if len(chosen) == 1:
            return chosen[0].filled[0].read().reshape(-1, *wanted)
        held = "; ".join(f"'{item.name}', {item.describe()}" for item in variables) or "no arrays"
    raise InputError(
        f"{path} holds {held}. This model needs one complex [samples, {', '.join(map(str, wanted))}] variable, or one "
        "called 'channels'. For any other form, give the folder that 'hbf import' makes of it."
    )


def _holds_samples(variable: Variable, sample_shape: tuple[int, int, int]) -> bool:
    """Return whether a variable is one complex array `[samples, K, N, M]`."""
    if not variable.is_plain or not variable.is_complex:
        return False
    shape = variable.shape[1:]
    return sample_shape in (shape, (*shape, 1), (*shape, 1, 1))  # MATLAB leaves out last axes of size 1
