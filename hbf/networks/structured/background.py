"""The part of a user's channel that its feedback leaves out."""

import torch
from torch import Tensor, nn

from hbf.maths import centred_steering
from hbf.settings.system import System

STARTING_LOG_GAIN = -0.3
"""The background starts with at most exp(-0.6) = 0.55 of the first path's power. Chosen by hand."""


class Background(nn.Module):
    """Where the paths that nobody reports tend to lie.

    With the top eigenpairs (lambda_i, e_i) of E[a a^H] over training directions, a user whose first path has the
    SNR s gets the vectors v_i = exp(log_gain) sqrt(s lambda_i) e_i. They come in groups of three, as a path's do,
    and each group learns its gain.
    """

    vectors: Tensor

    def __init__(self, system: System, groups: int) -> None:
        super().__init__()
        self.array = system.array
        self.register_buffer("vectors", torch.zeros(groups, 3, system.antennas, dtype=torch.complex64))
        self.log_gain = nn.Parameter(torch.full((groups,), STARTING_LOG_GAIN))

    def start_from(self, directions: Tensor) -> None:
        """Fit the vectors to `[X, 2]` directions."""
        beams = centred_steering(directions, self.array)
        flat = self.vectors.flatten(0, 1)
        values, vectors = torch.linalg.eigh(beams.T @ beams.conj() / len(beams))
        strongest = (vectors * values.clamp_min(0).sqrt()).T.flip(0)[: len(flat)]
        flat[: len(strongest)] = strongest

    def forward(self, snr: Tensor) -> Tensor:
        """Return `[S, K, groups, 3, M]` factors, shaped like those of paths, for users of strongest `snr` `[S, K]`."""
        return self.vectors * ((snr[..., None] + 1e-12).sqrt() * self.log_gain.exp())[..., None, None]
