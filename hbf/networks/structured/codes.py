"""How a user's paths become a Belief: through B bits in FDD, or directly in TDD."""

import math

import torch
from torch import Tensor, nn

from hbf.channels.tensors import PathChannels
from hbf.feedback.quantizers import MAX_VECTOR_BITS, DirectionCode, cluster_directions, pack, unpack
from hbf.maths import centred_indices, centred_steering, delay_ramp, phasor, power
from hbf.networks.structured.belief import TRAITS, Belief, Decoder
from hbf.settings.network import Structured
from hbf.settings.system import System

MAX_DIRECTION_BITS = 20
MAX_POWER_BITS = 6
ABSENT = 1e-3
"""Scales the power of a path whose direction has too few bits to mean anything."""
EXPLORATION = 0.1
"""The temperature, in nepers of gain, at which a user in training picks a beam."""


class Direct(nn.Module):
    """TDD: the base station has the estimates themselves."""

    def __init__(self, settings: Structured) -> None:
        super().__init__()
        self.paths = settings.paths
        self.decoder = Decoder(settings.paths, settings.scaled(settings.hidden))

    def forward(self, estimates: PathChannels, noise: Tensor) -> Belief:
        paths, floor = estimates.strongest(self.paths), noise[:, None, None]
        strength = power(paths.gain) + 1e-6
        # The error of a direction falls with its SNR and with the aperture.
        spread = (floor / (paths.subcarriers * strength + floor)).sqrt() / (4 * max(paths.array))
        belief = self.decoder(paths.directions, spread[..., None].expand(-1, -1, -1, 2), strength.log(), noise)
        at_centre = torch.sgn(paths.gain) * centred_steering(paths.directions, paths.array)[..., 0].conj()
        return belief._replace(rotation=(at_centre[..., None] * delay_ramp(paths.delay, paths.subcarriers)).mT)


class Code(nn.Module):
    """An FDD feedback code."""

    def start_from(self, estimates: PathChannels) -> None:
        """Fit the code to training estimates."""
        raise NotImplementedError

    def encode(self, estimates: PathChannels) -> Tensor:
        """Return `[S, K, b]` bits."""
        raise NotImplementedError

    def explore(self, estimates: PathChannels) -> tuple[Tensor, Tensor]:
        """Return the bits to train with, and the log of the chance `[S]` of choosing them."""
        return self.encode(estimates), estimates.delay.new_zeros(len(estimates))

    def decode(self, bits: Tensor, noise: Tensor) -> Belief:
        """Return what `bits` tell the base station."""
        raise NotImplementedError


def allocation(bits: int, system: System, settings: Structured) -> list[int]:
    """Return the bits of each path's direction and power, in turn. One more bit never takes one from a field."""
    resolved = math.log2(system.antennas)
    queue = []
    for path in range(settings.paths):
        lag = settings.tilt * math.sqrt(path)
        # A direction coarser than a beam says almost nothing, so a path's first bits queue together.
        queue += [(max(bit, resolved + 1) + lag if path else bit, 2 * path) for bit in range(MAX_DIRECTION_BITS)]
        first = resolved + (1.5 + lag if path else 6.5)
        queue += [(first + 3 * bit, 2 * path + 1) for bit in range(MAX_POWER_BITS)]
    taken = [field for _, field in sorted(queue)[:bits]]
    return [taken.count(field) for field in range(2 * settings.paths)]


class OrderedCode(Code):
    """Sends the directions and powers of the strongest paths. The weights do not depend on B."""

    centres: Tensor
    spreads: Tensor

    def __init__(self, system: System, settings: Structured) -> None:
        super().__init__()
        self.array, self.paths = system.array, settings.paths
        self.widths = allocation(system.feedback_bits, system, settings)
        self.decoder = Decoder(settings.paths, settings.scaled(settings.hidden))
        # The codebook of b bits is rows 2^b to 2^(b + 1).
        self.register_buffer("centres", 2 * torch.rand(2 ** (MAX_VECTOR_BITS + 1), 2) - 1)
        self.register_buffer("spreads", torch.full((2 ** (MAX_VECTOR_BITS + 1), 2), 0.1))

    def start_from(self, estimates: PathChannels) -> None:
        """Fit the direction codebooks of every size."""
        samples = estimates.directions[estimates.gain != 0]
        for bits in range(MAX_VECTOR_BITS + 1):
            rows = slice(2**bits, 2 ** (bits + 1))
            self.centres[rows], self.spreads[rows] = cluster_directions(samples, bits, self.array)

    def _code(self, bits: int) -> DirectionCode:
        return DirectionCode(
            bits, self.array, self.centres[2**bits : 2 ** (bits + 1)] if bits <= MAX_VECTOR_BITS else None
        )

    def encode(self, estimates: PathChannels) -> Tensor:
        """Power is sent as the first path's amplitude and the others' ratios to it."""
        paths, indices = estimates.strongest(self.paths), []
        amplitude = paths.gain.abs()
        for path in range(self.paths):
            direction_bits, power_bits = self.widths[2 * path : 2 * path + 2]
            share = amplitude[..., path] / (amplitude[..., 0] + 1e-12) if path else 1 - (-amplitude[..., 0]).exp()
            indices.append(self._code(direction_bits).encode(paths.directions[..., path, :]))
            indices.append((share * 2**power_bits).long().clamp_max(2**power_bits - 1))
        return pack(indices, self.widths)

    def decode(self, bits: Tensor, noise: Tensor) -> Belief:
        indices = unpack(bits, self.widths)
        fields: list[tuple[Tensor, Tensor, Tensor]] = []
        for path in range(self.paths):
            (direction_bits, power_bits), (cell, level) = (
                self.widths[2 * path : 2 * path + 2],
                indices[2 * path : 2 * path + 2],
            )
            code, share = self._code(direction_bits), (level + 0.5) / 2**power_bits
            direction = code.decode(cell)
            if direction_bits <= MAX_VECTOR_BITS:
                spread = self.spreads[2**direction_bits + cell]
            else:  # uniform error in a cell; a row of the disc is 0.7 of the full width on average
                spread = (direction.new_tensor([0.7 / code.u_levels, 1 / code.v_levels]) / math.sqrt(3)).expand_as(
                    direction
                )
            log_power = fields[0][2] + 2 * share.log() if path else 2 * (-(1 - share).log()).log()
            known = path == 0 or 2**direction_bits >= self.array[0] * self.array[1] / 4
            fields.append((direction, spread, log_power if known else log_power + math.log(ABSENT)))
        return self.decoder(*(torch.stack(field, 2) for field in zip(*fields, strict=True)), noise)


class Codebook(Code):
    """2^B learned beams. A user names the one with the best gain over all its paths, plus a learned bias."""

    def __init__(self, system: System) -> None:
        super().__init__()
        self.array, self.bits, size = system.array, system.feedback_bits, 2**system.feedback_bits
        self.direction = nn.Parameter(2 * torch.rand(size, 2) - 1)
        self.taper = nn.Parameter(torch.zeros(size, system.antennas))
        self.bias = nn.Parameter(torch.zeros(size))
        self.log_spread = nn.Parameter(torch.full((size, 2), -3.0))
        self.log_power = nn.Parameter(torch.zeros(size))
        self.traits = nn.Parameter(0.3 * torch.randn(size, TRAITS))

    def start_from(self, estimates: PathChannels) -> None:
        """Point a beam at each k-means cell of directions, as wide as the cell."""
        centres, spreads = cluster_directions(estimates.directions[estimates.gain != 0], self.bits, self.array)
        indices = centred_indices(self.array, centres.device)
        # A quadratic phase sweeps the beam across the part of the cell that its own width does not cover.
        sweep = (spreads - 0.6 / centres.new_tensor(self.array)).clamp_min(0)
        self.taper.copy_(sweep @ (indices.square() / indices.amax(-1, keepdim=True).clamp_min(1)))
        self.direction.copy_(centres)
        self.log_spread.copy_(spreads.clamp(1e-3, 0.08).log())

    def _scores(self, estimates: PathChannels) -> Tensor:
        beams = (centred_steering(self.direction, self.array) * phasor(self.taper)).detach()
        paths = estimates.gain[..., None] * centred_steering(estimates.directions, self.array)
        return (power(paths @ beams.mH).sum(-2) + 1e-9).log() + self.bias

    def encode(self, estimates: PathChannels) -> Tensor:
        return pack([self._scores(estimates).argmax(-1)], [self.bits])

    def explore(self, estimates: PathChannels) -> tuple[Tensor, Tensor]:
        scores = self._scores(estimates) / EXPLORATION
        # The Gumbel trick, with noise from the CPU's generator, which checkpoints hold.
        index = (scores - torch.empty(scores.shape).exponential_().log().to(scores)).argmax(-1, keepdim=True)
        return pack([index[..., 0]], [self.bits]), scores.log_softmax(-1).gather(-1, index).sum((1, 2))

    def decode(self, bits: Tensor, noise: Tensor) -> Belief:
        (index,) = unpack(bits, [self.bits])
        path = index[..., None]
        spread = self.log_spread[path].exp()
        return Belief(self.direction[path], spread, self.log_power[path], self.traits[index], self.taper[index])
