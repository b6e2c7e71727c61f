"""The public functions that need `pipeline`.

Each imports it only when it is called for, so the rest of `hbf` works without `pipeline` and its libraries.
"""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from hbf.channels.tensors import Channels
from hbf.errors import ArgumentError, expect
from hbf.seeds import stream
from hbf.settings.base import refusing
from hbf.settings.channel import CHANNELS
from hbf.settings.system import System

if TYPE_CHECKING:
    import pandas

    from pipeline.report.loaded import LoadedStudy


def make_channels(system: System, samples: int, seed: int = 0, **settings: Any) -> Channels:
    """Draw channels from the keys of a study's `channel` section, such as `model="cluster", clusters=3`.

    `model="file", path=FOLDER` draws groups of the users that `hbf import` wrote, from `split` (by default "test").
    """
    expect("system", system, System)
    if not hasattr(samples, "__index__") or samples < 0:
        raise ArgumentError(f"samples must be an int that is not negative, not {samples!r:.40}")
    with refusing():
        if isinstance(settings.get("of"), list | tuple):
            settings["of"] = [_with_import_parsed(part) for part in settings["of"]]
        parsed = CHANNELS.parse(_with_import_parsed(settings))
    return parsed.build(system).draw(samples, stream(seed, "channels"))


def _with_import_parsed(section: Any) -> Any:
    """Return the settings of an imported folder, which only `pipeline` can read, and any other section as it is."""
    if not (isinstance(section, dict) and section.get("model") == "file"):
        return section
    from pipeline.data.imported import FileSplit

    return FileSplit.model_validate(section)


def run_study(
    study: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    profile: str | None = None,
    progress: bool = True,
) -> "pandas.DataFrame":
    """Do what `hbf run` does, and return the results table.

    `study` is a file, the name of a shipped study, or the content of a study file, whose paths then start from the
    working folder. `out` is the output folder, by default runs/NAME, and `profile` names one of the study's profiles.
    With `progress`, the command's output is printed as it comes.

    Raises:
        InputError: the study cannot run as given.
        HbfError: a job did not complete. Calling again retries it.
    """
    if not isinstance(study, str | os.PathLike | Mapping) or not isinstance(out or "", str | os.PathLike):
        raise ArgumentError("study must be a path, a name or a mapping, and out must be a path")
    from pipeline.cli import notebook

    return notebook.run_study(study, out, profile, progress)


def load_study(folder: str | os.PathLike[str]) -> "LoadedStudy":
    """Open the output folder of a study, finished or not. Nothing is written, and none of its code is run.

    `.results` and `.findings` are DataFrames, `.compare(a, b)` gives the differences between two methods, and
    `.best_model()` a network. `.figure(name)` returns one of the report's `.figures` as a Matplotlib figure.

    Raises:
        InputError: the folder holds no study.
    """
    if not isinstance(folder, str | os.PathLike):
        raise ArgumentError(f"folder must be a path or an s3:// URI, and not {type(folder).__name__}")
    from pipeline.report.loaded import LoadedStudy

    return LoadedStudy(os.fspath(folder))
