"""What was spent on each model, so that a comparison can say when its rivals were not treated alike."""

from collections.abc import Iterable
from typing import NamedTuple

from pipeline.results.searches import SearchResult
from pipeline.results.summary import Result
from pipeline.storage.manifest import PRETRAIN


class Budget(NamedTuple):
    """The effort behind a model that was trained from new weights."""

    trials: int
    """How many settings its search tried. Without a search it is 1."""
    samples: int
    """The epochs that it was allowed, times the training samples of each."""


def budget_of(result: Result, searches: Iterable[SearchResult]) -> Budget | None:
    """Return a model's budget. A baseline, a saved model and a fine-tuned one have none."""
    if result.training is None or result.training.job.parent:
        return None
    setup = result.training.job.setting.as_written()
    entry = result.entry
    trials = [
        trial
        for search in searches
        for trial in search.finished
        if trial.entry.cell == entry.cell and trial.entry.stage in (PRETRAIN, entry.stage)
    ]
    return Budget(max(1, len(trials)), setup["training"]["epochs"] * setup["data"]["train"])
