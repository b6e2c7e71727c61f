"""These terms of the loss teach where the sum rate has no gradient, or only a noisy one.

They compare with the true taps h of `[S, K, T, M]`: the channel through the filters that gave the received taps. These
are scaled so that |h^H f|^2 is the SNR of a lone tap under a beam f of modulus 1 that has 1 / K of the power. Only
training sees them. The constants are tuned at B = 8 and 32 in the reference setting.
"""

import torch
from torch import Tensor

from hbf.channels.tensors import Channels, PathChannels
from hbf.link.utility import utility_of
from hbf.maths import power

SHARPNESS = 3.0
"""Near 0 `cell_loss` is an expected rate, which settles on the first cells that work. At 3 it goes on exploring."""
BALANCE = 0.5
"""It rewards an even use of the cells. Without it a third of them end up unused."""
TEMPERATURE = 0.3
"""It is in bit/s/Hz. Without it the weaker taps are soon never drawn, and the choice stops learning."""
FIT_FLOOR = 16.0
"""A missed SNR below this hardly matters. Above it the loss is logarithmic, so a wrong cell does not swamp the rest."""


def true_taps(channels: Channels, filters: Tensor, noise: Tensor) -> Tensor:
    """Return h for `filters` of `[S, K, T, N]` and sigma^2 of `[S]`."""
    _, users, _, antennas = channels.shape
    scale = (antennas * users * noise).rsqrt()
    filters = filters * scale[:, None, None, None]
    if isinstance(channels, PathChannels):  # filtering the factors spares a tenth of a step
        return filters @ channels._spectral @ channels._spatial
    return filters @ channels.dense()


def cell_loss(logits: Tensor, cell_beams: Tensor, truth: Tensor) -> Tensor:
    """Return minus a soft maximum of the rate that a tap would have alone, served by the beam f_c of its cell:

        -(1 / s) mean ln sum_c p_c (1 + |h^H f_c|^2)^s  -  BALANCE entropy(mean p),    with s = SHARPNESS.

    It trains the pilots, the choice p = softmax(`logits`) of `[S, K, T, C]`, and `cell_beams` of `[C, M]`.
    """
    log_chances = logits.log_softmax(-1)
    lone_rates = (1 + power(truth @ cell_beams.mH)).log()
    soft_best = log_chances.add(lone_rates, alpha=SHARPNESS).logsumexp(-1).mean()
    use = log_chances.exp().mean((0, 1, 2))
    minus_entropy = (use * (use + 1e-12).log()).sum()
    return BALANCE * minus_entropy - soft_best / SHARPNESS


def fit_loss(response: Tensor, truth: Tensor, full: Tensor) -> Tensor:
    """Return mean ln(1 + (M ||h||^2 - |h^H a|^2) / FIT_FLOOR): the SNR that the decoded responses a miss.

    `response` holds the planes of a, `[S, K, T, 2, M]`, and `full` is the `full_snr` of `truth`.
    """
    decoded = torch.complex(*response.unbind(-2))
    missed = full - power((decoded * truth.conj()).sum(-1))
    return (missed.relu() / FIT_FLOOR).log1p().mean()


def choice_loss(log_chance: Tensor, sum_rates: Tensor, full: Tensor) -> Tensor:
    """Return the score-function loss of drawing the served taps, from their `log_chance` and `sum_rates` of `[S]`.

    The baseline is the sum rate of the strongest taps at their `full` SNR, which takes the fading out of the reward.
    A reward for entropy keeps the draws going: a tap that costs x bit/s/Hz ends up with odds of exp(-x / TEMPERATURE).
    """
    baseline = utility_of((1 + full[:, None, :, 0]).log2())
    advantage = sum_rates.detach() - baseline - TEMPERATURE * log_chance.detach()
    return ((advantage.mean() - advantage) * log_chance).mean()


def full_snr(truth: Tensor) -> Tensor:
    """Return M ||h||^2 as `[S, K, T]`, which no beam exceeds."""
    return truth.shape[-1] * torch.view_as_real(truth).square().sum((-2, -1))
