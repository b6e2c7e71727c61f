"""The proof that a network kept to its link.

A few samples are run once and recorded. They are then run again over other channels, with a link that hands on some of
what it recorded and changes the rest. A user whose pilots are the same must send the same bits, and a station whose
inputs are the same must send the same pilots and choose the same precoder. This sees through any route that the
information might take, since it compares only what goes in and what comes out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.errors import Leak
from hbf.link.link import RecordingLink
from hbf.link.method import Method
from hbf.link.placement import full_fp32
from hbf.seeds import stream

PROOF_SAMPLES = 32
WATCHED_EVERY = 4
"""Of the samples, one in this many stays while the others change."""
GAIN = 4
"""Changed pilots are this much stronger too, which moves any statistic of the batch."""
TOLERANCE = 1e-4
"""Of the relative change of an output. Rounding stays below it."""
BLUR = 1e-6
"""A relative error of the pilots, which stands for rounding: about 8 times that of a float32.

Rounding can depend on the size of a batch, and so on other samples wherever a network picks out some rows. It then
decides near ties, such as those between coarse phases.
"""
ROUNDS = 20
"""A network fails if a change outweighs its own spread, from random numbers and rounding, this often in a row.

An honest one does so with a chance of 2^-20 at most.
"""
_BATCH_LEAK: Leak = "uses the other samples of its batch"


class _Replay(NamedTuple):
    """What a second run takes over from the first."""

    heard: Tensor
    """`[S, K]`, true for each user that receives the same pilots."""
    replayed: Tensor
    """`[S]`, true for each sample whose station receives the same bits."""


class _Run(NamedTuple):
    link: RecordingLink
    precoder: list[Tensor]
    next_draws: list[float]
    """The random numbers that would have come next. They tell whether two runs drew alike."""


def _blurred(received: Tensor, seed: int) -> Tensor:
    return received * (1 + BLUR * torch.randn(received.shape, generator=stream("blur", seed))).to(received.device)


class _BlurredLink(RecordingLink):
    """A link that delivers and records the pilots with a `BLUR` of its own."""

    def __init__(self, method: Method, channels: Channels, seed: int) -> None:
        super().__init__(method, channels, stream("leaks"))
        self._seed = seed

    def sound(self, pilots: Tensor) -> Tensor:
        received = _blurred(super().sound(pilots), self._seed)
        self.received[-1] = received.clone()
        return received


class _ReplayLink(RecordingLink):
    """A link over other channels, which delivers what `replay` keeps of a recording and something else for the rest."""

    def __init__(
        self, method: Method, channels: Channels, recording: RecordingLink, replay: _Replay, blur: int | None = None
    ) -> None:
        """With a seed as `blur`, the recorded pilots are blurred."""
        super().__init__(method, channels, stream("leaks"))
        self._received = (heard if blur is None else _blurred(heard, blur) for heard in recording.received)
        self._delivered = iter(recording.delivered)
        self._replay = replay

    def sound(self, pilots: Tensor) -> Tensor:
        live = super().sound(pilots)
        recorded = next(self._received, None)
        if recorded is None or recorded.shape != live.shape:
            return live
        return torch.where(self._replay.heard[..., None, None], recorded, GAIN * recorded[-1:])

    def feed_back(self, bits: Tensor) -> Tensor:
        live = super().feed_back(bits)
        recorded = next(self._delivered, None)
        if recorded is None or recorded.shape != live.shape:
            return live
        delivered = torch.where(self._replay.replayed[:, None, None], recorded, live)
        # A link without errors returns the very tensor that it was given, so a network may go on with either.
        return bits.copy_(delivered) if live is bits and bits.is_contiguous() else delivered


@torch.no_grad()
def find_leak(method: Method, channels: Channels) -> Leak | None:
    """Return how `method` uses more than its link gives it, or None if it does not.

    `channels` are on its device, and its first few samples are used. The method must be in evaluation mode.
    """
    samples = torch.arange(PROOF_SAMPLES, device=channels.device)
    channels = channels[samples % len(channels)]
    accelerators = [] if channels.device.type == "cpu" else [channels.device]
    kind = channels.device.type if accelerators else None
    with torch.random.fork_rng(accelerators, device_type=kind), full_fp32(channels.device):
        proof = _Proof(method, channels)
        replays = _replays(samples, method.system.users, sends_bits=bool(proof.first.link.bits))
        if not proof.fails(_all_at_once(replays, samples)):
            return None
        # Every replay has other true channels, so a network that reads those would fail them all.
        suspects: dict[Leak, _Replay] = {"reads the true channels": _keeping_all(replays[_BATCH_LEAK]), **replays}
        return next((leak for leak, replay in suspects.items() if proof.fails(replay)), None)


def _replays(samples: Tensor, users: int, *, sends_bits: bool) -> dict[Leak, _Replay]:
    """Return the replay that shows each way to leak."""
    every_sample = torch.ones_like(samples, dtype=torch.bool)
    watched = samples % WATCHED_EVERY == 0
    replays: dict[Leak, _Replay] = {}
    if sends_bits:
        replays["bypasses the feedback link"] = _Replay(~every_sample[:, None].expand(-1, users), every_sample)
    replays[_BATCH_LEAK] = _Replay(watched[:, None].expand(-1, users), watched)
    if sends_bits and users > 1:
        listener = samples // WATCHED_EVERY % users
        heard = listener[:, None] == torch.arange(users, device=samples.device)
        replays["lets one user hear another's pilots"] = _Replay(heard, every_sample)
    return replays


def _all_at_once(replays: dict[Leak, _Replay], samples: Tensor) -> _Replay:
    """Return one replay that tries every way, so that an honest network is run only twice.

    It is that of the batch, with each other replay in some of the samples that are not watched there.
    """
    heard, replayed = replays[_BATCH_LEAK]
    others = [replay for leak, replay in replays.items() if leak != _BATCH_LEAK]
    for place, replay in enumerate(others, 1):
        taken = samples % WATCHED_EVERY == place
        heard = torch.where(taken[:, None], replay.heard, heard)
        replayed = torch.where(taken, replay.replayed, replayed)
    return _Replay(heard, replayed)


def _keeping_all(replay: _Replay) -> _Replay:
    return _Replay(torch.ones_like(replay.heard), torch.ones_like(replay.replayed))


class _Proof:
    """Runs one method again and again on the same samples."""

    def __init__(self, method: Method, channels: Channels) -> None:
        self._method = method
        self._channels = channels
        self._other_channels = channels[torch.arange(len(channels), device=channels.device).roll(1)]
        self.first = self._run(RecordingLink(method, channels, stream("leaks")), seed=0)

    def fails(self, replay: _Replay) -> bool:
        """Return whether what should stay the same changes, by more than randomness and rounding explain."""
        first = self.first
        for seed in range(0, 2 * ROUNDS, 2):
            if seed:
                first = self._run(_BlurredLink(self._method, self._channels, seed), seed)
            changed = self._run(_ReplayLink(self._method, self._other_channels, first.link, replay), seed)
            change = _distance(first, changed, replay)
            if change <= TOLERANCE:
                return False
            # The seed fixes torch's random numbers, unless how many are drawn depends on the input.
            control_seed = seed if changed.next_draws == first.next_draws else seed + 1
            unchanged = _ReplayLink(self._method, self._channels, first.link, _keeping_all(replay), blur=seed + 1)
            if change <= _distance(first, self._run(unchanged, control_seed), replay):
                return False
        return True

    def _run(self, link: RecordingLink, seed: int) -> _Run:
        torch.manual_seed(seed)
        precoder = [part.clone() for part in self._method(link) if part is not None]
        next_draws = [torch.rand((), device=device).item() for device in ("cpu", self._channels.device)]
        return _Run(link, precoder, next_draws)


def _distance(first: _Run, second: _Run, replay: _Replay) -> float:
    """Return the sum of the relative changes of all outputs that `replay` should leave as they are."""
    same_station = replay.replayed if first.link.bits else replay.heard.all(1)
    total = 0.0
    for ours, theirs in zip(first.link.bits, second.link.bits, strict=False):
        total += _relative_change(ours, theirs, replay.heard)
    station_outputs = ([*run.precoder, *run.link.pilots_by_sample()] for run in (first, second))
    for ours, theirs in zip(*station_outputs, strict=False):
        total += _relative_change(ours, theirs, same_station)
    return total


def _relative_change(first: Tensor, second: Tensor, watched: Tensor) -> float:
    if first.shape != second.shape:
        return math.inf
    size = first[watched].abs().sum().clamp_min(torch.finfo(torch.float32).tiny)
    return float(((second - first)[watched].abs().sum() / size).nan_to_num(math.inf))
