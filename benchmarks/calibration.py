"""How often findings are wrong, and how often they find what is there, on simulated studies whose truth is known.

python -m benchmarks.calibration [STUDIES [SEED]] [--only WORDS]
"""

import argparse
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.simulated_studies import (
    NO_DIFFERENCE,
    RATE,
    Truth,
    World,
    check_findings,
    has_claim,
    share_of_false_verdicts,
)
from pipeline.results.findings import Answer
from pipeline.results.statistics import Variance
from pipeline.results.summary import Result, best_by_condition
from pipeline.results.verdicts import Comparison

ADAPTIVE = {"min": 3, "max": 10, "ci95": 0.2}
WIDE = 0.02
MARGIN = 0.5
SMALL_DESIGN_FACTOR = 5
"""Designs with few results are quick, and are simulated this many times as often."""

PATHS = [1, {"min": 1, "max": 8}]
SNRS = [10, {"min": -10, "max": 20}]
CHAIN = {"baselines": [{"csi": "sw-omp", "feedback": "lloyd-max"}]}
TWO_WIDTHS = {"grid": {"network.width": [0.01, WIDE]}}
EIGHT_CELLS = {"grid": TWO_WIDTHS["grid"] | {"channel.paths": PATHS, "system.snr_db": SNRS}}
THREE_AXES = {
    **CHAIN,
    **EIGHT_CELLS,
    "stages": [{"name": "tuned", "grid": {"system.phase_bits": [None, 3]}}],
    "evaluate": {"channel.paths": [1, 6], "system.snr_db": [-10, 10]},
}
BEST_OF_12 = CHAIN | {"grid": {"training.learning_rate": [step / 1000 for step in range(1, 13)]}}
SIX_WIDTHS = {"grid": {"network.width": [step / 100 for step in range(1, 7)]}}
MANY_CELLS = {"grid": TWO_WIDTHS["grid"] | {"training.learning_rate": [step / 1000 for step in range(1, 41)]}}


def variants(count: int) -> dict[str, Any]:
    return {"variants": {f"net {number}": {"network.hidden": 100 + number} for number in range(count)}}


def snr_curve(points: int) -> dict[str, Any]:
    return {"evaluate": {"channel.paths": [1], "system.snr_db": np.linspace(-10, 20, points).tolist()}}


THREE_VARIANTS = CHAIN | TWO_WIDTHS | variants(3) | snr_curve(3)
FOURTEEN_MODELS = variants(14) | snr_curve(7)
LOSER = "net 13"


def gains(width: float = 0, paths: float = 0, snrs: float = 0, baseline: float = 0) -> Truth:
    """Return a truth in which the wide network and the two mixes gain so much, and the baseline has that rate."""

    def truth(result: Result) -> float:
        if not result.learned:
            return baseline
        settings = result.model.settings
        has = (
            settings["network.width"] == WIDE,
            settings["channel.paths"] == PATHS[1],
            settings["system.snr_db"] == SNRS[1],
        )
        return float(np.dot((width, paths, snrs), has))

    return truth


def last_variant_loses_3(result: Result) -> float:
    return -3.0 * (result.model.method.name == LOSER)


def claims_anything(world: World, answer: Answer) -> float:
    return has_claim(answer, world.truth)


def false_share(world: World, answer: Answer) -> float:
    """Return the share of the answer's gains, losses and dependences that are false. No simulated one depends."""
    parts = [part for finding in answer.effects for part in finding.parts]
    checked = check_findings([*answer.gaps, *answer.effects, *parts], world.truth)
    dependences = sum(bool(finding.parts) for finding in answer.effects)
    given = sum(item.comparison.decided for item in checked) + dependences
    return (sum(item.is_false for item in checked) + dependences) / max(1, given)


def false_share_with_tables(world: World, answer: Answer) -> float:
    return share_of_false_verdicts(answer, world.truth)


def effects_held(world: World, answer: Answer) -> float:
    return float(np.mean([item.holds for item in check_findings(answer.effects, world.truth)]))


def gaps_held(world: World, answer: Answer) -> float:
    return float(np.mean([item.holds for item in check_findings(answer.gaps, world.truth)]))


def rates_held(world: World, answer: Answer) -> float:
    misses = (
        abs(result.estimate.mean - RATE - world.truth(result)) - result.estimate.ci95 for result in answer.results
    )
    return float(np.mean([miss <= 0 for miss in misses]))


def effects_found(world: World, answer: Answer) -> float:
    """Return the share of the real effects that are decided the right way."""
    real = [item for item in check_findings(answer.effects, world.truth) if abs(item.truth) > NO_DIFFERENCE]
    return float(np.mean([item.comparison.decided and not item.is_false for item in real]))


def gaps_found(world: World, answer: Answer) -> float:
    """Return the share of the test conditions in which the gap is decided as that of the truly best model is."""
    lead = max(map(world.truth, answer.models)) - world.truth(answer.baselines[0])
    return float(np.mean([gap.comparison.verdict == ("gains" if lead > 0 else "loses") for gap in answer.gaps]))


def loser_found(world: World, answer: Answer) -> float:
    """Return how often the one worse model is found behind: the focus in the answer, and the best in the table."""
    losers = [result for result in answer.models if world.truth(result) < 0]
    best = best_by_condition(answer.models)
    leads = [answer.judge.lead(best[loser.condition], loser) for loser in losers]
    leads += [gap.comparison for gap in answer.gaps if gap.pairs[0][1] in losers]
    return float(np.mean([lead.verdict == "gains" for lead in leads]))


def _of_width(answer: Answer) -> list[Comparison]:
    return [finding.comparison for finding in answer.effects if getattr(finding.change, "key", "") == "network.width"]


def width_is_level(world: World, answer: Answer) -> float:
    return float(np.mean([comparison.verdict == "level" for comparison in _of_width(answer)]))


def width_is_within_margin(world: World, answer: Answer) -> float:
    """Count a gain that is said to lie within the margin too."""
    return float(np.mean([comparison.is_within_margin for comparison in _of_width(answer)]))


def seeds_in_tenths(world: World, answer: Answer) -> float:
    """Return the mean number of seeds, in percent of the 10 that adaptive repeats allow."""
    return float(np.mean([len(model.seeds) for model in answer.models])) / ADAPTIVE["max"]


Measure = Callable[[World, Answer], float]


def simulate(world: World, measures: list[Measure], studies: int, seed: int = 0) -> np.ndarray:
    """Return each measure of each study, as `[measures, studies]`."""
    random = np.random.default_rng(seed)
    answers = (world.answer(random) for _ in range(studies))
    return np.array([[measure(world, answer) for measure in measures] for answer in answers], float).T


def trials() -> Iterator[tuple[str, dict[str, Any], list[Measure]]]:
    """Yield the name of each row of the docs' tables, the arguments of its world, and what is measured there."""
    designs = {
        "2 widths": TWO_WIDTHS,
        "three axes": THREE_AXES,
        "best of 12": BEST_OF_12,
        "front": SIX_WIDTHS,
        "3 variants": THREE_VARIANTS,
    }
    seeds: dict[str, dict[str, Any]] = {"": {}, ", unequal": {"unequal": True}, ", adaptive": {"repeats": ADAPTIVE}}
    for name, design in designs.items():
        for kind, options in seeds.items():
            yield f"null: {name}{kind}", {"design": design, **options}, [claims_anything]

    held: list[Measure] = [false_share, false_share_with_tables, effects_held, gaps_held, rates_held, effects_found]
    half_real = {"design": THREE_AXES, "truth": gains(0.4, 0.4, baseline=0.8)}
    for kind, options in (seeds | {", first seed in common": {"common": 0.4}}).items():
        yield f"half real: three axes{kind}", half_real | options, held
    yield "half real: 3 variants", {"design": THREE_VARIANTS, "truth": gains(0.4)}, held
    yield "held: 80 cells", {"design": MANY_CELLS, "truth": gains(0.4), "common": 0.4}, [effects_held]
    for kind in ("", ", unequal"):
        winner = {"design": BEST_OF_12, "truth": gains(baseline=1), **seeds[kind]}
        yield f"held: best of 12{kind}", winner, [gaps_held]
    site = {"design": TWO_WIDTHS | CHAIN, "truth": gains(0.4), "spread": 0.02, "site_users": 70}
    yield "held: 70 users", site, [effects_held, gaps_held, rates_held]

    for side, baseline in (("ahead", 1.1), ("behind", 2.1)):
        yield f"power: 0.5 {side}", {"design": THREE_AXES, "truth": gains(0.8, 0.4, 0.4, baseline)}, [gaps_found]
    for points in (2, 13):
        curve = {"design": CHAIN | EIGHT_CELLS | snr_curve(points), "truth": gains(0.8, 0.4, 0.4, 1.1)}
        yield f"power: {points} SNRs", curve, [gaps_found, effects_found]
    yield "power: a gap of 3", {"design": FOURTEEN_MODELS, "truth": last_variant_loses_3}, [loser_found]

    with_margin = EIGHT_CELLS | snr_curve(4) | {"margin": MARGIN}
    yield "level: at the margin", {"design": with_margin, "truth": gains(MARGIN, 0.4, 0.4)}, [width_is_within_margin]
    yield "level: no difference", {"design": with_margin}, [width_is_level]
    for kind, design in (("with", with_margin), ("without", EIGHT_CELLS | snr_curve(4))):
        adaptive = {"design": design, "truth": gains(0, 0.8, 0.8), "repeats": ADAPTIVE}
        yield f"level: seeds {kind} a margin", adaptive, [seeds_in_tenths, false_share]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", type=int, nargs="?", default=300, help="to simulate of each design")
    parser.add_argument("seed", type=int, nargs="?", default=0)
    parser.add_argument("--only", default="", help="a pattern for the names of the rows to run")
    args = parser.parse_args()
    for name, options, measures in trials():
        if not re.search(args.only, name):
            continue
        world = World(**options)
        studies = args.studies * (SMALL_DESIGN_FACTOR if len(world.planned.results) < 25 else 1)
        shares = 100 * simulate(world, measures, studies, args.seed)
        figures = [
            f"{measure.__name__} {row.mean():.1f} ± {Variance.of_mean(row).half_width():.1f}"
            for measure, row in zip(measures, shares, strict=True)
        ]
        print(f"{name} ({studies} studies): {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
