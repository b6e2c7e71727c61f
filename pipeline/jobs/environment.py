"""What ran a job: code, libraries and hardware."""

import functools
import hashlib
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import hbf
import pipeline


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of this code and its libraries. `code` hashes the source, so it tells edits apart."""
    code = hashlib.sha256()
    for package in (hbf, pipeline):
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            code.update(path.read_bytes())
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "pyarrow", "ray", "optuna", "mlflow")}
    return {"hbf": hbf.__version__, "code": code.hexdigest()[:12], "python": platform.python_version(), **libraries}


def describe(device: torch.device) -> dict[str, Any]:
    """Return `versions` and the hardware."""
    cpu = torch.cpu.get_capabilities().get("cpu_name") or platform.machine()
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else cpu
    return {**versions(), "device": str(device), "hardware": hardware, "threads": torch.get_num_threads()}
