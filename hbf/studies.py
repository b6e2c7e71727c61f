"""Running a whole study from Python."""

import importlib
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas


def run_study(
    study: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    profile: str | None = None,
    progress: bool = True,
) -> "pandas.DataFrame":
    """Do what `hbf run` does, and return the results table.

    `study` is a file, the name of a shipped study, or the content of a study file, whose paths then start from the
    working folder. With `progress`, the command's output is printed as it comes.

    Raises:
        InputError: the study cannot run as given.
        HbfError: a job did not complete. Calling again retries it.
    """
    # By name and only now: the rest of this package must work without the pipeline and its libraries.
    return importlib.import_module("pipeline.cli.notebook").run_study(study, out, profile, progress)
