"""An eType II report (TS 38.214, 5.2.2.2.5) at rank 1 and for one polarisation: its bits, and what it describes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hbf.feedback.nr_beams import beam_directions
from hbf.feedback.quantizers import pack, unpack
from hbf.maths import delay_ramp, phasor, steering
from hbf.settings.nr import AMPLITUDE_BITS, PHASE_BITS, Layout, oversampling

TOP_AMPLITUDE = 2**AMPLITUDE_BITS - 1
"""Level k is the amplitude 2^(-(TOP_AMPLITUDE - k) / 2)."""
PHASES = 2**PHASE_BITS


class Report(NamedTuple):
    """What users report. Every field starts with the axes `[S, K]`, and coefficients go tap by tap."""

    offset: Tensor
    """O2 q1 + q2, which chooses one orthogonal set among the oversampled beams."""
    beams: Tensor
    """`[L]` ascending numbers N1 n2 + n1 within that set."""
    window: Tensor
    """i_1,5: the window of taps starts this far before the end of its length, or at tap 0 if this is 0."""
    slots: Tensor
    """`[M]` ascending places among the `window_taps`, of which the first is 0."""
    kept: Tensor
    """`[M L]`, the bitmap."""
    strongest: Tensor
    """The beam, from 0 to L - 1, whose coefficient at tap 0 is 1."""
    amplitudes: Tensor
    """`[M L]` levels."""
    phases: Tensor
    """`[M L]` multiples of 2 pi / 16."""


def subset_index(members: Tensor, size: int) -> Tensor:
    """Return the number `[...]` of each ascending subset `[..., L]` of range(size): sum_i C(size - 1 - n_i, L - i)."""
    count = members.shape[-1]
    return _binomials(size, count, members.device)[torch.arange(count, device=members.device), members].sum(-1)


def subset_members(index: Tensor, size: int, count: int) -> Tensor:
    """Undo `subset_index`. A number beyond the last subset, which only a bit error gives, wraps around."""
    rest = index % math.comb(size, count)
    members = index.new_zeros(*index.shape, count)
    for place, terms in enumerate(_binomials(size, count, index.device)):
        members[..., place] = (terms > rest[..., None]).sum(-1)  # the terms fall, so this is the first that fits
        rest = rest - terms[members[..., place]]
    return members


def _binomials(size: int, count: int, device: torch.device) -> Tensor:
    table = [[math.comb(size - 1 - member, count - place) for member in range(size)] for place in range(count)]
    return torch.tensor(table, dtype=torch.long, device=device).view(count, size)


def window_taps(window: Tensor, layout: Layout) -> Tensor:
    """Return the `[..., W]` ascending taps in each `window` (`[...]`). Those before tap 0 lie at the end of N3."""
    slots = torch.arange(layout.window, device=window.device)
    is_before_zero = (window[..., None] > 0) & (slots >= window[..., None])
    return slots + is_before_zero * (layout.subbands - layout.window)


def beam_vectors(offset: Tensor, beams: Tensor, array: tuple[int, int]) -> Tensor:
    """Return the `[..., L, antennas]` beams (O1 n1 + q1, O2 n2 + q2) of an `offset` `[...]` and `beams` `[..., L]`."""
    first, second = oversampling(array)
    along_y = first * (beams % array[0]) + offset[..., None] // second
    along_z = second * (beams // array[0]) + offset[..., None] % second
    return steering(beam_directions(along_y, along_z, array), array)


def precoders(report: Report, layout: Layout) -> Tensor:
    """Return the `[S, K, N3, antennas]` precoders of norm 1, in proportion to

    w[t] = sum_{i, f} beam_i amplitude_{i, f} exp(j 2 pi phase_{i, f} / 16) exp(j 2 pi t tap_f / N3).
    """
    amplitudes = 2 ** ((report.amplitudes - TOP_AMPLITUDE) / 2)
    coefficients = report.kept * amplitudes * phasor(report.phases * (2 * math.pi / PHASES))
    taps = window_taps(report.window, layout).gather(-1, report.slots)
    weights = delay_ramp(-taps, layout.subbands).mT @ coefficients.unflatten(-1, (layout.taps, layout.beams))
    unit = weights / weights.norm(dim=-1, keepdim=True).clamp_min(1e-12)  # the beams are orthogonal
    return unit @ beam_vectors(report.offset, report.beams, layout.array) / math.sqrt(math.prod(layout.array))


def _field_widths(layout: Layout) -> list[int]:
    """The indices, the bitmap, the amplitudes and the phases. With fewer coefficients, the last are padding."""
    others = layout.coefficients - 1
    bitmap = [1] * (layout.taps * layout.beams)
    return [*layout.widths, *bitmap, *[AMPLITUDE_BITS] * others, *[PHASE_BITS] * others]


def _is_strongest(strongest: Tensor, layout: Layout) -> Tensor:
    return torch.arange(layout.taps * layout.beams, device=strongest.device) == strongest[..., None]


def write(report: Report, layout: Layout) -> Tensor:
    """Return `[S, K, layout.bits]` values of -1 or +1."""
    is_sent = report.kept & ~_is_strongest(report.strongest, layout)
    sent_first = is_sent.long().argsort(dim=-1, descending=True, stable=True)[..., : layout.coefficients - 1]
    rank_of_strongest = report.kept.cumsum(-1).gather(-1, report.strongest[..., None])[..., 0] - 1
    fields = [
        report.offset,
        subset_index(report.beams, math.prod(layout.array)),
        report.window,
        subset_index(report.slots[..., 1:] - 1, layout.window - 1),
        rank_of_strongest,
        *report.kept.long().unbind(-1),
        *(report.amplitudes * is_sent).gather(-1, sent_first).unbind(-1),
        *(report.phases * is_sent).gather(-1, sent_first).unbind(-1),
    ]
    return pack(fields, _field_widths(layout))


def read(bits: Tensor, layout: Layout) -> Report:
    """Undo `write`. Any bits give a valid report, since some may have been flipped."""
    offset, beams, window, taps, rank_of_strongest, *rest = unpack(bits, _field_widths(layout))
    others = layout.coefficients - 1
    bitmap, amplitudes, phases = torch.stack(rest, -1).split([layout.taps * layout.beams, others, others], -1)
    ones_so_far = bitmap[..., : layout.beams].cumsum(-1)
    strongest = (ones_so_far > rank_of_strongest[..., None]).long().argmax(-1)
    is_strongest = _is_strongest(strongest, layout)
    is_listed = bitmap.bool() & ~is_strongest
    is_sent = is_listed & (is_listed.cumsum(-1) <= others)
    # Place 0 holds the values of the strongest, which are not sent.
    place = is_sent.cumsum(-1) * is_sent
    later_slots = subset_members(taps, layout.window - 1, layout.taps - 1) + 1
    return Report(
        offset=offset,
        beams=subset_members(beams, math.prod(layout.array), layout.beams),
        window=window % layout.window_starts,
        slots=torch.nn.functional.pad(later_slots, (1, 0)),
        kept=is_sent | is_strongest,
        strongest=strongest,
        amplitudes=torch.nn.functional.pad(amplitudes, (1, 0), value=TOP_AMPLITUDE).gather(-1, place),
        phases=torch.nn.functional.pad(phases, (1, 0)).gather(-1, place),
    )
