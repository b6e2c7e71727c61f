"""The device and the precision in which a method is scored."""

import contextlib
from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from hbf.channels.tensors import Channels, map_tensors


def placed_for(method: nn.Module, channels: Channels) -> Channels:
    """Return `channels` on the device of `method`, and in single precision unless its weights are double.

    A method without tensors runs wherever the channels are.
    """
    weight = next(chain(method.parameters(), method.buffers()), None)
    channels = in_precision_of(weight, channels)
    return channels if weight is None else channels.to(weight.device)


def in_precision_of(weight: Tensor | None, channels: Channels) -> Channels:
    """Return `channels` as they are if `weight` is double, and otherwise in single precision."""
    if weight is not None and weight.dtype in (torch.float64, torch.complex128):
        return channels
    return map_tensors(channels, _single_precision)


def _single_precision(values: Tensor) -> Tensor:
    if values.is_complex():
        return values.to(torch.complex64)
    return values.float() if values.is_floating_point() else values


@contextlib.contextmanager
def full_fp32(device: torch.device) -> Iterator[None]:
    """Within this there is no autocast and no TF32."""
    with without_tf32(), torch.autocast(device.type, enabled=False):
        yield


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Within this a GPU multiplies in fp32. TF32 keeps 10 of its 23 bits, and is cuDNN's default."""
    backends: Any = torch.backends
    with (
        _ieee(backends.cudnn, backends.cudnn.conv, backends.cudnn.rnn),
        _ieee(backends.cuda.matmul, backends.cuda.matmul),
    ):
        yield


@contextlib.contextmanager
def _ieee(library: Any, *operations: Any) -> Iterator[None]:
    """Set both of torch's switches, since reading `allow_tf32` raises while it disagrees with `fp32_precision`."""
    before = [operation.fp32_precision for operation in operations]

    def switch(allowed: bool, precisions: list[str]) -> None:
        if "tf32" in before:
            library.allow_tf32 = allowed
            for operation, precision in zip(operations, precisions, strict=True):
                operation.fp32_precision = precision

    switch(False, ["ieee"] * len(operations))
    try:
        yield
    finally:
        switch(True, before)
