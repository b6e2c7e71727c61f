"""A classical baseline: estimate, feed back, precode."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import Channels, PathChannels, concatenate
from hbf.errors import InputError
from hbf.estimation import sw_omp
from hbf.estimation.delay_angle import estimate_paths
from hbf.estimation.dictionary import Dictionary, whiten
from hbf.estimation.pilots import designed_phases, random_phases
from hbf.feedback.lloyd_max import LloydMaxFeedback
from hbf.feedback.relative import RelativeFeedback
from hbf.link.link import Link
from hbf.link.method import Method
from hbf.link.precoder import Precoder, sum_rate
from hbf.link.scoring import BATCH
from hbf.maths import phase_shifters
from hbf.precoding import analog
from hbf.precoding.ascent import ascent
from hbf.precoding.digital import complete, fully_digital
from hbf.precoding.manifold import manifold
from hbf.seeds import stream
from hbf.settings.baseline import BASELINES, Classical, DigitalStage
from hbf.settings.system import System

ALLOCATION_SAMPLES = 2048
LOADINGS = (1, 2, 4, 8, 16, 32)
"""Multiples of the noise that a precoder may assume, to allow for what the feedback leaves out."""


class Chain(Method):
    """The CSI source, the feedback and the precoder that its settings name."""

    settings: Classical
    pilots: Tensor

    def __init__(self, system: System, settings: Classical) -> None:
        super().__init__(system, settings)
        self.perfect_csi = settings.csi == "perfect"
        self.fully_digital = settings.precoder == "digital"
        phases = designed_phases(system) if settings.pilots == "designed" else random_phases(system)
        self.register_buffer("pilots", phase_shifters(phases, system.phase_bits))
        self._feedback: LloydMaxFeedback | RelativeFeedback | None = None
        self._loading = 1

    @property
    def needs_calibration(self) -> bool:
        return self.settings.feedback != "perfect"

    def forward(self, link: Link) -> Precoder:
        estimate = self._estimate(link)
        if self.needs_calibration:
            if self._feedback is None:
                raise InputError("call calibrate(validation_channels) first, to fit the feedback quantizers")
            assert isinstance(estimate, PathChannels)
            estimate = self._feedback.decode(link.feed_back(self._feedback.encode(estimate)))
        return self._precode(estimate, self._loading * link.noise)

    def _estimate(self, link: Link) -> Channels:
        """Return what the receiver of the pilots knows; as paths if they are to be quantized."""
        settings, system = self.settings, self.system
        if self.perfect_csi:
            known = link.perfect_csi()
            if not self.needs_calibration or (
                isinstance(known, PathChannels) and known.gain.shape[-1] <= settings.max_paths
            ):
                return known
            # Too many rays, or no paths at all: fit a few to the exact channel.
            every_antenna = torch.eye(system.antennas, dtype=torch.complex64, device=known.device)
            return estimate_paths(
                known.dense(), link.noise, Dictionary(every_antenna, system.array, settings.grid), settings.max_paths
            )
        whitener, sensing = whiten(self.pilots, system)
        received, dictionary = link.sound(self.pilots) @ whitener.T, Dictionary(sensing, system.array, settings.grid)
        if settings.csi == "delay-angle":
            return estimate_paths(received, link.noise, dictionary, settings.max_paths)
        atoms = sw_omp.sw_omp(received, link.noise, dictionary, settings.max_paths, normalize=settings.normalize_atoms)
        return (sw_omp.as_paths if self.needs_calibration else sw_omp.as_channels)(*atoms, system.array)

    def _precode(self, channels: Channels, noise: Tensor) -> Precoder:
        settings, system = self.settings, self.system
        match settings.precoder:
            case "digital":
                return fully_digital(channels, noise, settings.digital)
            case "ascent":
                return ascent(channels, noise, system.phase_bits)
            case "ss":
                beams = analog.spatially_sparse(channels, noise, system.array)
            case "ts":
                beams = analog.two_stage(channels, system.array)
            case "mo":
                beams = manifold(channels, noise)
            case "pca":
                beams = analog.pca(channels)
        return complete(analog.on_phase_grid(beams, system.phase_bits), channels, noise, settings.digital)

    @torch.no_grad()
    def calibrate(self, validation: Channels) -> dict[str, Any]:
        """Fit the feedback quantizers. `relative` also chooses its bits and its loading, by the rate of PCA-HB."""
        if not self.needs_calibration:
            return {}
        generator, max_paths = stream("calibration"), self.settings.max_paths
        links = [Link(self, batch, generator) for batch in validation.split(BATCH)]
        estimates = concatenate([self._estimate(link).strongest(max_paths) for link in links])  # type: ignore[attr-defined]
        assert isinstance(estimates, PathChannels)
        if self.settings.feedback == "lloyd-max":
            # The paper takes L_p as known. Channels without paths get as many as the estimator finds.
            counted = validation if isinstance(validation, PathChannels) else estimates
            paths = math.ceil((counted.gain != 0).sum(-1).float().mean() - 0.5)
            self._feedback = LloydMaxFeedback(self.system, estimates, min(paths, max_paths))
            return self._feedback.choices()
        truth, known = validation[:ALLOCATION_SAMPLES], estimates[:ALLOCATION_SAMPLES]
        noise = torch.cat([link.noise for link in links])[:ALLOCATION_SAMPLES]

        feedback = self._feedback = RelativeFeedback(self.system, estimates)

        def rate(stage: DigitalStage = "rzf", loading: int = 1) -> float:
            rebuilt = feedback.decode(feedback.encode(known))
            beams = analog.on_phase_grid(analog.pca(rebuilt), self.system.phase_bits)
            return sum_rate(truth, complete(beams, rebuilt, loading * noise, stage), noise).mean().item()

        feedback.allocate(rate)
        self._loading = max(LOADINGS, key=partial(rate, self.settings.digital))
        return feedback.choices() | {"loading": self._loading}


def make_baseline(system: System, **settings: Any) -> Method:
    """Return the baseline of an entry in a study's `baselines`, such as `csi="sw-omp", precoder="mo"`."""
    return BASELINES.parse(settings).build(system)
