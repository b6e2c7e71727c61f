"""The shipped studies, with a rough time for each that needs no probe."""

from collections.abc import Iterator
from typing import NamedTuple

from hbf.settings.network import NetworkSettings, Paper
from hbf.settings.training import SHORT_SHARE
from pipeline.study.extending import shipped_studies
from pipeline.study.lineage import Branch
from pipeline.study.load import load_study
from pipeline.study.schema import Study
from pipeline.study.setup import Setup

FOUR_QUESTIONS = ("width", "paths", "snr-mix", "phase-fdd")
"""The studies of layer widths, path counts, SNRs and phase bits, which the product is for."""

CORES = 2
STARTUP_SECONDS = 30
# Of one core for a sample with 8 x 8 antennas, 32 subcarriers and 2 users. They are measured on a recent server CPU.
TRAINING_SECONDS = {"equivariant": 1.5e-4, "structured": 6e-4}
OTHER_TRAINING_SECONDS = 2.7e-4
WIDE_CONVOLUTION_SECONDS = 5e-3
"""What the paper's network adds to that at its full width. It shrinks with C_1 x C_2."""
SCORING_SHARE = 0.6
"""Of a sample's training time, what it takes to score one."""
BASELINE_SECONDS = 1.5e-3
REFERENCE_VALUES = 2 * 32
"""Users times subcarriers in that setting. Times grow about in proportion."""
UNPRUNED_SHARE = 0.6
"""Of a search's epochs, about what ASHA leaves."""
USUAL_TRIES = 4
"""The short trainings with which `learning_rate: auto` finds a rate."""


class Listed(NamedTuple):
    """A shipped study."""

    name: str
    question: str
    seconds: dict[str | None, float]
    """On 2 cores, by profile. None is the study as it stands."""


def listed_studies() -> Iterator[Listed]:
    """Yield the shipped studies, the four questions first."""
    for name in dict.fromkeys([*FOUR_QUESTIONS, *shipped_studies()]):
        path = str(shipped_studies()[name])
        study = load_study(path, check=False)
        profiles = {profile: load_study(path, profile=profile, check=False) for profile in study.profiles}
        seconds = {profile: rough_seconds(each) for profile, each in (profiles | {None: study}).items()}
        yield Listed(name, study.description, seconds)


def rough_seconds(study: Study) -> float:
    """Return about how long a study takes on 2 cores with its fewest seeds. It can be off by a factor of 2 or 3."""
    branches = Branch.all_of(study)
    seconds = sum(_model_seconds(branch, study.seed_counts[0]) for branch in branches)
    for test in {test.condition: test for branch in branches for test in branch.tests}.values():
        samples = 2 * test.data.test + test.data.calibration
        seconds += len(study.baselines) * samples * BASELINE_SECONDS * _size(test)
    return STARTUP_SECONDS + seconds / CORES


def _model_seconds(branch: Branch, seeds: int) -> float:
    setup = branch.setup()
    trainings = seeds + (UNPRUNED_SHARE * branch.search.trials if branch.search else 0)
    if branch.study.checks:
        trainings += SHORT_SHARE * seeds
    if setup.training.tunes_rate:
        trainings += SHORT_SHARE * USUAL_TRIES
    trained = setup.training.epochs * (setup.data.train + SCORING_SHARE * setup.data.validation)
    tested = SCORING_SHARE * 2 * sum(test.data.test for test in branch.tests)
    return (trainings * trained + seeds * tested) * _sample_seconds(setup.network) * _size(setup)


def _sample_seconds(network: NetworkSettings) -> float:
    if isinstance(network, Paper):
        maps = network.scaled(network.c1) * network.scaled(network.c2)
        return OTHER_TRAINING_SECONDS + WIDE_CONVOLUTION_SECONDS * maps / (Paper().c1 * Paper().c2)
    return TRAINING_SECONDS.get(network.name, OTHER_TRAINING_SECONDS)


def _size(setup: Setup) -> float:
    """Small systems are ruled by overhead, which does not shrink with them."""
    return max(1.0, setup.system.users * setup.system.subcarriers / REFERENCE_VALUES)
