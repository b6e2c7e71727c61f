"""A classical baseline: estimate, feed back, precode."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hbf.baselines.csi import CsiSource
from hbf.channels.tensors import Channels, DenseChannels, concatenate
from hbf.errors import InputError
from hbf.estimation.array_response import estimate_response
from hbf.estimation.dictionary import atoms_near
from hbf.estimation.pilots import designed_phases, phases_designed_for, random_phases
from hbf.estimation.prior import typical_directions
from hbf.feedback.base import Calibration, Feedback
from hbf.feedback.schemes import feedback_scheme
from hbf.link.impairments import propagation
from hbf.link.link import Link, channels_at_data
from hbf.link.method import Method
from hbf.link.placement import placed_for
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
"""Validation samples on which each candidate allocation and loading is scored. Chosen by hand, to bound the time."""
SEARCH_BATCH = 512
"""Of those, the samples that are scored at once, so that they stay in a CPU's cache."""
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
        self.register_buffer("pilots", phase_shifters(self._pilot_phases(None), system.phase_bits))
        self._scheme = None if settings.feedback == "perfect" else feedback_scheme(settings.feedback)
        self._feedback: Feedback[Any] | None = None
        self._loading = 1
        self._allowed: Tensor | None = None
        self._response: Tensor | None = None
        self._is_calibrated = False

    @property
    def needs_calibration(self) -> bool:
        return self.settings.is_fitted

    @property
    def _source(self) -> CsiSource:
        return CsiSource(self.system, self.settings, self.pilots, self._allowed, self._response)

    def forward(self, link: Link) -> Precoder:
        if self.needs_calibration and not self._is_calibrated:
            raise InputError("call calibrate(validation_channels) first, to fit this chain to its channels")
        if self._feedback is None:
            return self._precode(self._source.channels(link), link.noise)
        estimates = self._source.paths(link) if self._feedback.needs_paths else self._source.channels(link)
        rebuilt = self._feedback.decode(link.feed_back(self._feedback.encode(estimates)))
        return self._precode(rebuilt, self._loading * link.noise)

    @torch.no_grad()
    def calibrate(self, validation: Channels) -> dict[str, Any]:
        """Fit the pilots and the dictionary if the settings ask for it, and then the feedback."""
        validation = placed_for(self, validation)
        choices = self._fit_source(validation)
        if self._scheme is not None:
            choices |= self._fit_feedback(self._scheme(self.system, self.settings), validation)
        self._is_calibrated = True
        return choices

    def _pilot_phases(self, directions: Tensor | None) -> Tensor:
        """`directions` (`[X, 2]`) are those of the channel. Pilots that are to suit them are random until then."""
        settings = self.settings
        if settings.pilots == "designed" and settings.prior != "channel":
            return designed_phases(self.system, settings.pilot_seed)
        if settings.pilots == "designed" and directions is not None:
            return phases_designed_for(directions, self.system, settings.pilot_seed)
        return random_phases(self.system, settings.pilot_seed)

    def _fit_source(self, validation: Channels) -> dict[str, Any]:
        system = self.system
        choices: dict[str, Any] = {}
        directions = None
        if self.settings.prior == "channel":
            directions = typical_directions(propagation(validation), system.array)
            self._allowed = atoms_near(directions, system.array, self.settings.grid)
            choices["atoms"] = int(self._allowed.sum())
        phases = self._pilot_phases(directions).to(self.pilots.device)
        if self.settings.calibrate_array:
            self._response = estimate_response(validation, system.array)
            errors = self._response.angle()
            phases = phases - errors  # so that the pilots leave the antennas as they were designed
            choices["array_phase_deg"] = round(errors.std(correction=0).rad2deg().item(), 1)
        if choices:
            self.pilots = phase_shifters(phases, system.phase_bits)
        return choices

    def _fit_feedback(self, feedback: Feedback[Any], validation: Channels) -> dict[str, Any]:
        """Fit the scheme, and then choose the loading by the sum rate of PCA-HB."""
        estimates, noise = self._estimate_all(validation, as_paths=feedback.needs_paths)
        known = estimates[:SEARCH_SAMPLES]
        noise = noise[:SEARCH_SAMPLES]
        searched = validation[:SEARCH_SAMPLES]

        def same_link() -> Link:
            return Link(self, searched, stream("search"))

        truths = list(channels_at_data(same_link()).split(SEARCH_BATCH))

        def pca_sum_rates(scheme: Feedback[Any], stage: DigitalStage, loadings: Sequence[int]) -> list[float]:
            rebuilt = self._source.through_array(scheme.decode(same_link().feed_back(scheme.encode(known))))
            parts = zip(truths, rebuilt.split(SEARCH_BATCH), noise.split(SEARCH_BATCH), strict=True)
            return torch.cat([self._pca_rates(*part, stage, loadings) for part in parts]).mean(0).tolist()

        feedback.fit(Calibration(propagation(validation), estimates, lambda s: pca_sum_rates(s, "rzf", [1])[0]))
        self._feedback = feedback
        if not feedback.tunes_loading:
            return feedback.choices()
        rates = pca_sum_rates(feedback, self.settings.digital, LOADINGS)
        self._loading = LOADINGS[rates.index(max(rates))]
        return feedback.choices() | {"loading": self._loading}

    def _pca_rates(
        self, truth: Channels, known: Channels, noise: Tensor, stage: DigitalStage, loadings: Sequence[int]
    ) -> Tensor:
        """Return the `[S, loadings]` sum rates of PCA-HB for `known` channels, assuming each multiple of the noise."""
        beams = analog.on_phase_grid(analog.pca(known), self.system.phase_bits)
        precoders = (complete(beams, known, loading * noise, stage) for loading in loadings)
        return torch.stack([sum_rate(truth, precoder, noise) for precoder in precoders], -1)

    def _estimate_all(self, channels: Channels, *, as_paths: bool) -> tuple[Channels, Tensor]:
        """Return the estimates of calibration `channels`, and the noise variances `[S]` at which they were made."""
        generator = stream("calibration")
        links = [Link(self, batch, generator) for batch in channels.split(BATCH)]
        noise = torch.cat([link.noise for link in links])
        source = self._source
        # Batches differ in their number of paths, so they take one shape before they are joined.
        if as_paths:
            return concatenate([source.paths(link).strongest(self.settings.max_paths) for link in links]), noise
        return concatenate([DenseChannels(source.channels(link).dense()) for link in links]), noise

    def _precode(self, ideal: Channels, noise: Tensor) -> Precoder:
        """`ideal` is what an ideal array would see."""
        settings, system = self.settings, self.system
        channels = self._source.through_array(ideal)
        match settings.precoder:
            case "digital":
                return fully_digital(channels, noise, settings.digital)
            case "ascent":
                return ascent(channels, noise, system.phase_bits)
            case "ss":
                beams = self._turned(analog.spatially_sparse(ideal, noise, system.array))
            case "ts":
                beams = self._turned(analog.two_stage(ideal, system.array))
            case "mo":
                beams = manifold(channels, noise)
            case "pca":
                beams = analog.pca(channels)
        return complete(analog.on_phase_grid(beams, system.phase_bits), channels, noise, settings.digital)

    def _turned(self, beams: Tensor) -> Tensor:
        """Return the `[S, M, K]` beams of an ideal codebook, corrected for the array's phase errors."""
        return beams if self._response is None else beams * self._response.sgn()[:, None]


def make_baseline(system: System, **settings: Any) -> Method:
    """Return the baseline of an entry in a study's `baselines`, such as `csi="sw-omp", precoder="mo"`."""
    return BASELINES.parse(settings).build(system)
