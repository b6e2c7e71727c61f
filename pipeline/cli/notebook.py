"""`hbf.run_study`. The command runs in a process of its own, as Ray takes over signals and the environment."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas
import pyarrow as pa
import pyarrow.parquet as pq

from hbf.errors import HbfError, InputError
from pipeline.cli.options import warnings_flag
from pipeline.storage.workspace import Workspace
from pipeline.study.document import Document
from pipeline.study.load import Loaded, load_document, load_file

ERROR_LINES = 12
BAD_INPUT = 2
"""The command's exit code."""


def run_study(
    study: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None,
    profile: str | None,
    progress: bool,
) -> pandas.DataFrame:
    """See `hbf.run_study`."""
    loaded = _load(study, profile)
    folder = Workspace.choose(loaded.study.folder_name(profile), os.fspath(out) if out else None, None, None).out
    with tempfile.TemporaryDirectory(prefix="hbf-study-") as scratch:
        file = Path(scratch, "study.yaml")
        file.write_text(json.dumps(loaded.study.document(), ensure_ascii=False), encoding="utf-8")
        _command(["run", str(file), "--out", folder.uri, warnings_flag(loaded.warnings())], progress)
    return pq.ParquetFile(pa.BufferReader(folder.read("results.parquet"))).read().to_pandas()


def _load(study: str | os.PathLike[str] | Mapping[str, Any], profile: str | None) -> Loaded:
    if not isinstance(study, Mapping):
        return load_file(os.fspath(study), profile=profile)
    return load_document(Document("study", _plain(study)), Path.cwd(), profile=profile)


def _plain(value: Any) -> Any:
    """Return a copy as YAML would have given it, so that NumPy's arrays and numbers, ranges and paths serve too."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _command(arguments: list[str], progress: bool) -> None:
    """Run `hbf`, with this process's modules on its path, and raise if it fails."""
    paths = [str(Path(path).resolve()) for path in sys.path]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONSAFEPATH": "1"}
    environment |= {"PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}
    for name in ("MPLBACKEND", "FORCE_COLOR", "CLICOLOR_FORCE"):  # Jupyter sets them for its own process
        environment.pop(name, None)
    last_lines: deque[str] = deque(maxlen=ERROR_LINES)
    with subprocess.Popen(
        [sys.executable, "-m", "pipeline", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        env=environment,
        start_new_session=True,  # so that an interruption reaches it once, from here
    ) as process:
        assert process.stdout is not None
        try:
            for line in process.stdout:
                last_lines.append(line)
                if progress:
                    print(line, end="", flush=True)
        except BaseException:
            process.send_signal(signal.SIGINT)
            process.communicate()
            raise
    if process.returncode:
        kind = InputError if process.returncode == BAD_INPUT else HbfError
        raise kind("the study did not complete:\n" + "".join(last_lines).rstrip())
