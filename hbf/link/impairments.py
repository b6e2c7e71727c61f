"""Imperfect hardware, feedback and timing.

Impairments travel with the channels, so every link over those channels applies them: in scoring, in training, and
in whatever a method does to calibrate or start itself.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from hbf.channels.given import Given, as_channels
from hbf.channels.tensors import ArrayChannels, Channels, PathChannels
from hbf.errors import InputError
from hbf.link.draws import Draws
from hbf.maths import phasor
from hbf.seeds import stream
from hbf.settings.impairments import MAX_ARRAY_SEED, Impairments
from hbf.settings.mix import draw, largest


@dataclass(frozen=True, eq=False)
class ImpairedChannels(Channels):
    """Channels as the pilots meet them, with the impairments that a link over them has."""

    tensors: ClassVar[tuple[str, ...]] = ("sounded",)
    sounded: Channels
    impairments: Impairments

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sounded.shape

    def dense(self) -> Tensor:
        return self.sounded.dense()

    def project(self, rows: Tensor) -> Tensor:
        return self.sounded.project(rows)

    def covariance_root(self) -> Tensor:
        return self.sounded.covariance_root()


def impair(channels: Given, seed: int = 0, **settings: Any) -> Channels:
    """Return `channels` behind a link with the keys of a study's `impairments`, such as `array_phase_deg=20`.

    Score, calibrate or train on the result. `seed` only draws each sample's array from a mix.
    """
    return with_impairments(as_channels(channels), Impairments(**settings), stream(seed, "arrays"))


def with_impairments(channels: Channels, impairments: Impairments, generator: torch.Generator) -> Channels:
    """Return `channels` behind an impaired link, or themselves if nothing is impaired."""
    if impairments.is_ideal:
        return channels
    if isinstance(channels, ImpairedChannels):
        raise InputError("these channels are impaired already; give all impairments at once")
    if impairments.moves_paths and not isinstance(channels, PathChannels):
        raise InputError("'jitter_deg' and 'aging' move each path, so they need channels with paths, not dense ones")
    if impairments.has_array_errors:
        response = _array_responses(impairments, len(channels), channels.shape[-1], generator)
        channels = ArrayChannels(channels, response.to(channels.device))
    return ImpairedChannels(channels, impairments)


def as_sounded(channels: Channels) -> Channels:
    """Return what the pilots meet, without the impairments of the link."""
    return channels.sounded if isinstance(channels, ImpairedChannels) else channels


def propagation(channels: Channels) -> Channels:
    """Return what an ideal array would sound."""
    sounded = as_sounded(channels)
    return sounded.ideal if isinstance(sounded, ArrayChannels) else sounded


def _array_responses(impairments: Impairments, samples: int, antennas: int, generator: torch.Generator) -> Tensor:
    """Return c = 10^(array_gain_db x / 20) exp(j array_phase y) as `[S, M]`, for an array's x, y ~ N(0, I).

    Each array is scaled to a mean |c|^2 of 1, so that its errors do not change the SNR.
    """
    seeds, array_of = draw(impairments.array_seed, samples, generator).unique(return_inverse=True)
    x, y = torch.stack([_unit_errors(seed, antennas) for seed in seeds.tolist()])[array_of].unbind(1)
    gain = 10 ** (draw(impairments.array_gain_db, samples, generator)[:, None] * x / 20)
    phase = draw(impairments.array_phase_deg, samples, generator).deg2rad()[:, None] * y
    return gain * gain.square().mean(-1, keepdim=True).rsqrt() * phasor(phase)


@functools.lru_cache(maxsize=MAX_ARRAY_SEED + 1)
def _unit_errors(seed: int, antennas: int) -> Tensor:
    return torch.randn(2, antennas, generator=stream("array errors", seed))


class LinkErrors:
    """What goes wrong in one use of impaired channels."""

    def __init__(self, channels: ImpairedChannels, draws: Draws) -> None:
        """Each effect has a stream of its own, and the generator of `draws` is not advanced.

        So all methods meet the same errors whatever they spend, and the same noise as on an ideal link.
        """
        self._channels = channels
        self._flips = draws.branch("feedback")
        self._aging = draws.branch("aging")
        self._jitter = draws.branch("jitter")
        self._flip_probability = self._flips.mix(channels.impairments.feedback_error, len(channels))

    def corrupt(self, bits: Tensor) -> Tensor:
        """Return the `[S, K, b]` bits that leave a binary symmetric channel."""
        if largest(self._channels.impairments.feedback_error) == 0:
            return bits
        samples, users, count = bits.shape
        # Bit by bit, so that a short message meets the errors of the start of a longer one.
        flipped = self._flips.uniform(count, users, samples) < self._flip_probability
        return torch.where(flipped.permute(2, 1, 0), -bits, bits)

    def at_data(self) -> Channels:
        """Return the channels that the data meet."""
        impairments = self._channels.impairments
        sounded = self._channels.sounded
        if not impairments.moves_paths:
            return sounded
        paths = propagation(sounded)
        assert isinstance(paths, PathChannels)
        if largest(impairments.aging) > 0:
            paths = _aged(paths, impairments, self._aging.copy())
        if largest(impairments.jitter_deg) > 0:
            paths = _jittered(paths, impairments, self._jitter.copy())
        return replace(sounded, ideal=paths) if isinstance(sounded, ArrayChannels) else paths


def _aged(paths: PathChannels, impairments: Impairments, draws: Draws) -> PathChannels:
    """Turn each path by 2 pi f_D t cos(a), for a uniform angle a. A channel keeps the correlation J0(2 pi f_D t)."""
    arrival = 2 * math.pi * draws.uniform(*paths.gain.shape)
    turn = 2 * math.pi * draws.mix(impairments.aging, len(paths))[:, None, None] * arrival.cos()
    return replace(paths, gain=paths.gain * phasor(turn))


def _jittered(paths: PathChannels, impairments: Impairments, draws: Draws) -> PathChannels:
    """Rotate the array about its centre by a Gaussian rotation vector r, which a sample's users share.

    With the angle t = |r|, a direction d = (sqrt(1 - u^2 - v^2), u, v) becomes, by Rodrigues' formula,

        d + sin(t) / t (r x d) + (1 - cos t) / t^2 (r x (r x d)).
    """
    unit = draws.normal(len(paths), 3)
    rotation = unit * draws.mix(impairments.jitter_deg, len(paths)).deg2rad()[:, None]
    rotation = rotation[:, None, None]
    half_turns = rotation.norm(dim=-1, keepdim=True) / math.pi
    ahead = (1 - paths.u.square() - paths.v.square()).clamp_min(0).sqrt()
    across = torch.linalg.cross(rotation, torch.stack([ahead, paths.u, paths.v], -1))
    inward = torch.linalg.cross(rotation, across)
    _, du, dv = (half_turns.sinc() * across + (half_turns / 2).sinc().square() / 2 * inward).unbind(-1)
    # A gain has the phase at element 0, but it is the centre that stays in place.
    to_corner = -math.pi * (du * (paths.array[0] - 1) + dv * (paths.array[1] - 1)) / 2
    return replace(paths, gain=paths.gain * phasor(to_corner), u=paths.u + du, v=paths.v + dv)
