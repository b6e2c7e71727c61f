"""Where a job runs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hbf.errors import InputError
from hbf.networks.model_file import read_model
from pipeline.data.dataset import Dataset
from pipeline.storage.catalog import Split
from pipeline.storage.folder import model_name
from pipeline.storage.records import Record
from pipeline.storage.store import Store
from pipeline.study.setup import Condition


@dataclass(frozen=True)
class Context:
    """The study's folder, the shared shards and the device."""

    out: Store
    shards: Store
    device: torch.device

    def dataset(self, condition: Condition, seed: int, split: Split, samples: int) -> Dataset:
        """Return a split of channels."""
        return Dataset(self.shards, condition, seed, split, samples)

    def weights(self, key: str) -> dict[str, Tensor]:
        """Return the weights of the training `key`."""
        name = f"{self.out.uri}/{model_name(key)}"
        try:
            return read_model(self.out.read(model_name(key)) or b"", name)["weights"]
        except InputError as error:
            raise InputError(f"{error}. Delete it to have it trained again.") from error

    def deliver(self, record: Record, name: str, content: bytes) -> None:
        """Store a job's output and mark its record complete."""
        self.out.write(name, content)
        record.output, record.output_bytes, record.status = name, len(content), "complete"
