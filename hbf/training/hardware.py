"""What the machine can do, and where that pays."""

import torch

from hbf.networks.base import Network
from hbf.networks.complexity import layer_flops
from hbf.settings.training import Training

KEPT_BLOCK_BYTES = 31 * 2**20
BF16_FLOPS = 10_000_000
"""The FLOPs of a sample from which the layers are most of a step. docs/performance.md has the gains on either side."""


def native_bf16(device: torch.device) -> bool:
    """Return whether `device` multiplies bf16 in hardware."""
    if device.type == "cuda":
        with torch.cuda.device(device):
            return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = torch.cpu.get_capabilities()
    return device.type == "cpu" and any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))


def keep_freed_memory() -> None:
    """Let the C library keep the memory of a step's tensors, which it would else give back and fault in again.

    glibc keeps twice as much as the largest block that it has freed, if that was below 32 MiB. Elsewhere this is idle.
    """
    torch.empty(KEPT_BLOCK_BYTES, dtype=torch.uint8, device="cpu")


def start_device(network: Network) -> torch.device:
    """Return where the channels for `network.start_from` belong. They stay on the CPU if it does nothing."""
    return torch.device("cpu") if type(network).start_from is Network.start_from else next(network.parameters()).device


def uses_bf16(settings: Training, network: Network, has_bf16: bool) -> bool:
    """Return whether the layers train in bf16. `auto` takes it only for a large network, on hardware that has it."""
    if settings.precision != "auto":
        return settings.precision == "bf16"
    return has_bf16 and layer_flops(network) >= BF16_FLOPS
