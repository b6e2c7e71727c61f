"""The switches of torch that hold for a whole process, and that a plug-in might leave changed."""

import contextlib
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def kept_switches() -> Iterator[None]:
    """After this, torch's default dtype and its other switches are as they were before it."""
    import torch  # not at the top, so that settings load without it

    switches: list[tuple[Any, Any]] = [
        (torch.get_default_dtype, torch.set_default_dtype),
        (torch.get_default_device, torch.set_default_device),
        (torch.get_num_threads, torch.set_num_threads),
        (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
        (torch.is_grad_enabled, torch.set_grad_enabled),
        (torch.is_anomaly_enabled, torch.set_anomaly_enabled),
        (torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms),
    ]

    def restore(read: Any, write: Any, value: Any) -> None:
        with contextlib.suppress(RuntimeError):
            if read() == value:
                return
        write(value)

    with contextlib.ExitStack() as restoring:
        for read, write in switches:
            with contextlib.suppress(RuntimeError):  # the precision cannot be read once each backend has its own
                restoring.callback(restore, read, write, read())
        yield
