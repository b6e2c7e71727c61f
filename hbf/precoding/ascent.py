"""A hybrid precoder by direct ascent on the sum rate. It finds a local optimum, so the true one is a little higher."""

import math

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.estimation.descent import descend
from hbf.link.precoder import Precoder, sum_rate
from hbf.maths import batch_innermost, phasor, quadratic_form
from hbf.precoding.analog import on_phase_grid
from hbf.precoding.digital import complete, gram_of, rate_in_nats, solve_stage, unit_power, wmmse_step
from hbf.precoding.manifold import manifold

STEPS = 30
LEARNING_RATE = 0.1
"""Adam's first step, in radians, which falls linearly to 0 over the STEPS. Both were chosen by hand."""
SILENCE = 1e-24
"""Stands for the power of a D that is 0, as it is where no user has a channel."""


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
    """Return F (`[S, M, K]`) after alternating an Adam step on its phases at fixed D, and a WMMSE step on D.

    The rate of D at full power is that of D as it is, with the noise multiplied by ||F D||_F^2.
    """
    digital = solve_stage("wmmse", channels.effective(analog), gram_of(analog), noise)
    noise = noise.double()[:, None, None, None]
    has_moved = False

    def loss(phase: Tensor) -> Tensor:
        nonlocal digital, has_moved
        beams = phasor(phase)
        effective = batch_innermost(channels.effective(beams)).to(torch.complex128)
        gram = gram_of(beams)
        if has_moved:
            with torch.no_grad():
                digital = wmmse_step(effective, gram, unit_power(digital, gram), noise)
        has_moved = True
        sent_power = quadratic_form(gram, digital)[..., None, None].clamp_min(SILENCE)
        return -rate_in_nats(effective, digital, noise * sent_power).mean(1).sum() / math.log(2)

    return phasor(descend(analog.angle(), loss, STEPS, LEARNING_RATE))
