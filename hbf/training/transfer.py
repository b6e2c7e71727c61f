"""What passes between the host and the device in training: batches one way, losses the other."""

import math

import torch
from torch import Tensor

from hbf.channels.tensors import Channels, map_tensors, tensors_of
from hbf.errors import DivergedError

ALIGNMENT = 16
"""In bytes. It suits every dtype, and compiled kernels expect it."""


def send(batch: Channels, device: torch.device) -> Channels:
    """Return `batch` on `device`. From the CPU that takes one copy, which the host does not wait for."""
    if device.type == "cpu" or batch.device.type != "cpu":
        return batch.to(device)
    tensors = tensors_of(batch)
    sizes = [math.ceil(tensor.nbytes / ALIGNMENT) * ALIGNMENT for tensor in tensors]
    # Only pinned memory is copied in the background. Torch does not reuse it before the copy is done.
    packed = torch.empty(sum(sizes), dtype=torch.uint8, pin_memory=device.type == "cuda")
    for tensor, slot in zip(tensors, packed.split(sizes), strict=True):
        _viewed_like(slot, tensor).copy_(tensor)
    slots = iter(packed.to(device, non_blocking=True).split(sizes))
    arrived = map_tensors(batch, lambda tensor: _viewed_like(next(slots), tensor))
    return arrived.to(device)  # a subclass may have more to move than its samples


def _viewed_like(slot: Tensor, tensor: Tensor) -> Tensor:
    return slot[: tensor.nbytes].view(tensor.dtype).view(tensor.shape)


class Losses:
    """The losses of one epoch. Reading one waits for the device, so they are read `period` at a time."""

    def __init__(self, epoch: int, period: int) -> None:
        self._epoch = epoch
        self._period = period
        self._unread: list[Tensor] = []
        self._values: list[float] = []

    def add(self, loss: Tensor) -> None:
        """Take the loss of a step. Raises `DivergedError` within `period` steps of a NaN or infinite one."""
        self._unread.append(loss)
        if len(self._unread) == self._period:
            self._read()

    def mean(self) -> float:
        """Return the mean of all, or raise `DivergedError`."""
        if self._unread:
            self._read()
        return math.fsum(self._values) / len(self._values)

    def _read(self) -> None:
        for value in torch.stack(self._unread).flatten().tolist():
            if not math.isfinite(value):
                raise DivergedError(f"the loss became {value} in epoch {self._epoch}")
            self._values.append(value)
        self._unread.clear()
