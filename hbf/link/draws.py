"""Where a link's random numbers come from."""

from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from hbf.seeds import stream
from hbf.settings.mix import Mix, draw


@dataclass(frozen=True)
class Draws:
    """Random tensors on `device`.

    A `generator` draws on the CPU, so its numbers are the same for every device. With None the device's default
    generator draws in place, which needs no copy and which `torch.compile` can trace.
    """

    generator: torch.Generator | None
    device: torch.device

    def normal(self, *shape: int) -> Tensor:
        """Return draws from N(0, 1)."""
        if self.generator is None:
            return torch.randn(shape, device=self.device)
        return torch.randn(shape, generator=self.generator).to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        """Return draws from [0, 1)."""
        if self.generator is None:
            return torch.rand(shape, device=self.device)
        return torch.rand(shape, generator=self.generator).to(self.device)

    def mix(self, value: float | Mix[float], samples: int) -> Tensor:
        """Return `[samples]` draws of a setting that is a number or a mix."""
        if self.generator is not None:
            return draw(value, samples, self.generator).to(self.device)
        if not isinstance(value, Mix):
            return torch.full((samples,), value, device=self.device)
        if value.values is not None:
            weights = value.weights or [1.0] * len(value.values)
            return _choose(value.values, list(accumulate(weights)), self.uniform(samples))
        assert value.min is not None
        assert value.max is not None
        return value.min + (value.max - value.min) * self.uniform(samples)

    def branch(self, name: str) -> "Draws":
        """Return the independent draws called `name`, without advancing `generator`."""
        if self.generator is None:
            return self
        seed = int(torch.randint(2**62, (), generator=self.generator.clone_state()))
        return Draws(stream(seed, name), self.device)

    def copy(self) -> "Draws":
        """Return draws that go on from here without advancing `generator`, so that each copy gives the same."""
        return self if self.generator is None else Draws(self.generator.clone_state(), self.device)


def _choose(values: tuple[float, ...], cumulative_weights: list[float], uniform: Tensor) -> Tensor:
    """Invert the distribution function at `uniform`, value by value: a table would have to be copied to the device."""
    chosen = torch.full_like(uniform, values[0])
    for value, weight_before in zip(values[1:], cumulative_weights[:-1], strict=True):
        chosen = chosen.masked_fill(uniform >= weight_before / cumulative_weights[-1], value)
    return chosen
