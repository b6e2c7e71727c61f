"""Where a job runs."""

import functools
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from hbf.errors import InputError
from hbf.networks.model_file import read_model
from pipeline.common.text import file_digest
from pipeline.data.dataset import Dataset
from pipeline.storage.catalog import Split
from pipeline.storage.folder import model_name
from pipeline.storage.records import Record
from pipeline.storage.store import Store
from pipeline.study.setup import Condition

Precision = Literal["auto", "fp32", "bf16"]

_read_once = functools.lru_cache(1)(read_model)
"""The tests of a model follow each other, and so a worker keeps the last file that it read."""


@dataclass(frozen=True)
class Context:
    """The study's folder, the shared shards and the device."""

    out: Store
    shards: Store
    device: torch.device
    precision: Precision = "auto"
    """What `training.precision: auto` means for a large network in this run. `auto` leaves it to the device."""

    def dataset(self, condition: Condition, seed: int, split: Split, samples: int) -> Dataset:
        """Return a split of channels."""
        return Dataset(self.shards, condition, seed, split, samples)

    def weights(self, key: str, digest: str | None = None) -> dict[str, Tensor]:
        """Return the weights of the training `key`, whose file must have `digest` if that is known."""
        name = f"{self.out.uri}/{model_name(key)}"
        content = self.out.read(model_name(key)) or b""
        try:
            weights = _read_once(content, name)["weights"]
            if digest not in (None, file_digest(content)):
                raise InputError(f"{name} is not the model that its record describes")
        except InputError as error:
            raise InputError(f"{error}. Have it trained again with --force {key}.") from error
        return {name: tensor.clone() for name, tensor in weights.items()}

    def deliver(self, record: Record, name: str, content: bytes) -> None:
        """Store a job's output and mark its record complete."""
        self.out.write(name, content)
        record.output = name
        record.output_bytes = len(content)
        record.status = "complete"
