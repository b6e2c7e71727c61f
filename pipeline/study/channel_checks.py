"""Checks of a study's channel plug-ins, made by drawing a few samples of each."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Literal

import torch

from hbf.channels.tensors import Channels
from hbf.link.fingerprints import share_channels
from hbf.seeds import seeded, stream
from hbf.settings.channel import parts_of
from hbf.settings.importer import own_modules
from hbf.settings.plugins import name_in
from hbf.settings.process import kept_switches
from hbf.settings.system import System, gain_warnings
from pipeline.study.document import Document
from pipeline.study.lineage import Branch
from pipeline.study.references import references
from pipeline.study.schema import Study
from pipeline.study.setup import Condition, Setup

FEW_SAMPLES = 2
MANY_SAMPLES = 128
MOST_VALUES = 2**21
"""A large system gets fewer than `MANY_SAMPLES`, so that they have no more entries than this."""

Slip = Literal["own seed", "unseeded", "fixed set"]
_REMEDY = "Draw only from 'generator', or np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))"
_SLIPS: dict[Slip, str] = {
    "own seed": f"draws the same channels from any generator, so training, validation and test are alike. {_REMEDY}",
    "unseeded": f"draws other channels each time from one generator, so the study's seed does not fix them. {_REMEDY}",
    "fixed set": "draws the same channels again, as from a fixed set, so those of a test may have trained the model. "
    "'hbf import' parts a file's users into splits",
}


def trained_and_tested(study: Study) -> tuple[list[Setup], list[Setup]]:
    """Return the setups in which a study without variants trains, and those in which it tests.

    A study without plug-ins and imports has nothing to check, and gets none.
    """
    if not any(references(study.document())):
        return [], []
    branches = Branch.all_of(study)
    setups = [branch.setup() for branch in branches if branch.stage or not branch.saved]
    trained = [setup for setup in setups if setup.training.epochs and (study.repeats or study.models)]
    return trained, [test for branch in branches for test in branch.tests]


def _plugins(setups: Iterable[Setup]) -> list[Condition]:
    parts = ((setup.system, part) for setup in setups for part in parts_of(setup.channel) if part.plugin)
    return list(dict.fromkeys(Condition(system=system, channel=part) for system, part in parts))


def _title(condition: Condition) -> str:
    return f"The channel model {name_in(condition.channel.model)}"


def check_channels(study: Study, document: Document) -> None:
    """Raise InputError if a model would be tested on the very channels that trained it."""
    trained, tested = map(_plugins, trained_and_tested(study))
    for condition in trained:
        is_tested = any(test.channel.model == condition.channel.model for test in tested)
        if is_tested and examine(condition.for_channels())[0] == "own seed":
            raise document.error(("channel",), f"{_title(condition)} {_SLIPS['own seed']}")


def channel_warnings(study: Study) -> Iterator[str]:
    """Yield a sentence for each plug-in that leaves its generator, has an unusual gain, or misses its system."""
    missed: dict[str, set[str]] = {}
    trained, tested = trained_and_tested(study)
    for condition in _plugins([*trained, *tested]):
        slip, gain = examine(condition.for_channels())
        if slip:
            yield f"{_title(condition)} {_SLIPS[slip]}."
        for warning in gain_warnings(gain):
            yield f"{_title(condition)}: {warning}."
        if keys := _keys_read(condition):
            missed.setdefault(_title(condition), set()).update(keys)
    for title, keys in sorted(missed.items()):
        yield (
            f"{title} reads system.{' and system.'.join(sorted(keys))}, but is given the default. "
            f"To give it the study's, put 'system_keys = {tuple(sorted(keys))}' in its Settings."
        )


@functools.lru_cache(maxsize=1024)
def examine(condition: Condition) -> tuple[Slip | None, float]:
    """Return how a channel model fails to follow its generator, if it does, and its mean |h|^2."""
    system = condition.system
    many = max(FEW_SAMPLES, min(MANY_SAMPLES, MOST_VALUES // (system.users * system.subcarriers * system.antennas)))
    with contextlib.suppress(Exception), seeded(0), kept_switches():  # the job that draws them reports an error
        model = condition.channel.build(system)
        repeats = _same(*(model.draw(FEW_SAMPLES, stream("probe")) for _ in range(2)))
        draws = []
        for split in ("train", "test"):
            # A generator that the module holds goes on from draw to draw, but starts anew in each job.
            with contextlib.nullcontext() if repeats else own_modules():
                draws.append(_draw(condition, system, many, split))
        h = draws[0].dense()
        gain = float(h.abs().double().square().mean())
        if (h == h[0]).all():  # a model without randomness has nothing to follow
            return None, gain
        if _same(*draws):
            return "own seed", gain
        if share_channels(*draws):
            return "fixed set", gain
        return None if repeats else "unseeded", gain
    return None, 1.0


def _keys_read(condition: Condition) -> set[str]:
    """Return the keys of the system that the model is not given, and that would change what it draws."""
    given = condition.for_channels().system

    def drawn_with(**changes: object) -> Channels | None:
        with contextlib.suppress(Exception), seeded(0), kept_switches():
            return _draw(condition, given.model_copy(update=changes), FEW_SAMPLES, "probe")
        return None

    drawn = drawn_with()
    if drawn is None or not _same(drawn, drawn_with()):
        return set()
    differing = {key: value for key, value in condition.system if value != getattr(given, key)}
    return {key for key, value in differing.items() if not _same(drawn, drawn_with(**{key: value}))}


def _draw(condition: Condition, system: System, samples: int, name: str) -> Channels:
    return condition.channel.build(system).draw(samples, stream(name))


def _same(first: Channels, second: Channels | None) -> bool:
    return second is not None and torch.equal(first.dense(), second.dense())
