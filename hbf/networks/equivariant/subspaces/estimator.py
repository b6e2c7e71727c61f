"""A user estimates its strongest responses over the antennas from its pilots, under a mixture of Gaussian cells."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hbf.networks.delays import tap_filters
from hbf.networks.equivariant.subspaces.vectors import as_complex, as_real, unit_power

RANK = 16
"""A cell's covariance keeps this many eigenvectors. With 24 the rate on CDL-C is the same."""
WHITE = 0.003
"""This share of a tap's power may arrive from anywhere, whatever its cell."""
START_LOG_RIDGE = -5.0
"""The noise of a tap starts 22 dB below its power."""
START_LOG_TRUST = -0.5
"""The log-likelihoods start scaled by 0.6, since the cells are only a model of the channels."""
LEAST_LOG_ODDS = -30.0
"""A less likely cell is given these odds, which keeps denormal numbers from slowing a CPU."""


class Form(NamedTuple):
    """The fit decides these about a report, besides its weights."""

    shared: bool
    """All taps of a user lie in one cell, as where its clusters surround one direction. Otherwise each has its own."""
    cell_bits: int
    """Only the first 2^cell_bits cells are in use."""


class Estimate(NamedTuple):
    """It holds the T responses that a user is to describe."""

    response: Tensor
    """They are complex `[..., T, M]`, in the units of the channel."""
    cell: Tensor
    """The likeliest cell of each is an integer, `[..., T]`."""


def orthonormal_filters(signal: Tensor, count: int) -> Tensor:
    """Return `[..., count, N]` filters for the strongest delays of `[..., N, U]`, whose taps' covariances add up."""
    filters = tap_filters(signal, count)
    # CUDA would factor the batch one matrix at a time. They are tiny, and have no gradient.
    return torch.linalg.qr(filters.mH.cpu()).Q.to(signal.device).mH * signal.shape[-2] ** -0.5


class Estimator(nn.Module):
    """It takes a tap h of cell c to be Gaussian with the covariance C_c = sum_r g_cr g_cr^H + `WHITE` I, at any scale.

    Through the pilots W, with S_c = W C_c W^H + ridge I, a received tap t has the log-likelihood and the estimate

        l_c = -U ln(t^H S_c^-1 t) - ln det S_c,        h = sum_c softmax(trust l + bias)_c C_c W^H S_c^-1 t.

    Both follow from the pilots as they are sent, so they stay right when those learn or are rounded.
    """

    stored_form: Tensor

    def __init__(self, antennas: int, subcarriers: int, taps: int, cell_bits: int) -> None:
        super().__init__()
        self.taps = taps
        self.shared_taps = min(taps + 1, subcarriers)
        self.roots = nn.Parameter(torch.randn(2**cell_bits, RANK, 2 * antennas) / (2 * RANK) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(2**cell_bits))
        self.log_trust = nn.Parameter(torch.full((self.shared_taps,), START_LOG_TRUST))
        self.log_ridge = nn.Parameter(torch.full((), START_LOG_RIDGE))
        self.form = Form(shared=False, cell_bits=cell_bits)
        self.register_buffer("stored_form", torch.tensor(self.form))

    def set_form(self, form: Form) -> None:
        """Use `form` from now on, and say so in `state_dict`."""
        self.form = form
        self.stored_form.copy_(torch.tensor(form))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *rest)
        shared, cell_bits = self.stored_form.cpu().tolist()
        self.form = Form(bool(shared), cell_bits)

    def taps_of(self, signal: Tensor) -> Tensor:
        """Return the strongest taps of `[..., N, U]`: T of them, or one more where they share a cell."""
        if self.form.shared:
            return orthonormal_filters(signal, self.shared_taps) @ signal
        return tap_filters(signal, self.taps) @ signal

    def strongest(self, taps: Tensor, pilots: Tensor) -> Estimate:
        """Return what to report of the received `taps`, which came through the `[U, M]` `pilots`.

        Taps that share a cell are replaced by their T principal components, which hold more of the user's power.
        """
        response, logits = self(taps, pilots)
        if self.form.shared:
            # On the CPU, as the batched complex solver is reported to be wrong in torch's build for CUDA 12.6.
            mixtures = torch.linalg.eigh((response @ response.mH).detach().cpu()).eigenvectors.to(taps.device)
            response = mixtures.flip(-1)[..., : self.taps].mH @ response
        return Estimate(response, logits.argmax(-1).expand(response.shape[:-1]))

    def forward(self, taps: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor]:
        """Return h for each tap, and the logits of the cells: `[..., T, C]`, or `[..., 1, C]` for a shared cell."""
        rows, antennas = pilots.shape
        cells = 2**self.form.cell_bits
        combiner = pilots * antennas**-0.5
        roots = as_complex(self.roots[:cells])
        # Taps are rows here, so these are the transposes of C W^H, of S and of C W^H S^-1.
        cross = (roots @ combiner.mT).mH @ roots + WHITE * combiner.conj()
        seen = cross @ combiner.mT + self.log_ridge.exp() * torch.eye(rows, device=pilots.device)
        inverse = torch.linalg.inv_ex(seen).inverse
        gains = inverse @ cross

        direction = unit_power(taps)
        outer = direction.conj()[..., :, None] * direction[..., None, :]
        surprise = _hermitian_entries(outer) @ _hermitian_entries(inverse).mT
        likelihood = -rows * surprise.clamp_min(1e-6).log() - torch.linalg.slogdet(seen).logabsdet
        evidence = likelihood * self.log_trust[: taps.shape[-2], None].exp()
        if self.form.shared:
            evidence = evidence.sum(-2, keepdim=True)
        logits = evidence + self.bias[:cells]

        chances = logits.log_softmax(-1).clamp_min(LEAST_LOG_ODDS).exp()
        mean_gain = as_complex(chances @ as_real(gains).flatten(1)).unflatten(-1, (rows, antennas))
        if self.form.shared:
            return taps @ mean_gain.squeeze(-3), logits
        return (taps[..., None, :] @ mean_gain).squeeze(-2), logits


def _hermitian_entries(matrices: Tensor) -> Tensor:
    """Return Re A + Im A as `[..., U^2]`. For Hermitian A and B, the dot product of these is trace(A B)."""
    return (matrices.real + matrices.imag).flatten(-2)
