"""The hybrid bound: direct ascent on the sum rate. It finds a local optimum, so the true one is a little higher."""

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.precoder import Precoder, full_power, sum_rate
from hbf.maths import phasor
from hbf.precoding.analog import on_phase_grid
from hbf.precoding.digital import complete, gram_of, wmmse_step
from hbf.precoding.manifold import manifold

STEPS = 30
LEARNING_RATE = 0.1
"""Adam's first step, in radians, which falls linearly to 0 over the STEPS. Both were chosen by hand."""


def ascent(channels: Channels, noise: Tensor, bits: int | None) -> Precoder:
    """Maximise the sum rate over F = exp(j phase) and D, from MO-HB with WMMSE, for `noise` sigma^2 of `[S]`.

    The phases are rounded to `bits` at the end. A sample that would end below its start keeps the start.
    """
    beams = manifold(channels, noise)
    first = on_phase_grid(beams, bits)
    last = on_phase_grid(_ascend(beams, channels, noise), bits)
    start = complete(first, channels, noise, "wmmse")
    end = complete(last, channels, noise, "wmmse")
    better = (sum_rate(channels, end, noise) > sum_rate(channels, start, noise))[:, None, None]
    return Precoder(torch.where(better, last, first), torch.where(better[..., None], end.digital, start.digital))


def _ascend(analog: Tensor, channels: Channels, noise: Tensor) -> Tensor:
    """Return F (`[S, M, K]`) after alternating an Adam step on its phases at fixed D, and a WMMSE step on D."""
    phase = analog.angle().requires_grad_()
    digital = complete(analog, channels, noise, "wmmse").digital
    optimizer = torch.optim.Adam([phase])
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / STEPS)
        optimizer.zero_grad()
        with torch.enable_grad():
            loss = -sum_rate(channels, full_power(Precoder(phasor(phase), digital)), noise).sum()
            loss.backward()
        optimizer.step()
        analog = phasor(phase.detach())
        effective = channels.effective(analog).to(torch.complex128)
        digital = full_power(Precoder(analog, digital)).digital.to(torch.complex128)
        digital = wmmse_step(effective, gram_of(analog), digital, noise[:, None, None, None]).to(analog.dtype)
    return analog
