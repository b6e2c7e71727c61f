"""Independent random streams, named instead of numbered."""

import contextlib
import hashlib
import random
from collections.abc import Iterator

import numpy as np
import torch


def derive_seed(*name: int | str) -> int:
    """Return a 63-bit seed that depends on `name` alone, such as `(study_seed, "test", shard)`."""
    return int.from_bytes(hashlib.sha256(repr(name).encode()).digest()[:8], "big") >> 1


def stream(*name: int | str) -> torch.Generator:
    """Return the CPU generator called `name`. Draws made on the CPU are the same for every device."""
    return torch.Generator().manual_seed(derive_seed(*name))


def seed_others(seed: int) -> None:
    """Seed the global generators of NumPy and Python, from which only plug-ins draw."""
    np.random.seed(seed % 2**32)
    random.seed(seed)


def seed_all(seed: int) -> None:
    """Seed the global generators of torch, NumPy and Python."""
    torch.manual_seed(seed)
    seed_others(int(seed))


@contextlib.contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Within this the global generators start from `seed`. Those of the CPU and of `device` then go on as before."""
    accelerators = [device] if device and device.type != "cpu" else []
    with (
        torch.random.fork_rng(accelerators, device_type=accelerators[0].type if accelerators else None),
        contextlib.ExitStack() as restoring,
    ):
        restoring.callback(np.random.set_state, np.random.get_state(legacy=False))
        restoring.callback(random.setstate, random.getstate())
        seed_all(seed)
        yield
