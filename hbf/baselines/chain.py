"""A classical baseline: estimate, feed back, precode."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hbf.baselines.contest import Contest
from hbf.baselines.csi import CsiSource
from hbf.channels.tensors import Channels, DenseChannels, concatenate
from hbf.errors import InputError, expect
from hbf.estimation.array_response import estimate_response
from hbf.estimation.dictionary import atoms_near
from hbf.estimation.pilots import designed_phases, phases_designed_for, pilots_of, random_phases
from hbf.estimation.prior import typical_directions
from hbf.feedback.base import Calibration, Feedback
from hbf.feedback.schemes import feedback_scheme
from hbf.link.impairments import propagation
from hbf.link.link import Link, channels_at_data
from hbf.link.method import Method
from hbf.link.metrics import MetricFunction, total_rate
from hbf.link.precoder import Precoder, user_rates
from hbf.link.scoring import BATCH
from hbf.precoding import analog
from hbf.precoding.ascent import ascent
from hbf.precoding.digital import complete, fully_digital
from hbf.precoding.manifold import manifold
from hbf.seeds import stream
from hbf.settings.base import refusing
from hbf.settings.baseline import BASELINES, AnalogStage, Classical, DigitalStage
from hbf.settings.system import System

SEARCH_SAMPLES = 2048
"""Validation samples on which each candidate allocation is scored. Chosen by hand, to bound the time."""
SEARCH_BATCH = 512
"""Of those, the samples that are scored at once, so that they stay in a CPU's cache."""
LOADINGS = (1, 4, 1 / 4, 16, 1 / 16, 64)
"""Multiples of the noise that a precoder may assume, the plainest first. Chosen by hand.

More noise allows for what the station does not know. Less keeps WMMSE from dropping a user who only seems the weaker.
"""
PCA_LOADINGS = (1, 2, 4, 8, 16, 32)
"""Those of `precoder: pca`, which is quick enough to try each on all `SEARCH_SAMPLES`."""
UNCALIBRATED = "call calibrate(validation_channels) first, to fit this chain to its channels"


class Precoding(NamedTuple):
    """The last link of a chain."""

    precoder: AnalogStage
    digital: DigitalStage
    loading: float
    """The multiple of the noise that both stages assume."""


class Chain(Method):
    """The CSI source, the feedback and the precoder that its settings name."""

    settings: Classical
    pilots: Tensor

    def __init__(self, system: System, settings: Classical) -> None:
        super().__init__(system, settings)
        self.perfect_csi = settings.csi == "perfect"
        self.fully_digital = settings.precoder == "digital"
        self.register_buffer("pilots", pilots_of(self._pilot_phases(None), system))
        self.precoding = Precoding(settings.precoder, settings.digital, 1)
        self._scheme = None if settings.feedback == "perfect" else feedback_scheme(settings.feedback)
        self._feedback: Feedback[Any] | None = None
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
            raise InputError(UNCALIBRATED)
        return self.run(link)

    def run(self, link: Link) -> Precoder:
        """Return the precoder of the chain as far as it has been fitted."""
        return self._precode(self._known(link), link.noise, self.precoding)

    def _known(self, link: Link) -> Channels:
        """Return what the station learns of the channels of an ideal array."""
        if self._feedback is None:
            return self._source.channels(link)
        estimates = self._source.paths(link) if self._feedback.needs_paths else self._source.channels(link)
        return self._feedback.decode(link.feed_back(self._feedback.encode(estimates)))

    @torch.no_grad()
    def calibrate(self, validation: Channels, metric: MetricFunction = total_rate) -> dict[str, Any]:
        """Fit the pilots and the dictionary if the settings ask for it, and then the feedback and the loading."""
        self.fit_source(validation)
        if self._scheme is not None:
            self.fit_feedback(validation, metric)
        has_loading = self._scheme is not None and self._scheme.tunes_loading
        if has_loading and self.settings.precoder != "pca":
            candidates = [self.precoding._replace(loading=loading) for loading in LOADINGS]
            self.choose_precoding(candidates, Contest(self, validation, metric))
        self._is_calibrated = True
        return self.choices() | ({"loading": self.precoding.loading} if has_loading else {})

    def choices(self) -> dict[str, Any]:
        """Return what was fitted of the CSI source and the feedback, as plain data."""
        choices: dict[str, Any] = {}
        if self._allowed is not None:
            choices["atoms"] = int(self._allowed.sum())
        if self._response is not None:
            choices["array_phase_deg"] = round(self._response.angle().std(correction=0).rad2deg().item(), 1)
        return choices | (self._feedback.choices() if self._feedback else {})

    def but(self, **keys: Any) -> "Chain":
        """Return a chain with another estimator or scheme, which keeps what `fit_source` found for this one."""
        other = Chain(self.system, self.settings.model_copy(update=keys))
        other.pilots, other._allowed, other._response = self.pilots, self._allowed, self._response
        return other

    def _pilot_phases(self, directions: Tensor | None) -> Tensor:
        """`directions` (`[X, 2]`) are those of the channel. Pilots that are to suit them are random until then."""
        settings = self.settings
        system = self.system.model_copy(update={"phase_bits": None}) if settings.pilots == "rounded" else self.system
        if settings.pilots != "random" and settings.prior != "channel":
            return designed_phases(system, settings.pilot_seed)
        if settings.pilots != "random" and directions is not None:
            return phases_designed_for(directions, system, settings.pilot_seed)
        return random_phases(system, settings.pilot_seed)

    def fit_dictionary(self, validation: Channels) -> Tensor | None:
        """With `prior: channel`, keep only the atoms near the channels' `[X, 2]` directions, and return those."""
        if self.settings.prior != "channel":
            return None
        directions = typical_directions(propagation(validation), self.system.array)
        self._allowed = atoms_near(directions, self.system.array, self.settings.grid)
        return directions

    def fit_source(self, validation: Channels) -> None:
        """Fit the pilots and the dictionary to the channels' directions and to the array, if the settings say so."""
        system = self.system
        directions = self.fit_dictionary(validation)
        phases = self._pilot_phases(directions).to(self.pilots.device)
        if self.settings.calibrate_array:
            self._response = estimate_response(validation, system.array)
            phases = phases - self._response.angle()  # so that the pilots leave the antennas as they were designed
        if self._allowed is not None or self._response is not None:
            self.pilots = pilots_of(phases, system)

    def fit_feedback(self, validation: Channels, metric: MetricFunction) -> None:
        """Fit the scheme by the `metric` of PCA-HB. If that is the chain's precoder, choose its loading too."""
        assert self._scheme is not None
        feedback = self._scheme(self.system, self.settings)
        estimates, noise = self._estimate_all(validation, as_paths=feedback.needs_paths)
        known = estimates[:SEARCH_SAMPLES]
        noise = noise[:SEARCH_SAMPLES]
        searched = validation[:SEARCH_SAMPLES]

        def same_link() -> Link:
            return Link(self, searched, stream("search"))

        truths = list(channels_at_data(same_link()).split(SEARCH_BATCH))

        def pca_means(scheme: Feedback[Any], stage: DigitalStage, loadings: Sequence[int]) -> list[float]:
            rebuilt = self._source.through_array(scheme.decode(same_link().feed_back(scheme.encode(known))))
            parts = zip(truths, rebuilt.split(SEARCH_BATCH), noise.split(SEARCH_BATCH), strict=True)
            rates = torch.cat([self._pca_rates(*part, stage, loadings) for part in parts], 1)
            return [metric(of_loading, self.system).mean().item() for of_loading in rates]

        feedback.fit(Calibration(propagation(validation), estimates, lambda s: pca_means(s, "rzf", [1])[0]))
        self._feedback = feedback
        if feedback.tunes_loading and self.settings.precoder == "pca":
            means = pca_means(feedback, self.settings.digital, PCA_LOADINGS)
            self.precoding = self.precoding._replace(loading=PCA_LOADINGS[means.index(max(means))])

    def _pca_rates(
        self, truth: Channels, known: Channels, noise: Tensor, stage: DigitalStage, loadings: Sequence[int]
    ) -> Tensor:
        """Return the `[loadings, S, K]` rates of PCA-HB for `known` channels, assuming each multiple of the noise."""
        beams = analog.on_phase_grid(analog.pca(known, self.system), self.system)
        precoders = (complete(beams, known, loading * noise, stage) for loading in loadings)
        return torch.stack([user_rates(truth, precoder, noise) for precoder in precoders])

    def choose_precoding(self, candidates: Iterable[Precoding], contest: Contest, least_samples: int = 0) -> None:
        """Take the candidate that wins `contest` behind this chain's CSI source and feedback."""
        known = functools.cache(lambda batch: self._known(contest.link(batch)))

        def values(precoding: Precoding, batch: int) -> Tensor:
            return contest.values(self._precode(known(batch), contest.link(batch).noise, precoding), batch)

        self.precoding = contest.winner(candidates, values, least_samples)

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

    def _precode(self, ideal: Channels, true_noise: Tensor, precoding: Precoding) -> Precoder:
        """`ideal` is what an ideal array would see."""
        system = self.system
        channels = self._source.through_array(ideal)
        noise = precoding.loading * true_noise
        match precoding.precoder:
            case "digital":
                return fully_digital(channels, noise, precoding.digital)
            case "ascent":
                return ascent(channels, noise, system)
            case "ss":
                beams = self._turned(analog.spatially_sparse(ideal, noise, system))
            case "ts":
                beams = self._turned(analog.two_stage(ideal, system))
            case "mo":
                beams = manifold(channels, noise, system)
            case "pca":
                beams = analog.pca(channels, system)
        return complete(analog.on_phase_grid(beams, system), channels, noise, precoding.digital)

    def _turned(self, beams: Tensor) -> Tensor:
        """Return the `[S, M, R]` beams of an ideal codebook, corrected for the array's phase errors."""
        return beams if self._response is None else beams * self._response.sgn()[:, None]


def make_baseline(system: System, **settings: Any) -> Method:
    """Return the baseline of an entry in a study's `baselines`, such as `name="best"` or `csi="sw-omp"`."""
    expect("system", system, System)
    with refusing():
        parsed = BASELINES.parse(settings)
    return parsed.build(system)
