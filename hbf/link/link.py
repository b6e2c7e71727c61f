"""The air between a method and the channels: noisy pilots in, B bits a user back."""

import math
from typing import Protocol

import torch
from torch import Tensor, nn

from hbf.channels.given import Given, as_channels, check_fit
from hbf.channels.tensors import Channels, copied, tensors_of
from hbf.errors import ArgumentError, ConstraintError
from hbf.link.constraints import check_pilots
from hbf.link.draws import Draws
from hbf.link.impairments import ImpairedChannels, LinkErrors, as_sounded
from hbf.link.placement import in_precision_of
from hbf.settings.system import System

NOISE_RIDGE = 1e-6
"""Added to the TDD noise covariance, whose diagonal is at most 1, so that equal rows have a Cholesky factor."""


class Sender(Protocol):
    """What a link must know of the method that uses it."""

    system: System
    training: bool
    perfect_csi: bool


class Link:
    """A link is a method's only view of a batch of channels. It counts the pilots and the feedback bits spent."""

    def __init__(self, method: Sender, channels: Given, generator: torch.Generator | None) -> None:
        """Draw each sample's SNR from the system of `method`, which may be any `Method`.

        A CPU `generator` gives the same noise on every device. With None, the channels' device draws its own. The
        checks that read tensor values are skipped while `method` trains.
        """
        if not hasattr(method, "system") or not (generator is None or isinstance(generator, torch.Generator)):
            raise ArgumentError("a link takes an hbf.Method, channels, and a torch.Generator or None")
        system = method.system
        if not isinstance(channels, Channels):
            channels = as_channels(channels)
        if tensors_of(channels)[0].dtype == torch.complex128 and isinstance(method, nn.Module):
            weight = next(method.parameters(), None)
            channels = channels if weight is None else in_precision_of(weight, channels)
        check_fit(channels, system)
        self._system = system
        self._draws = Draws(generator, channels.device)
        self._noise = 10 ** (-self._draws.mix(system.snr_db, len(channels)) / 10)
        self.noise = self._noise.clone()
        """Both ends know these `[S]` noise variances sigma^2. Changing this copy does not change the noise."""
        self._channels = as_sounded(channels)
        self._errors = LinkErrors(channels, self._draws) if isinstance(channels, ImpairedChannels) else None
        self._checked = not method.training
        self._perfect_csi = method.perfect_csi
        self.rows_used = 0
        """This counts the pilot rows sent so far."""
        self.bits_used = 0
        """This counts the bits that each user has fed back so far."""

    def sound(self, pilots: Tensor) -> Tensor:
        """Return y[k, n] = W h[k, n] + z as `[S, K, N, U]`, where W = pilots / sqrt(M).

        `pilots` is `[U, M]`, or `[S, U, M]` to adapt to earlier observations, with modulus 1. In FDD a row is a
        symbol and z is white. In TDD R rows are one symbol's combiner W_q, and its noise has covariance
        sigma^2 W_q W_q^H. There each chain's row is 0 outside its sub-array, if it has one. Calls add up to at most
        `system.measurements` rows.
        """
        system = self._system
        rows = pilots.shape[-2]
        self.rows_used += rows
        if self.rows_used > system.measurements:
            raise ConstraintError(f"{self.rows_used} pilot rows were used; the system has {system.measurements}")
        if system.duplex == "tdd" and rows % system.chains:
            raise ConstraintError(f"a TDD symbol has {system.chains} combiner rows, so {rows} rows do not fit")
        if self._checked:
            check_pilots(pilots, system)
        combiner = pilots / math.sqrt(system.antennas)
        signal = self._channels.project(combiner)
        deviation = (self._noise / 2).sqrt()[:, None, None, None, None]
        noise = torch.view_as_complex(self._draws.normal(*signal.shape, 2).mul_(deviation)).to(signal)
        if system.duplex == "tdd":
            noise = (noise.flatten(1, 2) @ noise_factor(combiner, system.chains).mT).view(signal.shape)
        return signal + noise

    def feed_back(self, bits: Tensor) -> Tensor:
        """Carry `[S, K, b]` values of -1 or +1 to the base station. Calls add up to at most B bits."""
        if bits.ndim != 3 or bits.shape[:2] != self._channels.shape[:2] or bits.is_complex():
            raise ConstraintError(f"feedback must be real [samples, users, bits], not {bits.dtype} {list(bits.shape)}")
        self.bits_used += bits.shape[-1]
        if self.bits_used > self._system.feedback_bits:
            raise ConstraintError(f"{self.bits_used} bits were fed back; the system has {self._system.feedback_bits}")
        if self._checked and (bits.abs() != 1).any():
            raise ConstraintError("every feedback value must be -1 or +1")
        return bits if self._errors is None else self._errors.corrupt(bits)

    def perfect_csi(self) -> Channels:
        """Return a copy of the true channels at the time of the pilots, to a method that declares `perfect_csi`."""
        if not self._perfect_csi:
            raise ConstraintError("a method that reads the true channels must set perfect_csi = True")
        return copied(self._channels)


class RecordingLink(Link):
    """A link that keeps a copy of what crosses it, call by call."""

    def __init__(self, method: Sender, channels: Channels, generator: torch.Generator | None) -> None:
        super().__init__(method, channels, generator)
        self.pilots: list[Tensor] = []
        self.received: list[Tensor] = []
        self.bits: list[Tensor] = []
        """As the users sent them."""
        self.delivered: list[Tensor] = []
        """The bits as they reached the station."""

    def sound(self, pilots: Tensor) -> Tensor:
        received = super().sound(pilots)
        self.pilots.append(pilots.clone())
        self.received.append(received.clone())
        return received

    def feed_back(self, bits: Tensor) -> Tensor:
        delivered = super().feed_back(bits)
        self.bits.append(bits.clone())
        self.delivered.append(delivered.clone())
        return delivered

    def pilots_by_sample(self) -> list[Tensor]:
        """Return the pilots of each call as `[S, U, M]`, also where the samples share them."""
        return [pilots.expand(len(self._noise), -1, -1) for pilots in self.pilots]


def channels_at_data(link: Link) -> Channels:
    """Return the channels on which a precoder is scored. It is for scorers and trainers, and no method's to read."""
    return link._channels if link._errors is None else link._errors.at_data()


def true_noise(link: Link) -> Tensor:
    """Return the `[S]` noise variances of a link, whatever a method has done to `link.noise`."""
    return link._noise


def noise_factor(combiner: Tensor, chains: int) -> Tensor:
    """Return the lower-triangular C of `[..., U, U]` with C C^H = blockdiag_q(W_q W_q^H).

    W_q is `chains` consecutive rows of the TDD `combiner` (`[..., U, M]`).
    """
    symbol = torch.arange(combiner.shape[-2], device=combiner.device) // chains
    precise = combiner.to(torch.complex128)
    covariance = (precise @ precise.mH) * (symbol[:, None] == symbol)
    ridge = NOISE_RIDGE * torch.eye(len(symbol), device=combiner.device)
    factor: Tensor = torch.linalg.cholesky_ex(covariance + ridge).L
    return factor.to(combiner.dtype)
