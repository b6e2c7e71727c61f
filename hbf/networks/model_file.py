"""Model files: settings, weights and a plug-in's code in one file that loads with `weights_only=True`."""

import io
import os
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import torch
from pydantic import BaseModel, ValidationError

from hbf.errors import ArgumentError, InputError, expect
from hbf.networks.base import Network
from hbf.networks.reloading import lost_in_reloading, rebuild
from hbf.settings.base import input_error
from hbf.settings.code import Code
from hbf.settings.network import NETWORKS
from hbf.settings.plugins import Origin, origin_of
from hbf.settings.system import System

PLAIN_FORMAT = 1
FORMAT_WITH_CODE = 2
"""It adds `code` and `class_name`. Only a plug-in's model needs them."""


class _Content(BaseModel):
    """The types of a model file's entries."""

    system: dict[str, Any]
    network: dict[str, Any]
    weights: dict[str, Any]
    code: Code | None = None
    class_name: str = ""


def save_model(network: Network, file: str | os.PathLike[str] | IO[bytes]) -> None:
    """Write `network` to a path or an open file. A plug-in's file goes with it, and the local ones that it imports.

    It warns of a plug-in that would give other rates once it is loaded.
    """
    expect("network", network, Network)
    content = model_bytes(network)
    _warn_of_lost_state(network)
    if hasattr(file, "write"):
        file.write(content)
        return
    try:
        Path(file).write_bytes(content)
    except (OSError, TypeError) as error:
        raise ArgumentError(f"cannot write the model to {file!s:.200}: {error}") from error


def _warn_of_lost_state(network: Network) -> None:
    if problem := lost_in_reloading(network):
        warnings.warn(f"{problem}.", stacklevel=3)


def model_bytes(network: Network) -> bytes:
    """Return the content of a model file."""
    content: dict[str, Any] = {
        "format": PLAIN_FORMAT,
        "system": network.system.model_dump(mode="json"),
        "network": network.settings.model_dump(mode="json"),
        "weights": {name: value.cpu() for name, value in network.state_dict().items()},
    }
    if network.settings.plugin and (origin := origin_of(type(network))):
        content |= {"format": FORMAT_WITH_CODE, "code": origin.code.model_dump(), "class_name": origin.name}
    elif network.settings.plugin:
        warnings.warn(
            f"The model file cannot carry the code of {type(network).__name__}, which a script, a notebook or a "
            "function defines. Move the class to a file of its own.",
            stacklevel=3,
        )
    file = io.BytesIO()
    torch.save(content, file)
    return file.getvalue()


def read_tensors(data: bytes, name: str) -> Any:
    """Return the content of a file made by `torch.save`, after checking its CRCs, which torch does not."""
    try:
        if (damaged := zipfile.ZipFile(io.BytesIO(data)).testzip()) is not None:
            raise ValueError(f"{damaged} fails its checksum")
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(f"{name} is damaged, or is not a file of tensors and plain data ({error!s:.120})") from error


def read_model(data: bytes, name: str) -> dict[str, Any]:
    """Return the `system`, `network`, `weights` and any `code` in a model file's bytes."""
    content = read_tensors(data, name)
    if not isinstance(content, dict) or not {"format", "system", "network", "weights"} <= content.keys():
        raise InputError(f"{name} is not an hbf model file")
    if content["format"] not in (PLAIN_FORMAT, FORMAT_WITH_CODE):
        raise InputError(
            f"{name} has model format {content['format']}; this version reads up to {FORMAT_WITH_CODE}. "
            "Upgrade hbf-studies."
        )
    try:
        _Content.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{name} is not an hbf model file: {input_error(error)}") from error
    return content


def carried_code(content: dict[str, Any]) -> Origin | None:
    """Return the plug-in's code in what `read_model` gave, without running it."""
    return Origin(Code(**content["code"]), content.get("class_name", "")) if content.get("code") else None


def load_model(path: str | os.PathLike[str], *, trust_plugin: bool = False, **system: Any) -> Network:
    """Return a stored network on the CPU, in evaluation mode.

    Keywords change its system, as in `snr_db=0` or `phase_bits=3`. A model of a user's own network carries its code,
    which runs only with `trust_plugin`.
    """
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must name a model file, and not be {type(path).__name__}")
    try:
        content = read_model(Path(path).read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    name = str(content["network"].get("name"))
    is_plugin = name not in NETWORKS.builtins
    if is_plugin and not trust_plugin:
        # The folder in which carried code once lay, perhaps on another machine, says nothing of what will run.
        needs = f"carries the code of '{Path(name).name}'" if content.get("code") else f"needs the code of '{name}'"
        raise InputError(f"{path} {needs}. If you trust it, pass trust_plugin (--trust-plugin).")
    origin = carried_code(content) if is_plugin else None
    if is_plugin and origin is None:
        warnings.warn(
            f"{path} does not carry its code, so it runs what '{name}' holds now. "
            "If that was edited after the training, the results are wrong.",
            stacklevel=2,
        )
    try:
        network = rebuild(content["network"], System(**(content["system"] | system)), origin)
    except ValidationError as error:
        raise InputError(f"{path}: {input_error(error)}") from error
    if missing := network.parts() - network.transfer(content["weights"]):
        raise InputError(
            f"{path}: the weights of {', '.join(sorted(missing))} do not fit with {system or 'its settings'}"
        )
    _warn_of_lost_state(network)
    return network.eval()
