"""The differences from which the docs draw verdicts, judged by the product's rule.

The paper's claims need other pairs than a study's own findings have. So the pairs are listed here, and those of one run
share its risk as the effects of a study do.
"""

import csv
from pathlib import Path

from pipeline.common.text import show_settings
from pipeline.results.findings import Answer
from pipeline.results.verdicts import Claim, Judge
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store

Side = tuple[str, str]
"""This is a method and its test condition, by the names that they have in rates.csv."""
Pairs = list[tuple[Side, Side]]
"""Each difference is the first side's rate less the second's."""

ALIGNED = "aligned paper"
TRAINED_FROM_NOTHING = (ALIGNED, "equivariant")
LLOYD_MAX = "sw-omp+lloyd-max+pca"
PATHS = {f"L_p = {paths}": f"paths={paths}" for paths in (1, 2, 4, 8)}
FIXED_PATHS = "paths=2"
MIXED_PATHS = "paths={min: 1, max: 8}"
SNRS = {f"{snr} dB": f"snr_db={snr}" for snr in (-10, 0, 10, 20)}
FIXED_SNR = "snr_db=10"
MIXED_SNR = "snr_db={min: -10, max: 20}"
WIDTHS = {ALIGNED: (0.0625, 0.25), "equivariant": (0.0625, 0.25, 1)}
SEARCHED = {ALIGNED: "searched paper", "equivariant": "searched equivariant"}
REFERENCE_WIDTH = 0.25
PHASE_BITS = {"1 bit": 1, "2 bits": 2, "3 bits": 3}


def staged(network: str, stage: str, bits: int | None) -> Side:
    """Return a network's stage for that many phase bits, in its own test. None stands for ideal phases."""
    test = f"phase_bits={bits or 'null'}"
    return f"{network} {stage} {test}", test


def by_width(network: str) -> dict[float, str]:
    """Return the names of a network's models in the study of widths, without the winner of its search."""
    return {width: f"{network} width={width}" for width in WIDTHS[network]}


def against_tanh_rival(bits: int) -> tuple[Side, Side]:
    """Return the aligned paper network and its rival for coarse phases, both fine-tuned for that many bits."""
    return staged(ALIGNED, "fine-tuned", bits), staged("tanh-quantizer", "fine-tuned", bits)


def _against_reference_width() -> Pairs:
    """Return each other width of a network, and the winner of its search, against the reference width."""
    pairs = []
    for network in WIDTHS:
        models = by_width(network)
        reference = models[REFERENCE_WIDTH]
        others = [model for model in (*models.values(), SEARCHED[network]) if model != reference]
        pairs += [((other, ""), (reference, "")) for other in others]
    return pairs


def _fine_tuning(networks: tuple[str, ...]) -> Pairs:
    """Return each fine-tuned model against its control with ideal phases, and against plain rounding."""
    pairs = []
    for network in networks:
        for bits in PHASE_BITS.values():
            tuned = staged(network, "fine-tuned", bits)
            pairs += [(tuned, staged(network, "fine-tuned", None)), (tuned, staged(network, "rounded", bits))]
    return pairs


def _in_each(tests: dict[str, str], ours: str, theirs: str) -> Pairs:
    return [((ours, test), (theirs, test)) for test in tests.values()]


def _mix(tests: dict[str, str], mixed: str, fixed: str) -> Pairs:
    pairs = []
    for network in (*TRAINED_FROM_NOTHING, "structured"):
        pairs += _in_each(tests, f"{network} {mixed}", f"{network} {fixed}")
    return pairs


PAIRS_BY_RUN: dict[str, Pairs] = {
    "width-small": _against_reference_width(),
    "phase-fdd-small": _fine_tuning(TRAINED_FROM_NOTHING),
    "phase-tdd-small": _fine_tuning(TRAINED_FROM_NOTHING) + [against_tanh_rival(bits) for bits in PHASE_BITS.values()],
    "paths-small": [
        *_mix(PATHS, MIXED_PATHS, FIXED_PATHS),
        *_in_each(PATHS, f"{ALIGNED} {FIXED_PATHS}", LLOYD_MAX),
        *_in_each(PATHS, f"{ALIGNED} {MIXED_PATHS}", LLOYD_MAX),
    ],
    "snr-mix-small": _mix(SNRS, MIXED_SNR, FIXED_SNR) + _in_each(SNRS, f"{ALIGNED} {FIXED_SNR}", LLOYD_MAX),
}


def write_verdicts(run: Path, pairs: Pairs, target: Path) -> None:
    """Write each pair's difference in the run's folder to a CSV file, with its interval and its verdict."""
    folder = Folder(Store.at(run))
    results = Answer.of(*folder.contents(), folder.store).results
    by_side = {(str(result.model.name), show_settings(result.test)): result for result in results}
    effects = [[(by_side[ours], by_side[theirs])] for ours, theirs in pairs]
    judge = Judge(results, {"effects": map(Claim.of, effects)})
    with target.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["model", "test", "against", "in its test", "difference", "difference ci95", "verdict"])
        for (ours, theirs), effect in zip(pairs, effects, strict=True):
            found = judge.effect(effect)
            writer.writerow([*ours, *theirs, found.difference.mean, found.difference.ci95, found.verdict])
