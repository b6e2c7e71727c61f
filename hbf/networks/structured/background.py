"""The part of a user's channel that its feedback leaves out."""

import torch
from torch import Tensor, nn

from hbf.maths import centred_steering
from hbf.settings.system import System


class Background(nn.Module):
    """Where the paths that nobody reports tend to lie: the top eigenvectors of E[a a^H] over training directions."""

    vectors: Tensor

    def __init__(self, system: System, groups: int) -> None:
        super().__init__()
        self.array = system.array
        self.register_buffer("vectors", torch.zeros(groups, 3, system.antennas, dtype=torch.complex64))
        self.log_gain = nn.Parameter(torch.full((groups,), -0.3))

    def start_from(self, directions: Tensor) -> None:
        """Fit the vectors to `[X, 2]` directions."""
        beams, flat = centred_steering(directions, self.array), self.vectors.flatten(0, 1)
        values, vectors = torch.linalg.eigh(beams.T @ beams.conj() / len(beams))
        strongest = (vectors * values.clamp_min(0).sqrt()).T.flip(0)[: len(flat)]
        flat[: len(strongest)] = strongest

    def forward(self, snr: Tensor) -> Tensor:
        """Return `[S, K, groups, 3, M]` factors, shaped like those of paths, for users of strongest `snr` `[S, K]`."""
        return self.vectors * ((snr[..., None] + 1e-12).sqrt() * self.log_gain.exp())[..., None, None]
