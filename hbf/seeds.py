"""Independent random streams, named instead of numbered."""

import hashlib

import torch


def derive_seed(*name: int | str) -> int:
    """Return a 63-bit seed that depends on `name` alone, such as `(study_seed, "test", shard)`."""
    return int.from_bytes(hashlib.sha256(repr(name).encode()).digest()[:8], "big") >> 1


def stream(*name: int | str) -> torch.Generator:
    """Return the CPU generator called `name`. Draws made on the CPU are the same for every device."""
    return torch.Generator().manual_seed(derive_seed(*name))
