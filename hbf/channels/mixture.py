"""Channels whose model is drawn for each sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from hbf.channels.models import ChannelModel
from hbf.channels.tensors import Channels, DenseChannels, PathChannels, concatenate
from hbf.settings.channel import Mixture
from hbf.settings.system import System

Draw = Callable[[int, torch.Generator], Channels]
"""Returns that many samples."""


class MixtureModel(ChannelModel):
    """Each sample comes from one of several models, which its users share."""

    settings: Mixture

    def __init__(self, system: System, settings: Mixture) -> None:
        super().__init__(system, settings)
        self.parts = [part.build(system) for part in settings.of]

    def draw(self, samples: int, generator: torch.Generator) -> Channels:
        return draw_mixture([part.draw for part in self.parts], self.settings.weights, samples, generator)


def draw_mixture(
    parts: Sequence[Draw], weights: Sequence[float] | None, samples: int, generator: torch.Generator
) -> Channels:
    """Return samples of `parts`, each chosen in proportion to its weight. They are paths unless a part is dense."""
    odds = torch.tensor(weights or [1.0] * len(parts), dtype=torch.float64)
    chosen = torch.multinomial(odds, samples, replacement=True, generator=generator)
    counts = chosen.bincount(minlength=len(parts)).tolist()
    # A part that nobody chose is drawn too, so that every batch has the same form.
    drawn = [part(max(count, 1), generator)[:count] for part, count in zip(parts, counts, strict=True)]
    by_part = concatenate(in_one_form(drawn))
    return by_part[chosen.argsort(stable=True).argsort()]


def in_one_form(parts: Sequence[Channels]) -> Sequence[Channels]:
    """Return the same channels in a form that lets them be joined: as equally many paths, or all dense."""
    paths = [part for part in parts if isinstance(part, PathChannels)]
    if len(paths) < len(parts):
        return [DenseChannels(part.dense()) for part in parts]
    longest = max(paths, key=_length)
    # Clusters are much faster than single rays, so the longest part keeps them if the others fit around it.
    fits = all(part.rays == longest.rays or _length(part) * longest.rays <= _length(longest) for part in paths)
    return [_padded(part, _length(longest), longest.rays if fits else 1) for part in paths]


def _length(paths: PathChannels) -> int:
    return paths.gain.shape[-1]


def _padded(paths: PathChannels, length: int, rays: int) -> PathChannels:
    """Return the same channels as `length` paths in clusters of `rays`. A lone path becomes a cluster's first ray."""
    stride = 1 if paths.rays == rays else rays

    def spread(values: Tensor) -> Tensor:
        wider = values.new_zeros(*values.shape[:2], length)
        wider[..., : stride * _length(paths) : stride] = values
        return wider

    delay = spread(paths.delay)[..., ::rays].repeat_interleave(rays, -1)
    return replace(paths, gain=spread(paths.gain), u=spread(paths.u), v=spread(paths.v), delay=delay, rays=rays)
