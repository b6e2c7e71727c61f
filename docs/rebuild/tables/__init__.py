"""The tables in the docs: which result stands in which cell."""

from collections.abc import Callable

from docs.rebuild.tables import baselines, beyond, networks, paper, questions
from docs.rebuild.tables.common import Table

TABLES: dict[str, Callable[[], Table]] = {
    "headline": networks.headline,
    "networks": networks.networks,
    "inference": networks.inference,
    "width": questions.width,
    "path-mix": questions.path_mix,
    "snr-mix": questions.snr_mix,
    "phase-bits": questions.phase_bits,
    "bits": paper.bits,
    "fdd-claims": paper.fdd_claims,
    "tdd-claims": paper.tdd_claims,
    "tanh-claim": paper.tanh_claim,
    "hardware": beyond.hardware,
    "fairness": beyond.fairness,
    "sub-arrays": beyond.sub_arrays,
    "levels": baselines.levels,
    "sw-omp": baselines.sw_omp,
    "feedback": baselines.feedback,
    "published-feedback": baselines.published_feedback,
}
