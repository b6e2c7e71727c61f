"""The tables in the docs: which result stands in which cell."""

from collections.abc import Callable

from docs.rebuild.tables import baselines, beyond, networks, paper, questions
from docs.rebuild.tables.common import Table

TABLES: dict[str, Callable[[], Table]] = {
    "headline": networks.headline,
    "networks": networks.networks,
    "recipe": networks.recipe,
    "variants": networks.variants,
    "inference": networks.inference,
    "width": questions.width,
    "path-mix": questions.path_mix,
    "snr-mix": questions.snr_mix,
    "phase-fdd": questions.phase_fdd,
    "phase-tdd": questions.phase_tdd,
    "fine-tuning": questions.fine_tuning,
    "fine-tuning-tdd": questions.fine_tuning_tdd,
    "few-bits": paper.few_bits,
    "many-bits": paper.many_bits,
    "published-bits": paper.published_bits,
    "pilots": paper.pilots,
    "snr-claim": paper.snr_claim,
    "paths-claim": paper.paths_claim,
    "tdd-snr": paper.tdd_snr,
    "users": paper.users,
    "rich-channels": paper.rich_channels,
    "large-array": paper.large_array,
    "robustness": beyond.robustness,
    "transfer": beyond.transfer,
    "hardware": beyond.hardware,
    "fairness": beyond.fairness,
    "sohrabi": beyond.sohrabi,
    "sub-arrays": beyond.sub_arrays,
    "factory": beyond.factory,
    "codebooks": baselines.codebooks,
    "levels": baselines.levels,
    "sw-omp": baselines.sw_omp,
    "feedback": baselines.feedback,
    "published-feedback": baselines.published_feedback,
}
