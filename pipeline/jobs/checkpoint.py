"""The state of an unfinished training. Format 2 adds the last three fields to format 1."""

import io
from typing import Any, Literal

import torch
from pydantic import BaseModel, ConfigDict, Field, SkipValidation, ValidationError

from hbf.errors import InputError
from hbf.networks.model_file import read_tensors
from pipeline.storage.records import Epoch, Inputs, Measured
from pipeline.storage.store import Store


class Checkpoint(BaseModel):
    """All that is needed to go on bit for bit."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    format: Literal[1, 2] = 2
    trainer: SkipValidation[dict[str, Any]]
    history: list[Epoch]
    untrained_rates: SkipValidation[torch.Tensor | None] = None
    """The rate of each validation sample with the starting weights."""
    added: Measured | None = None
    inputs: Inputs = Field(default_factory=Inputs)

    @classmethod
    def read(cls, store: Store, name: str) -> "Checkpoint | None":
        """Return a stored checkpoint, or None if it is missing, damaged or of a later format."""
        if (content := store.read(name)) is None:
            return None
        try:
            return cls.model_validate(read_tensors(content, name))
        except (InputError, ValidationError):
            return None

    def to_bytes(self) -> bytes:
        """Return a file that loads with `weights_only=True`."""
        content = io.BytesIO()
        tensors = {"trainer": self.trainer, "untrained_rates": self.untrained_rates}
        torch.save(self.model_dump(exclude=set(tensors)) | tensors, content)
        return content.getvalue()

    def continues(self, inputs: Inputs) -> bool:
        """Return whether it was made from the same weights and code. Format 1 does not know the code."""
        return self.inputs.weights == inputs.weights and (self.format == 1 or self.inputs.imports == inputs.imports)
