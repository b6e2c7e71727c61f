"""The files of an MLflow model. They hold all the code that it needs, and name only libraries that an index has."""

import functools
import io
import json
import platform
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

from mlflow.models import Model

import hbf
from hbf.settings.code import libraries_of
from pipeline.tracking import hbf_loader

MODEL_FILE = "model.pt"
LIBRARIES = ("lazy-loader", "mlflow", "numpy", "pydantic", "torch")
"""What `hbf` and its server need."""


def write_model_files(folder: Path, content: bytes, **description: Any) -> None:
    """Write an MLflow model of the model file `content`. The keywords go into its MLmodel file.

    It has no signature, since one would make MLflow refuse either complex arrays or the real ones that JSON can carry.
    """
    # Here, so that a run opens MLflow without waiting for torch.
    from hbf.networks.model_file import carried_code, read_model
    from pipeline.results.precoders import CONVENTION

    model = read_model(content, MODEL_FILE)
    system = hbf.System(**model["system"])
    loader = Path(hbf_loader.__file__)
    flavor = {"loader_module": loader.stem, "code": "code", "data": MODEL_FILE}
    environment = {"env": {"virtualenv": "python_env.yaml", "conda": "conda.yaml"}}
    notes = {"input": f"channels [samples, {system.users}, {system.subcarriers}, {system.antennas}]. {CONVENTION}"}
    Model(flavors={"python_function": flavor | environment}, metadata=notes, **description).save(folder / "MLmodel")
    (folder / MODEL_FILE).write_bytes(content)
    (folder / hbf_loader.ARCHIVE).write_bytes(_packed_hbf())
    (folder / "code").mkdir()
    (folder / "code" / loader.name).write_bytes(loader.read_bytes())

    origin = carried_code(model)
    requirements = _pinned(frozenset(libraries_of(origin.code) if origin else ()))
    python = platform.python_version()
    for_pip = {"python": python, "build_dependencies": ["pip"], "dependencies": ["-r requirements.txt"]}
    for_conda = {"channels": ["conda-forge"], "dependencies": [f"python={python}", "pip", {"pip": requirements}]}
    (folder / "requirements.txt").write_text("".join(f"{line}\n" for line in requirements))
    (folder / "python_env.yaml").write_text(json.dumps(for_pip, indent=2))
    (folder / "conda.yaml").write_text(json.dumps({"name": "hbf-model"} | for_conda, indent=2))


@functools.cache
def _packed_hbf() -> bytes:
    package = Path(hbf.__path__[0])
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in sorted([*package.rglob("*.py"), *package.glob("*.pyi")]):
            archive.write(path, path.relative_to(package.parent))
    return content.getvalue()


@functools.cache
def _pinned(imported: frozenset[str]) -> list[str]:
    """Return requirements for `LIBRARIES` and for the installed packages that provide the `imported` modules."""
    names = set(LIBRARIES)
    if others := imported - names:
        providers = metadata.packages_distributions()
        names.update(name for module in others for name in providers.get(module, ()))
    # A local version, such as +cpu, is on no public index.
    return [f"{name}=={metadata.version(name).partition('+')[0]}" for name in sorted(names)]
