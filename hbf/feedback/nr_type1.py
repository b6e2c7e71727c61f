"""5G NR's Type I codebook (TS 38.214, 5.2.2.2.1) at rank 1, in mode 1 and for one polarisation."""

from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import Channels, PathChannels
from hbf.feedback.base import Feedback
from hbf.feedback.nr_beams import beam_directions, beam_energies, beam_grid
from hbf.feedback.quantizers import pack, unpack
from hbf.settings.nr import type1_widths


class Type1Feedback(Feedback[Channels]):
    """Names the one beam with the most energy over the band. It carries no gain, so the station assumes 1."""

    def choices(self) -> dict[str, Any]:
        """Return the size of a report."""
        return {"bits": sum(type1_widths(self.system.array))}

    def encode(self, estimates: Channels) -> Tensor:
        array = self.system.array
        best = beam_energies(estimates, array).flatten(-2).argmax(-1)
        _, columns = beam_grid(array)
        return pack([best // columns, best % columns], type1_widths(array))

    def decode(self, bits: Tensor) -> PathChannels:
        array = self.system.array
        along_y, along_z = unpack(bits, type1_widths(array))
        u, v = beam_directions(along_y, along_z, array)[:, :, None].unbind(-1)
        gain = torch.ones_like(u, dtype=torch.complex64)
        return PathChannels(gain, u, v, torch.zeros_like(u), array, self.system.subcarriers)
