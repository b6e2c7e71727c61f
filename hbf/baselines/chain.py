"""A classical baseline: estimate, feed back, precode."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import Channels, DenseChannels, PathChannels, concatenate
from hbf.errors import InputError
from hbf.estimation import sw_omp
from hbf.estimation.delay_angle import estimate_paths
from hbf.estimation.dictionary import Dictionary, whiten
from hbf.estimation.pilots import designed_phases, random_phases
from hbf.feedback.base import Calibration, Feedback
from hbf.feedback.schemes import feedback_scheme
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

SEARCH_SAMPLES = 2048
"""Validation samples on which each candidate allocation and loading is rated. Chosen by hand, to bound the time."""
LOADINGS = (1, 2, 4, 8, 16, 32)
"""Multiples of the noise that a precoder may assume, to allow for what the feedback leaves out. Chosen by hand."""


class Chain(Method):
    """The CSI source, the feedback and the precoder that its settings name."""

    settings: Classical
    pilots: Tensor

    def __init__(self, system: System, settings: Classical) -> None:
        super().__init__(system, settings)
        self.perfect_csi = settings.csi == "perfect"
        self.fully_digital = settings.precoder == "digital"
        make_phases = designed_phases if settings.pilots == "designed" else random_phases
        phases = make_phases(system, settings.pilot_seed)
        self.register_buffer("pilots", phase_shifters(phases, system.phase_bits))
        self._scheme = None if settings.feedback == "perfect" else feedback_scheme(settings.feedback)
        self._feedback: Feedback[Any] | None = None
        self._loading = 1

    @property
    def needs_calibration(self) -> bool:
        return self._scheme is not None

    def forward(self, link: Link) -> Precoder:
        if self._scheme is None:
            return self._precode(self._estimate(link), link.noise)
        if self._feedback is None:
            raise InputError("call calibrate(validation_channels) first, to fit the feedback quantizers")
        estimates = self._estimate_paths(link) if self._feedback.needs_paths else self._estimate(link)
        rebuilt = self._feedback.decode(link.feed_back(self._feedback.encode(estimates)))
        return self._precode(rebuilt, self._loading * link.noise)

    @torch.no_grad()
    def calibrate(self, validation: Channels) -> dict[str, Any]:
        """Fit the feedback scheme, and then choose the loading by the sum rate of PCA-HB."""
        if self._scheme is None:
            return {}
        feedback = self._scheme(self.system, self.settings)
        estimates, noise = self._estimate_all(validation, as_paths=feedback.needs_paths)
        truth, known, noise = validation[:SEARCH_SAMPLES], estimates[:SEARCH_SAMPLES], noise[:SEARCH_SAMPLES]

        def pca_sum_rate(scheme: Feedback[Any], stage: DigitalStage = "rzf", loading: int = 1) -> float:
            rebuilt = scheme.decode(scheme.encode(known))
            beams = analog.on_phase_grid(analog.pca(rebuilt), self.system.phase_bits)
            return sum_rate(truth, complete(beams, rebuilt, loading * noise, stage), noise).mean().item()

        feedback.fit(Calibration(validation, estimates, pca_sum_rate))
        self._feedback = feedback
        if not feedback.tunes_loading:
            return feedback.choices()
        self._loading = max(LOADINGS, key=partial(pca_sum_rate, feedback, self.settings.digital))
        return feedback.choices() | {"loading": self._loading}

    def _estimate_all(self, channels: Channels, *, as_paths: bool) -> tuple[Channels, Tensor]:
        """Return the estimates of calibration `channels`, and the noise variances `[S]` at which they were made."""
        generator = stream("calibration")
        links = [Link(self, batch, generator) for batch in channels.split(BATCH)]
        noise = torch.cat([link.noise for link in links])
        # Batches differ in their number of paths, so they take one shape before they are joined.
        if as_paths:
            return concatenate([self._estimate_paths(link).strongest(self.settings.max_paths) for link in links]), noise
        return concatenate([DenseChannels(self._estimate(link).dense()) for link in links]), noise

    def _estimate(self, link: Link) -> Channels:
        """Return all that the receiver of the pilots knows."""
        match self.settings.csi:
            case "perfect":
                return link.perfect_csi()
            case "sw-omp":
                return sw_omp.as_channels(*self._sw_omp(link), self.system.array)
            case "delay-angle":
                return self._estimate_paths(link)

    def _estimate_paths(self, link: Link) -> PathChannels:
        """Return what the receiver of the pilots knows, as at most `max_paths` paths."""
        system, settings = self.system, self.settings
        match settings.csi:
            case "perfect":
                known = link.perfect_csi()
                if isinstance(known, PathChannels) and known.gain.shape[-1] <= settings.max_paths:
                    return known
                # Too many rays, or no paths at all: fit a few to the exact channel.
                every_antenna = torch.eye(system.antennas, dtype=torch.complex64, device=known.device)
                dictionary = Dictionary(every_antenna, system.array, settings.grid)
                return estimate_paths(known.dense(), link.noise, dictionary, settings.max_paths)
            case "sw-omp":
                return sw_omp.as_paths(*self._sw_omp(link), system.array)
            case "delay-angle":
                received, dictionary = self._sound(link)
                return estimate_paths(received, link.noise, dictionary, settings.max_paths)

    def _sound(self, link: Link) -> tuple[Tensor, Dictionary]:
        """Return the whitened pilots `[S, K, N, U]`, and the dictionary that explains them."""
        whitener, sensing = whiten(self.pilots, self.system)
        return link.sound(self.pilots) @ whitener.T, Dictionary(sensing, self.system.array, self.settings.grid)

    def _sw_omp(self, link: Link) -> tuple[Tensor, Tensor]:
        settings = self.settings
        received, dictionary = self._sound(link)
        return sw_omp.sw_omp(received, link.noise, dictionary, settings.max_paths, normalize=settings.normalize_atoms)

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


def make_baseline(system: System, **settings: Any) -> Method:
    """Return the baseline of an entry in a study's `baselines`, such as `csi="sw-omp", precoder="mo"`."""
    return BASELINES.parse(settings).build(system)
