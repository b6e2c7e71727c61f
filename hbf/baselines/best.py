"""The strongest classical chain for a set of validation channels, chosen one link at a time.

No candidate has perfect CSI, unlimited feedback in FDD, or a fully digital precoder. The constants were chosen by hand.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import torch

from hbf.baselines.chain import LOADINGS, UNCALIBRATED, Chain, Precoding
from hbf.baselines.contest import Contest
from hbf.channels.tensors import Channels
from hbf.errors import InputError
from hbf.estimation.array_response import estimate_response
from hbf.link.link import Link
from hbf.link.method import Method
from hbf.link.metrics import MetricFunction, total_rate
from hbf.link.precoder import Precoder
from hbf.maths import power
from hbf.settings.baseline import Best, Classical
from hbf.settings.system import System

PRIORS = ("paper", "channel")
ESTIMATORS = ("delay-angle", "sw-omp")
PATH_LIMITS = (1, 2, 4, 8)
RIVAL_SCHEMES = ("nr-type1", "nr-etype2", "lloyd-max")
"""Those that are tried besides `relative`."""
SET_ASIDE = 0.25
"""The share of the samples to which a candidate's dictionary is fitted. It flatters those, so they compare nothing."""
DRAFT_SAMPLES = 256
"""The samples to which a candidate's feedback is fitted."""
QUICK_SAMPLES = 768
SLOW_SAMPLES = 128
"""No precoder is dropped on fewer, behind PCA-HB and among the others. They differ most in the rare samples whose users
lie close together."""
NEGLIGIBLE_ERRORS = 0.05
"""The RMS of an array's relative errors below which it is not calibrated: 3 degrees, or 0.4 dB."""


class BestChain(Method):
    """Once calibrated, it is the chain that did best on the validation channels."""

    def __init__(self, system: System, settings: Best) -> None:
        super().__init__(system, settings)
        self.chain = Chain(system, Classical())  # until calibrated, it only tells the scorer the device
        self._is_calibrated = False

    def forward(self, link: Link) -> Precoder:
        if not self._is_calibrated:
            raise InputError(UNCALIBRATED)
        return self.chain.run(link)

    @torch.no_grad()
    def calibrate(self, validation: Channels, metric: MetricFunction = total_rate) -> dict[str, Any]:
        """Choose the CSI source, then the feedback, then the precoder. Return the chain's keys and its own choices."""
        if len(validation) < 2:
            raise InputError(f"'best' needs at least 2 validation samples, not {len(validation)}")
        search = _Search(self, validation, metric)
        sources = search.sources()
        finalists = search.with_feedback(sources) if self.system.duplex == "fdd" else [search.winner(sources)]
        chain = search.winner(search.finished(finalist) for finalist in dict.fromkeys(finalists))
        search.choose_precoding(chain)
        self.chain = chain
        self._is_calibrated = True
        keys = dict(chain.settings) | chain.precoding._asdict()
        return {key: keys[key] for key in Best.chosen_keys} | chain.choices()


class _Search:
    """The steps of one calibration. Until the last, every chain precodes with PCA-HB and RZF."""

    def __init__(self, method: Method, validation: Channels, metric: MetricFunction) -> None:
        self._system = method.system
        self._validation = validation
        self._metric = metric
        compared = math.floor((1 - SET_ASIDE) * len(validation))
        self._set_aside = validation[compared:]
        self._contest = contest = Contest(method, validation[:compared], metric)
        self._values = functools.cache(lambda chain, batch: contest.values(chain.run(contest.link(batch)), batch))

    def winner(self, chains: Iterable[Chain]) -> Chain:
        return self._contest.winner(chains, self._values)

    def sources(self) -> list[Chain]:
        """Return each estimator with each kind of pilots, prior and limit on paths, all with perfect feedback."""
        system, validation = self._system, self._validation
        # On the grid of 1 bit, designed pilots are no better than random ones.
        kinds = ("rounded" if system.phase_bits == 1 else "designed", "random")
        errors = power(estimate_response(validation, system.array) - 1).mean().sqrt()
        corrections = (False, True) if errors > NEGLIGIBLE_ERRORS else (False,)
        soundings = []
        for corrects, pilots, prior in itertools.product(corrections, kinds, PRIORS):
            settings = Classical(csi=ESTIMATORS[0], pilots=pilots, prior=prior, calibrate_array=corrects)
            chain = Chain(system, settings).to(validation.device)
            chain.fit_source(validation)
            chain.fit_dictionary(self._set_aside)
            soundings.append(chain)
        return [one.but(csi=csi, max_paths=paths) for csi in ESTIMATORS for paths in PATH_LIMITS for one in soundings]

    def with_feedback(self, sources: list[Chain]) -> list[Chain]:
        """Return the best chain with `relative`, whose codebooks gain the most from more samples, and the best of all.

        Few bits cannot carry all that the best source finds, so `relative` also tries the best source of one path.
        """

        def draft(source: Chain, scheme: str) -> Chain:
            chain = source.but(feedback=scheme)
            chain.fit_feedback(self._validation[:DRAFT_SAMPLES], self._metric)
            return chain

        richest = self.winner(sources)
        leanest = self.winner(source for source in sources if source.settings.max_paths == 1)
        relative = self.winner(draft(source, "relative") for source in dict.fromkeys([leanest, richest]))
        schemes = (scheme for scheme in RIVAL_SCHEMES if Classical(feedback=scheme).applies(self._system))
        return [relative, self.winner([relative, *(draft(richest, scheme) for scheme in schemes)])]

    def finished(self, candidate: Chain) -> Chain:
        """Return the chain fitted to all samples, as a fixed chain with its keys would be."""
        chain = candidate.but()
        chain.fit_dictionary(self._validation)
        if chain.settings.feedback != "perfect":
            chain.fit_feedback(self._validation, self._metric)
        return chain

    def choose_precoding(self, chain: Chain) -> None:
        """Choose the digital stage and the loading behind PCA-HB, and then try the other precoders against that."""
        quick = [Precoding("pca", digital, loading) for digital in ("rzf", "wmmse") for loading in LOADINGS]
        chain.choose_precoding(quick, self._contest, QUICK_SAMPLES)
        others = [chain.precoding._replace(precoder=precoder) for precoder in ("pca", "ts", "ss", "mo")]
        ascents = [Precoding("ascent", "wmmse", loading) for loading in LOADINGS]
        chain.choose_precoding(others + ascents, self._contest, SLOW_SAMPLES)
