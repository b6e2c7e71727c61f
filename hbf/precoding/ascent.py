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


def ascent(channels: Channels, noise: Tensor, bits: int | None) -> Precoder:
    """From MO-HB with WMMSE, alternate an Adam step on the phases and a WMMSE step. No sample ends below its start."""
    beams = manifold(channels, noise)
    start = complete(on_phase_grid(beams, bits), channels, noise, "wmmse")
    phase, digital = beams.angle().requires_grad_(), complete(beams, channels, noise, "wmmse").digital
    optimizer = torch.optim.Adam([phase])
    for step in range(STEPS):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / STEPS)
        optimizer.zero_grad()
        with torch.enable_grad():
            (-sum_rate(channels, full_power(Precoder(phasor(phase), digital)), noise).sum()).backward()
        optimizer.step()
        analog = phasor(phase.detach())
        digital = full_power(Precoder(analog, digital)).digital
        precise = (tensor.to(torch.complex128) for tensor in (channels.effective(analog), gram_of(analog), digital))
        digital = wmmse_step(*precise, noise[:, None, None, None]).to(analog.dtype)  # type: ignore[call-arg]
    end = complete(on_phase_grid(analog, bits), channels, noise, "wmmse")
    better = (sum_rate(channels, end, noise) > sum_rate(channels, start, noise))[:, None, None]
    assert start.analog is not None
    assert end.analog is not None
    return Precoder(
        torch.where(better, end.analog, start.analog), torch.where(better[..., None], end.digital, start.digital)
    )
