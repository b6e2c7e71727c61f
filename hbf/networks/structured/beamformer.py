"""From beliefs to a precoder: closed-form solves whose weights small networks choose, shared by all users."""

import torch
from torch import Tensor, nn

from hbf.link.precoder import Precoder, full_power
from hbf.maths import centred_indices, centred_steering, matmul, phase_shifters, phasor, power
from hbf.networks.structured.background import Background
from hbf.networks.structured.belief import TRAITS, Belief, Correction, log_feature
from hbf.precoding.digital import gram_of, ridge_solve
from hbf.precoding.nulling import best_common_phase, nulling_step, other_users
from hbf.settings.network import Structured
from hbf.settings.system import System

NULLING_STEPS = 2
DIGITAL_ROUNDS = 2


class Beamformer(nn.Module):
    """Steers each beam at its user, bends it away from the others' paths, and adds a digital stage.

    A path with an uncertain direction has the covariance of three vectors: its steering vector a, and the two
    derivatives of a scaled by the spreads. Nulling all three makes a null as wide as the uncertainty.
    """

    def __init__(self, system: System, settings: Structured) -> None:
        super().__init__()
        self.system, self.caution, hidden = system, settings.caution, settings.scaled(settings.hidden)
        self.background = Background(system, settings.background) if settings.background else None
        self.pairs = Correction(9 + 2 * TRAITS, hidden, 3)
        self.rounds = nn.ModuleList(Correction(9 + 2 * TRAITS, hidden, 3) for _ in range(DIGITAL_ROUNDS))

    def forward(self, belief: Belief, noise: Tensor) -> Precoder:
        system = self.system
        indices = centred_indices(system.array, noise.device)
        beams = centred_steering(belief.direction, system.array)
        snr = (belief.log_power - noise.log()[:, None, None]).exp() / system.users
        shapes = nn.functional.pad(belief.spread[..., None] * indices, (0, 0, 1, 0), value=1.0)
        factors = beams[..., None, :] * (shapes * (snr[..., None, None] + 1e-12).sqrt())
        if self.background is not None:
            factors = torch.cat([factors, self.background(snr[..., 0])], 2)
        phase, nulled = self._choose(belief, beams, snr, factors)
        for _ in range(NULLING_STEPS if system.users > 1 else 0):
            phase = phase + nulling_step(phase, nulled)
        if system.phase_bits is not None:
            phase = phase + best_common_phase(phase, nulled, system.phase_bits)
        analog = phase_shifters(phase, system.phase_bits).mT
        digital = full_power(Precoder(analog, self._digital(analog, factors, belief).to(analog.dtype))).digital
        return Precoder(analog, digital.expand(-1, system.subcarriers, -1, -1))

    def _choose(self, belief: Belief, beams: Tensor, snr: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Return each beam's phases `[S, K, M]`, and the weighted vectors `[S, K, X, M]` that it should avoid."""
        system, paths = self.system, beams.shape[2]
        others = other_users(system.users, beams.device)
        if belief.taper is not None:
            beams = beams * phasor(belief.taper)[:, :, None]
        # Axes below: sample, user, own path, other user, that user's path.
        theirs = factors[:, others]
        leak = power(beams @ theirs.flatten(2, 4).mH).unflatten(-1, theirs.shape[2:5]).sum(-1) / system.antennas
        relative = (belief.log_power - belief.log_power[..., :1]) / 4
        alone = torch.stack([log_feature(snr), relative, log_feature(belief.spread.sum(-1))], -1)
        alone = torch.cat([alone, belief.traits[:, :, None].expand(-1, -1, paths, -1)], -1)
        unreported = (0, factors.shape[2] - paths)
        described = nn.functional.pad(alone, (0, 0, *unreported), value=-1.0)
        ours, their_own = torch.broadcast_tensors(alone[:, :, :, None, None], described[:, others][:, :, None])
        strength = torch.cat([snr, snr[..., :1].expand(-1, -1, unreported[1])], -1)
        overlap = leak / (system.antennas * strength[:, others][:, :, None] + 1e-9)
        shared = torch.stack([log_feature(leak), log_feature(overlap), overlap], -1)
        deterrent, *weights = self.pairs(torch.cat([shared, ours, their_own], -1)).unbind(-1)
        merit = 16 * relative + 4 * deterrent.sum((-2, -1)) - torch.arange(paths, device=beams.device).sign()
        if self.caution:
            # Training alone seldom learns to switch paths, because a blend of two is worse than either.
            merit = 4 * (merit - 4 * (1 + self.caution * leak.sum((-2, -1))).log())
        choice = merit.softmax(-1)
        target = (choice[..., None] * beams).sum(2)
        # A leak that is large against the noise matters less than in proportion, and is left to the digital stage.
        log_weight = torch.stack([weights[0], weights[1], weights[1]], -1) - (1 + leak / 8).log()[..., None] / 2
        # The background is too broad to null, so it starts by only steering the choice.
        log_weight = log_weight - 1.5 * (torch.arange(factors.shape[2], device=beams.device) >= paths)[:, None]
        weight = (choice[..., None, None, None] * log_weight).sum(2).exp()
        return torch.atan2(target.imag, target.real + 1e-9), (theirs * weight[..., None]).flatten(2, 4)

    def _digital(self, analog: Tensor, factors: Tensor, belief: Belief) -> Tensor:
        """Return D as `[S, 1 or N, K, K]`: beams of best signal to leakage, with learned weights and powers."""
        samples, antennas, users = analog.shape
        by_path = (factors.conj().flatten(1, 3) @ analog).unflatten(1, factors.shape[1:4]).to(torch.complex128)
        effective, gram, others = by_path.flatten(2, 3), gram_of(analog), other_users(users, analog.device)
        covariance = (effective.mH @ effective)[:, None]
        log_weight, log_share = analog.real.new_zeros(samples, users, users - 1), analog.real.new_zeros(samples, users)
        rivals = others.expand(samples, -1, -1)
        overlap = (power(gram[:, 0]).float() / antennas**2).gather(-1, rivals)
        # Lets two users who reported the same thing be treated differently.
        order = overlap * (others - torch.arange(users, device=analog.device)[:, None]).sign()
        for network in self.rounds if users > 1 else ():
            beams = _best_beams(covariance, gram, log_weight, log_share)
            gains = power(matmul(effective, beams)).sum(2).float()  # [S, receiver, beam]
            signal, share = log_feature(gains.diagonal(dim1=1, dim2=2)), users * log_share.softmax(-1) - 1
            suffered, caused = (log_feature(side.gather(-1, rivals)) for side in (gains, gains.mT))
            alone = torch.cat([signal[..., None], share[..., None], belief.traits], -1)
            ours, theirs = torch.broadcast_tensors(alone[:, :, None], alone[:, others])
            shared = torch.stack([suffered, caused, overlap, log_feature(1 - overlap.clamp_max(1)), order], -1)
            weight, share, contest = network(torch.cat([shared, ours, theirs], -1)).unbind(-1)
            log_weight, log_share = log_weight + weight, log_share + (share + 8 * overlap * contest).sum(-1)
        if belief.rotation is not None:
            # With known phases the paths add up on each subcarrier; only their errors stay incoherent.
            reported, unreported = by_path.tensor_split([belief.rotation.shape[-1]], 2)
            known = matmul(belief.rotation.conj(), reported[:, :, :, 0]).transpose(1, 2)
            errors = torch.cat([reported[:, :, :, 1:].flatten(2, 3), unreported.flatten(2, 3)], 2)
            covariance = known.conj()[..., None] * known[..., None, :] + (errors.mH @ errors)[:, None]
        return (
            _best_beams(covariance, gram, log_weight, log_share) * (log_share.log_softmax(-1) / 2).exp()[:, None, None]
        )


def _best_beams(covariance: Tensor, gram: Tensor, log_weight: Tensor, log_share: Tensor) -> Tensor:
    """Return `[S, N, K, K]` whose column k is (G + sum_j w_kj C_j)^-1 C_k e_k, at unit power.

    `covariance` C is `[S, N, K, K, K]`, over the noise. A user with no share of the power needs no protection.
    """
    users = gram.shape[-1]
    eye, others, gram = torch.eye(users, device=gram.device), other_users(users, gram.device), gram[:, None]
    weight = users * (log_weight + log_share.log_softmax(-1)[:, others]).exp()
    leakage = (weight[:, None, ..., None, None] * covariance[:, :, others]).sum(3)
    beams = ridge_solve(leakage + gram, (covariance * eye[:, None]).sum(-1, keepdim=True) + 1e-9 * eye[..., None])
    total = (beams.conj() * matmul(gram, beams)).real.sum(-2, keepdim=True)
    return (beams * (total + 1e-60).rsqrt())[..., 0].mT
