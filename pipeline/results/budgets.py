"""A budget says what was spent on a model, so that a comparison can tell when rivals were not treated alike."""

from collections.abc import Iterable
from typing import NamedTuple

from pipeline.results.searches import SearchResult
from pipeline.results.summary import Result
from pipeline.storage.manifest import PRETRAIN


class Budget(NamedTuple):
    """This is the effort behind a model that was trained from new weights."""

    trials: int
    """The model's searches finished this many trials. Without a search it is 1."""
    samples: int
    """This is the epochs that the model was allowed, times the training samples of each."""


def budget_of(result: Result, searches: Iterable[SearchResult]) -> Budget | None:
    """Return a model's budget. A baseline, a saved model and a fine-tuned one have none."""
    if result.training is None or result.training.job.parent:
        return None
    trials = 0
    for search in searches:
        for trial in search.finished:
            if trial.entry.cell == result.entry.cell and trial.entry.stage in (PRETRAIN, result.entry.stage):
                trials += 1
    setup = result.training.job.setting.as_written()
    return Budget(max(1, trials), setup["training"]["epochs"] * setup["data"]["train"])
