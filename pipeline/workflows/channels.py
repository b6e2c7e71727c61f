"""A study's own channels as arrays, so that another tool's method can be paired with its results."""

import shlex
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from hbf.errors import InputError
from pipeline.common.text import listed, show
from pipeline.data.dataset import Dataset
from pipeline.results.precoders import CONVENTION
from pipeline.storage.catalog import Split
from pipeline.storage.store import Store
from pipeline.study.document import parse
from pipeline.study.lineage import Branch, varied_keys
from pipeline.study.schema import Study
from pipeline.study.setup import Condition, Setup


def study_channels(
    study: Study, shards: Store, split: Split, where: Sequence[str], samples: int | None
) -> tuple[dict[str, Any], list[str]]:
    """Return the arrays of one split, in the order of the study's samples, and warnings.

    `where` has `KEY=VALUE` texts that choose among the study's conditions.
    """
    setups = _conditions(study, split, where)
    setup = setups[0]
    size = getattr(setup.data, split)
    if samples and samples > size:
        raise InputError(f"--samples {samples}: data.{split} has only {size}")
    dataset = Dataset(shards, setup.condition, study.seed, split, samples or size)
    if not dataset.exists:
        raise InputError(f"the imported channels have no {split} users")
    h = np.concatenate([dataset.shard(index).dense().numpy(force=True) for index in range(dataset.shards)])
    arrays = {"channels": h, "array": np.array(setup.system.array), "convention": CONVENTION}
    if fixed := sorted({item.system.snr_db for item in setups if isinstance(item.system.snr_db, int | float)}):
        arrays["snr_db"] = np.array(fixed)
    if dataset.site_users is not None:
        arrays["site_users"] = np.unique(dataset.site_users, return_inverse=True)[1].reshape(h.shape[:2])
    warnings = []
    if any(not isinstance(item.system.snr_db, int | float) for item in setups):
        warnings.append("The study also draws each sample's SNR from a mix, and the file does not have those draws.")
    if setup.impairments.moves_paths:
        warnings.append("These are the channels that the pilots meet. Jitter and aging change them before the data.")
    if split == "train" and (setup.data.fresh or study.most_seeds > 1):
        warnings.append("These are the first repeat's channels in its first epoch. Others may be drawn anew.")
    return arrays, warnings


def _conditions(study: Study, split: Split, where: Sequence[str]) -> list[Setup]:
    """Return the study's setups that `where` leaves, all of which must have the same channels."""
    branches = Branch.all_of(study)
    trained = [branch.setup() for branch in branches]
    tested = [test for branch in branches for test in branch.tests]
    setups = {"train": trained, "validation": tested + trained, "test": tested}[split]
    keys = [key for key in dict.fromkeys(chain(*varied_keys(study))) if _tells_channels_apart(key, setups, split)]
    choices = listed(_flags(setup, keys) for setup in setups) or "no --where"
    for text in where:
        key, equals, value = text.partition("=")
        if not equals or key.partition(".")[0] not in Setup.model_fields:
            raise InputError(f"--where {text}: expected KEY=VALUE, such as channel.paths=2")
        wanted = parse(value, f"--where {text}")[0]
        setups = [setup for setup in setups if show(setup.value(key)) == show(wanted)]
        if not setups:
            raise InputError(f"--where {text}: the study has no such {split} channels. It takes: {choices}")
    if len({_channels_of(setup, split) for setup in setups}) > 1:
        raise InputError(f"the study has several sets of {split} channels. Choose one: {choices}")
    return setups


def _channels_of(setup: Setup, split: Split) -> tuple[Condition, Any, int]:
    return setup.for_channels(), setup.impairments, getattr(setup.data, split)


def _tells_channels_apart(key: str, setups: list[Setup], split: Split) -> bool:
    """Return whether a key has several values, and one for each set of channels."""
    values = {(_channels_of(setup, split), show(setup.value(key))) for setup in setups}
    return len({value for _, value in values}) > 1 and len(values) == len({channels for channels, _ in values})


def _flags(setup: Setup, keys: list[str]) -> str:
    return " ".join(f"--where {shlex.quote(f'{key}={show(setup.value(key))}')}" for key in keys)
