"""A hybrid precoder by direct ascent on the sum rate. It finds a local optimum, so the true one is a little higher."""

import functools
import math

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.estimation.descent import descend
from hbf.link.precoder import Precoder, sum_rate
from hbf.link.wiring import wired
from hbf.maths import batch_innermost, phasor, quadratic_form
from hbf.precoding.analog import on_phase_grid, pca
from hbf.precoding.digital import complete, gram_of, rate_in_nats, solve_stage, unit_power, wmmse_step
from hbf.precoding.grid_search import search_phases
from hbf.precoding.manifold import manifold
from hbf.settings.baseline import MAX_SEARCHED_BITS
from hbf.settings.system import System

STEPS = 30
LEARNING_RATE = 0.1
"""Adam's first step, in radians, which falls linearly to 0 over the STEPS. Both were chosen by hand."""
SILENCE = 1e-24
"""Stands for the power of a D that is 0, as it is where no user has a channel."""


def ascent(channels: Channels, noise: Tensor, system: System) -> Precoder:
    """Maximise the sum rate over F = exp(j phase) and D, from MO-HB with WMMSE, for `noise` sigma^2 of `[S]`.

    Sub-arrays also start from PCA-HB, since MO-HB can turn them all to one user. The phases are then rounded to
    B_phase, and a coarse grid is searched from there. A sample that a step would make worse keeps what it had.
    """

    def better(start: Precoder, analog: Tensor) -> Precoder:
        end = complete(analog, channels, noise, "wmmse")
        gains = (sum_rate(channels, end, noise) > sum_rate(channels, start, noise))[:, None, None]
        assert start.analog is not None
        return Precoder(analog.where(gains, start.analog), end.digital.where(gains[..., None], start.digital))

    starts = [manifold(channels, noise, system)]
    if system.connection == "subarray":
        starts.append(pca(channels, system))
    ends = [_ascend(beams, channels, noise, system) for beams in starts]
    first, *others = (on_phase_grid(beams, system) for beams in starts + ends)
    best = functools.reduce(better, others, complete(first, channels, noise, "wmmse"))
    if system.phase_bits is None or system.phase_bits > MAX_SEARCHED_BITS:
        return best
    assert best.analog is not None
    return better(best, search_phases(best.analog, channels, noise, system))


def _ascend(analog: Tensor, channels: Channels, noise: Tensor, system: System) -> Tensor:
    """Return F (`[S, M, R]`) after alternating an Adam step on its phases at fixed D, and a WMMSE step on D.

    The rate of D at full power is that of D as it is, with the noise multiplied by ||F D||_F^2.
    """
    digital = solve_stage("wmmse", channels.effective(analog), gram_of(analog), noise)
    noise = noise.double()[:, None, None, None]
    has_moved = False

    def loss(phase: Tensor) -> Tensor:
        nonlocal digital, has_moved
        beams = wired(phasor(phase), system)
        effective = batch_innermost(channels.effective(beams)).to(torch.complex128)
        gram = gram_of(beams)
        if has_moved:
            with torch.no_grad():
                digital = wmmse_step(effective, gram, unit_power(digital, gram), noise)
        has_moved = True
        sent_power = quadratic_form(gram, digital)[..., None, None].clamp_min(SILENCE)
        return -rate_in_nats(effective, digital, noise * sent_power).mean(1).sum() / math.log(2)

    return wired(phasor(descend(analog.angle(), loss, STEPS, LEARNING_RATE)), system)
