"""Feedback with 5G NR's enhanced Type II codebook. The standard fixes the report, and how a user chooses it is ours."""

import math
from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import Channels, DenseChannels
from hbf.feedback import nr_report
from hbf.feedback.base import Calibration, Feedback
from hbf.feedback.nr_beams import beam_energies
from hbf.feedback.nr_report import PHASES, TOP_AMPLITUDE, Report
from hbf.maths import phasor, power, principal_vector
from hbf.settings.nr import Layout, oversampling

WEAKEST_KEPT = 2 ** (-TOP_AMPLITUDE / 2) / 2
"""A coefficient below this is nearer to 0 than to the lowest amplitude level, so it is left out."""


class EType2Feedback(Feedback[Channels]):
    """Describes each subband's precoder by a few coefficients of L orthogonal beams and M delay taps.

    The report carries no gain, so the station takes sqrt(antennas) times the precoder for the channel.
    """

    layout: Layout

    def fit(self, calibration: Calibration[Channels]) -> None:
        """Choose the layout with the best validation sum rate, among those that the settings and B allow."""

        def sum_rate(layout: Layout) -> float:
            self.layout = layout
            return calibration.sum_rate(self)

        layouts = self.settings.etype2_layouts(self.system)
        self.layout = max(layouts, key=sum_rate) if len(layouts) > 1 else layouts[0]

    def choices(self) -> dict[str, Any]:
        """Return the layout and its size."""
        return {key: getattr(self.layout, key) for key in ("combination", "subbands", "coefficients", "bits")}

    def encode(self, estimates: Channels) -> Tensor:
        return nr_report.write(choose_report(estimates, self.layout), self.layout)

    def decode(self, bits: Tensor) -> DenseChannels:
        precoders = nr_report.precoders(nr_report.read(bits, self.layout), self.layout)
        subband = _subband_of(self.system.subcarriers, self.layout, bits.device)
        return DenseChannels(math.sqrt(self.system.antennas) * precoders[:, :, subband])


def choose_report(channels: Channels, layout: Layout) -> Report:
    """Return the report that keeps the strongest beams, then their strongest taps, then the strongest coefficients."""
    offset, beams = _choose_beams(channels, layout)
    in_beams = channels.dense() @ nr_report.beam_vectors(offset, beams, layout.array).mH
    spectrum, strongest = _relative_to_strongest(torch.fft.fft(_subband_weights(in_beams, layout), dim=-2))
    window, slots = _choose_taps(power(spectrum).sum(-1), layout)
    taps = nr_report.window_taps(window, layout).gather(-1, slots)
    coefficients = spectrum.take_along_dim(taps[..., None], -2).flatten(-2)

    # The strongest ranks first even in a tie, or if the channel is 0.
    sizes = coefficients.abs().scatter(-1, strongest[..., None], math.inf)
    largest = sizes.topk(layout.coefficients)
    kept = torch.zeros_like(sizes, dtype=torch.bool).scatter(-1, largest.indices, largest.values > WEAKEST_KEPT)
    amplitudes = (TOP_AMPLITUDE + 2 * sizes.log2()).round().clamp(0, TOP_AMPLITUDE).long()
    phases = (coefficients.angle() * (PHASES / (2 * math.pi))).round().long() % PHASES
    return Report(offset, beams, window, slots, kept, strongest, amplitudes, phases)


def _subband_of(subcarriers: int, layout: Layout, device: torch.device) -> Tensor:
    """Return the subband `[N]` of each subcarrier."""
    return torch.arange(subcarriers, device=device) * layout.subbands // subcarriers


def _choose_beams(channels: Channels, layout: Layout) -> tuple[Tensor, Tensor]:
    """Return the offset `[S, K]` and the L beams `[S, K, L]` of its orthogonal set that hold the most energy."""
    array = layout.array
    first, second = oversampling(array)
    energies = beam_energies(channels, array).unflatten(3, (array[1], second)).unflatten(2, (array[0], first))
    by_offset = torch.einsum("skapbq->skpqba", energies).flatten(4).flatten(2, 3)
    best = by_offset.topk(layout.beams)
    offset = best.values.sum(-1).argmax(-1)
    beams = best.indices.take_along_dim(offset[..., None, None], -2)[:, :, 0]
    return offset, beams.sort().values


def _subband_weights(in_beams: Tensor, layout: Layout) -> Tensor:
    """Return the unit top eigenvector `[S, K, N3, L]` of each subband, for channels `[S, K, N, L]` in the beams.

    Each is turned so that the user's strongest beam is real. With arbitrary phases, the taps would smear.
    """
    samples, users, subcarriers, beams = in_beams.shape
    if subcarriers > layout.subbands:
        outer = in_beams.conj()[..., :, None] * in_beams[..., None, :]
        subband = _subband_of(subcarriers, layout, in_beams.device)
        covariance = outer.new_zeros(samples, users, layout.subbands, beams, beams).index_add(2, subband, outer)
        vectors = principal_vector(covariance)
    else:
        vectors = in_beams
    unit = vectors / vectors.norm(dim=-1, keepdim=True).clamp_min(1e-30)
    reference = power(unit).sum(-2, keepdim=True).argmax(-1, keepdim=True)
    return unit * phasor(-unit.take_along_dim(reference, -1).angle())


def _relative_to_strongest(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """Shift and scale `[S, K, N3, L]` so that its strongest entry is 1 at tap 0. Return it and that entry's beam."""
    subbands, beams = spectrum.shape[-2:]
    peak = power(spectrum).flatten(-2).argmax(-1, keepdim=True)
    value = spectrum.flatten(-2).gather(-1, peak)
    taps = (torch.arange(subbands, device=spectrum.device) + peak // beams) % subbands
    scale = value.conj() / power(value).clamp_min(1e-30)
    return spectrum.take_along_dim(taps[..., None], -2) * scale[..., None], peak[..., 0] % beams


def _choose_taps(energies: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """Return the window `[S, K]` and its M slots `[S, K, M]` that hold most of the `energies` `[S, K, N3]`."""
    windows = nr_report.window_taps(torch.arange(layout.window_starts, device=energies.device), layout)
    best = energies[..., windows[:, 1:]].topk(layout.taps - 1)
    window = best.values.sum(-1).argmax(-1)
    later_slots = best.indices.take_along_dim(window[..., None, None], -2)[:, :, 0] + 1
    return window, torch.nn.functional.pad(later_slots.sort().values, (1, 0))
