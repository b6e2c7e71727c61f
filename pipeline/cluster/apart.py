"""This module calls a function in a process that sees one GPU, so that the caller neither holds it nor hangs on it."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from hbf.errors import HbfError

ResultT = TypeVar("ResultT")

VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"
TIMEOUT_SECONDS = 120


def call_apart(gpu_id: str, function: Callable[[], ResultT]) -> ResultT:
    """Return `function()` from a new process in which that GPU is `cuda:0`. Raise HbfError if it fails or hangs."""
    environment = os.environ | {VISIBLE_GPUS: gpu_id, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with tempfile.TemporaryDirectory(prefix="hbf-call-") as folder:
        message = Path(folder, "message")
        message.write_bytes(pickle.dumps(function))
        command = [sys.executable, "-P", "-m", __name__, str(message)]
        try:
            done = subprocess.run(command, env=environment, capture_output=True, timeout=TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired as error:
            raise HbfError(f"a process on it did not answer in {TIMEOUT_SECONDS} s.") from error
        if done.returncode:
            last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise HbfError(f"a process on it ended with code {done.returncode}. {last_line}".strip())
        return pickle.loads(message.read_bytes())


if __name__ == "__main__":
    path = Path(sys.argv[1])
    call = pickle.loads(path.read_bytes())
    path.write_bytes(pickle.dumps(call()))
