"""The device and the precision in which a method is scored."""

import contextlib
from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from hbf.channels.tensors import Channels, as_tensor, map_tensors


def placed_for(method: nn.Module, channels: Channels) -> Channels:
    """Return `channels` on the device of `method`, and in single precision unless its weights are double.

    A method without tensors runs wherever the channels are.
    """
    weight = next(chain(method.parameters(), method.buffers()), None)
    is_double = weight is not None and weight.dtype in (torch.float64, torch.complex128)
    channels = map_tensors(channels, as_tensor if is_double else _single_precision)
    return channels if weight is None else channels.to(weight.device)


def _single_precision(values: Tensor) -> Tensor:
    values = as_tensor(values)
    if values.is_complex():
        return values.to(torch.complex64)
    return values.float() if values.is_floating_point() else values


@contextlib.contextmanager
def full_fp32(device: torch.device) -> Iterator[None]:
    """Within this there is no autocast, and no TF32, which keeps 10 of 23 bits and is cuDNN's default."""
    backends: Any = torch.backends
    operations = (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn)
    with_tf32 = [operation for operation in operations if operation.fp32_precision == "tf32"]
    for operation in with_tf32:
        operation.fp32_precision = "ieee"
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        for operation in with_tf32:
            operation.fp32_precision = "tf32"
