"""What the machine can do, and one setting that makes it faster."""

import ctypes
import platform

import torch


def native_bf16(device: torch.device) -> bool:
    """Return whether `device` multiplies bf16 in hardware."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = torch.cpu.get_capabilities()
    return device.type == "cpu" and any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))


def keep_freed_memory() -> None:
    """Make glibc reuse freed blocks in this process instead of returning them to the kernel.

    By default every large tensor is mapped anew, and its page faults cost about as much as a layer's arithmetic.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max = -1, -4  # from malloc.h
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_max, 0)
        libc.mallopt(trim_threshold, 2**31 - 1)
