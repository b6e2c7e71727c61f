"""What is amiss in the way that imported channels are used."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch

from hbf.channels.tensors import Channels, PathChannels
from hbf.link.fingerprints import fingerprints
from hbf.seeds import stream
from hbf.settings.system import System
from pipeline.data.imported import ImportedModel, late_power_warning
from pipeline.storage.catalog import Split
from pipeline.study.channel_checks import trained_and_tested
from pipeline.study.schema import Study
from pipeline.study.setup import File, Setup, imports_of

MOST_SHARDS = 16
"""Only so many shards of a split are compared. Each is a random subset of its station's users."""
PROJECTIONS = 4
PHASE_STEPS = 1e4
"""Phases that agree to a radian over this count as equal. Rescaling in fp32 moves them by a thousandth of that."""


def import_warnings(study: Study) -> Iterator[str]:
    """Yield a sentence for each import with delays past the symbol, or with test users that trained under another."""
    trained, tested = map(_imports, trained_and_tested(study))
    for file, system in dict.fromkeys([*trained, *tested]):
        model = ImportedModel(system, file)
        if model.catalog.array is None:
            shard = next(itertools.chain(*model.catalog.shards.values()))
            if warning := late_power_warning(model.read(shard), file.path):
                yield warning
    for first, second in itertools.product(dict(trained).items(), dict(tested).items()):
        source, target = (ImportedModel(system, file) for file, system in (first, second))
        if source.catalog.digest != target.catalog.digest and source.catalog.array == target.catalog.array:
            users = _identities(target, "test")
            if shared := np.isin(users, _identities(source, "train")).sum():
                yield (
                    f"{shared:,} of {len(users):,} test users of {second[0].path} are training users of "
                    f"{first[0].path}, so that test is not of new users. Each import makes a split of its own."
                )


def _imports(setups: list[Setup]) -> list[tuple[File, System]]:
    return [(file, setup.for_channels().system) for setup in setups for file in imports_of(setup.channel)]


def _identities(model: ImportedModel, split: Split) -> np.ndarray:
    """Return a number for each user of a split, which does not depend on the import's scaling or its drawn phases."""
    shards = model.catalog.shards[split][:MOST_SHARDS]
    marks = torch.cat([_marks(model.read(shard)) for shard in shards])
    return fingerprints([marks]).ravel()


def _marks(users: Channels) -> torch.Tensor:
    """Return `[S, 1, X]`: sums over the paths of u, v and the delay, or the phases of fixed random sums of entries."""
    if isinstance(users, PathChannels):
        return torch.stack([values.double().sum(-1) for values in (users.u, users.v, users.delay)], -1).float()
    h = users.dense().flatten(2).to(torch.complex128)
    weights = torch.randn(h.shape[-1], PROJECTIONS, dtype=h.dtype, generator=stream("marks"))
    return ((h @ weights).angle() * PHASE_STEPS).round().int()
