"""Model files: settings and weights in one file that loads with `weights_only=True`."""

import io
import os
import zipfile
from pathlib import Path
from typing import IO, Any

import torch
from pydantic import ValidationError

from hbf.errors import InputError
from hbf.networks.base import Network
from hbf.settings.network import NETWORKS
from hbf.settings.system import System

FORMAT = 1


def save_model(network: Network, file: str | os.PathLike[str] | IO[bytes]) -> None:
    """Write `network` to a path or an open file."""
    content = {
        "format": FORMAT,
        "system": network.system.model_dump(mode="json"),
        "network": network.settings.model_dump(mode="json"),
        "weights": {name: value.cpu() for name, value in network.state_dict().items()},
    }
    torch.save(content, file)


def read_tensors(data: bytes, name: str) -> Any:
    """Return the content of a file made by `torch.save`, after checking its CRCs, which torch does not."""
    try:
        if (damaged := zipfile.ZipFile(io.BytesIO(data)).testzip()) is not None:
            raise ValueError(f"{damaged} fails its checksum")
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(f"{name} is damaged, or is not a file of tensors and plain data ({error!s:.120})") from error


def read_model(data: bytes, name: str) -> dict[str, Any]:
    """Return the `system`, `network` and `weights` in a model file's bytes."""
    content = read_tensors(data, name)
    if not isinstance(content, dict) or not {"format", "system", "network", "weights"} <= content.keys():
        raise InputError(f"{name} is not an hbf model file")
    if content["format"] != FORMAT:
        raise InputError(
            f"{name} has model format {content['format']}; this version reads {FORMAT}. Upgrade hbf-studies."
        )
    return content


def load_model(path: str | os.PathLike[str], *, trust_plugin: bool = False, **system: Any) -> Network:
    """Return a stored network on the CPU, in evaluation mode.

    Keywords change its system, as in `snr_db=0` or `phase_bits=3`. A model of a user's own network names code to
    import, which runs only with `trust_plugin`.
    """
    try:
        content = read_model(Path(path).read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    name = content["network"].get("name")
    if name not in NETWORKS.builtins and not trust_plugin:
        raise InputError(f"{path} needs the code of '{name}'. If you trust it, pass trust_plugin (--trust-plugin).")
    try:
        network: Network = NETWORKS.parse(content["network"]).build(System(**(content["system"] | system)))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from error
    if missing := network.parts() - network.transfer(content["weights"]):
        raise InputError(
            f"{path}: the weights of {', '.join(sorted(missing))} do not fit with {system or 'its settings'}"
        )
    return network.eval()
