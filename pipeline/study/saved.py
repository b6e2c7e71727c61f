"""The saved models that a study lists in `models`. They take the place of its pre-training."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

from hbf.errors import InputError
from hbf.settings.network import NETWORKS, NetworkSettings
from hbf.settings.plugins import Origin, name_in
from pipeline.common.text import file_digest
from pipeline.storage.store import Store


@dataclass(frozen=True)
class SavedModel:
    """A model file, without the values of its weights."""

    path: str
    name: str
    digest: str
    system: dict[str, Any] = field(compare=False)
    network: dict[str, Any] = field(compare=False)
    shapes: dict[str, Any] = field(compare=False)
    """Its weights on the meta device."""
    origin: Origin | None = field(compare=False)
    """The plug-in's code that it carries."""

    @property
    def own_code(self) -> str:
        """The reference by which a study runs the code that it carries."""
        return f"{self.path}:{self.class_name}"

    @property
    def class_name(self) -> str:
        """The name of its plug-in's class."""
        return self.origin.name if self.origin else name_in(str(self.network.get("name")))

    def content(self) -> bytes:
        """Return the file, which must be as it was when the study was read."""
        content = _read(self.path)
        if file_digest(content) != self.digest:
            raise InputError(f"{self.path} has changed since the study was read; run it again")
        return content

    def network_section(self, named: NetworkSettings) -> dict[str, Any]:
        """Return its network. A file alone never has code run: a plug-in must be the one that the study has `named`."""
        name = str(self.network.get("name"))
        if name in NETWORKS.builtins:
            return self.network
        if named.plugin is None or name_in(named.plugin) != self.class_name:
            code = self.own_code if self.origin else name
            raise InputError(f"{self.path} needs a plug-in's code. If you trust it, set network.name to '{code}'.")
        return self.network | {"name": named.plugin}


def model_names(paths: Sequence[str]) -> list[str]:
    """Return each file's name without its suffix, and with as many folders as tell them all apart."""
    parts = [(*PurePosixPath(path).parent.parts, PurePosixPath(path).stem) for path in paths]
    for count in range(1, max(map(len, parts), default=0)):
        names = ["/".join(item[-count:]) for item in parts]
        if len(set(names)) == len(names):
            return names
    return list(paths)


@functools.cache
def read_saved(path: str, name: str) -> SavedModel:
    """Return the model at a path or an s3:// URI. It is read once in a run."""
    from hbf.networks.model_file import carried_code, read_model  # here, so that other studies need no torch

    content = _read(path)
    model = read_model(content, path)
    shapes = {key: weight.to("meta") for key, weight in model["weights"].items()}
    return SavedModel(path, name, file_digest(content), model["system"], model["network"], shapes, carried_code(model))


def _read(path: str) -> bytes:
    folder, _, name = path.rpartition("/")
    try:
        content = Store(folder).read(name)
    except OSError as error:
        raise InputError(str(error)) from error
    if content is None:
        raise InputError(f"there is no model file at {path}")
    return content
