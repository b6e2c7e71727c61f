"""Blind calibration of an array: its gain and phase errors, from channels alone. The constants were chosen by hand."""

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.estimation.delay_angle import best_direction, strongest_delay
from hbf.estimation.dictionary import Dictionary
from hbf.maths import delay_ramp, phasor, power, steering

ROUNDS = 4
BATCH = 256
OVERSAMPLING = 2
"""Of delays and directions. With every antenna heard and no noise, a coarse search finds the strongest path."""
MIN_GAIN = 1e-3
"""Keeps the response of a dead antenna invertible."""


def estimate_response(channels: Channels, array: tuple[int, int]) -> Tensor:
    """Return the `[M]` factors c with which channels look most like c * (a sum of steering vectors).

    |c_m|^2 is antenna m's share of the mean power. For the phases, each user's strongest delay tap y is taken for one
    path, y = c * g a(u, v). The paths, and then arg c_m = arg sum_users conj(g a_m) y_m, are fitted in turn. A common
    phase and a phase ramp stay unknown, and only move every direction alike.
    """
    taps = []
    energy = torch.zeros(channels.shape[-1], device=channels.device)
    for batch in channels.split(BATCH):
        h = batch.dense().flatten(0, 1)
        ramp = delay_ramp(strongest_delay(h, OVERSAMPLING), h.shape[1])
        taps.append((ramp.conj()[:, None] @ h)[:, 0])
        energy += power(h).sum((0, 1))
    gain = (energy / energy.mean().clamp_min(1e-30)).sqrt().clamp_min(MIN_GAIN)

    dictionary = Dictionary.of_every_antenna(array, channels.device, OVERSAMPLING * max(array))
    response = gain + 0j
    for _ in range(ROUNDS):
        matched = torch.stack([(_one_path(y / response, dictionary).conj() * y).sum(0) for y in taps]).sum(0)
        response = gain * phasor(matched.angle())
    return response


def _one_path(y: Tensor, dictionary: Dictionary) -> Tensor:
    """Return the g a(u, v) nearest to each row of `y` (`[X, M]`)."""
    beam = steering(best_direction(y, dictionary), dictionary.array)
    return beam * (beam.conj() * y).mean(-1, keepdim=True)
