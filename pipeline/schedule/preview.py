"""A preview walks through a study without running or writing anything."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import BaseModel

from hbf.errors import InputError
from pipeline.jobs.specs import Job, ShardJob
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Entry
from pipeline.storage.records import Epoch, Record
from pipeline.storage.stored import StoredJob
from pipeline.study.schema import Study

EXAMPLE_NAMES = 8
"""A `--force` pattern that matches no job is answered with this many names."""
_ANY_EPOCH = Epoch(epoch=0, loss=None, validation=0, validation_ci95=0, objective=0, seconds=0, time=0)
_ANY_OUTCOME = Record(
    key="", job=StoredJob(kind="train", seed=0), status="complete", history=[_ANY_EPOCH], weights="unknown"
)
"""What a preview takes every job to end with. What comes next depends on the job's task, not on its record."""


@dataclass(frozen=True)
class Preview:
    """A preview says what a run would do if every missing job completed."""

    entries: list[Entry]
    reused: dict[str, Record]
    missing: list[Job]
    """These jobs would run. The trials among them that no search has proposed yet are random draws from its space."""
    forced: frozenset[str] = frozenset()
    """These are the keys of the jobs that the user asked to have done again, and of all that follows from them."""

    @property
    def total(self) -> int:
        """Return the number of trainings and tests, done or not."""
        return len({entry.key for entry in self.entries})

    @property
    def to_run(self) -> int:
        """Return the number of trainings and tests that have no record."""
        return sum(not isinstance(job, ShardJob) for job in self.missing)


class _UnchangedFolder(Folder):
    """This folder keeps in memory what would be written, and hides the records of the `discarded` keys."""

    keeps_writes = False

    def __init__(self, folder: Folder, discarded: frozenset[str]) -> None:
        super().__init__(folder.store)
        self._records: dict[str, Record | None] = dict.fromkeys(discarded)
        self._is_new = not folder.store.names()
        """A folder that is empty is not asked for each job."""

    def write(self, name: str, value: BaseModel) -> None:
        """Write nothing, since only records are read again within a run."""

    def save(self, record: Record) -> None:
        self._records[record.key] = record

    def has_checkpoint(self, key: str) -> bool:
        return not self._is_new and key not in self._records and super().has_checkpoint(key)

    def record(self, key: str) -> Record | None:
        return self._records.get(key) if self._is_new or key in self._records else super().record(key)


def preview(study: Study, folder: Folder, force: Sequence[str] = ()) -> Preview:
    """Return the jobs of `study`, given the records in `folder`, but not those of jobs that match a `force` pattern."""
    found = _walk(study, folder, frozenset())
    return _walk(study, folder, _forced_keys(found, force)) if force else found


def _walk(study: Study, folder: Folder, forced: frozenset[str]) -> Preview:
    """Take a scheduler through the study, pretending that each job completes at once."""
    scheduler = Scheduler(study, _UnchangedFolder(folder, forced))
    scheduler.start()
    missing = []
    while not scheduler.finished:
        if not scheduler.queue.open:
            scheduler.propose()
        for job in scheduler.take_ready():
            missing.append(job)
            scheduler.receive(_ANY_OUTCOME.model_copy(update={"key": job.key}))
        scheduler.take_news()
    return Preview(scheduler.entries, scheduler.reused, missing, forced)


def _forced_keys(found: Preview, patterns: Sequence[str]) -> frozenset[str]:
    """Return the keys of the jobs that match a pattern, and of the finished jobs that follow from them."""
    keys = set()
    for pattern in patterns:
        words = _whole_words(pattern)
        matches = {entry.key for entry in found.entries if pattern == entry.key or words.search(entry.name)}
        if not matches:
            names = list(dict.fromkeys(entry.name for entry in found.entries if not entry.model))
            examples = "".join(f"\n  {name}" for name in names[:EXAMPLE_NAMES])
            raise InputError(f"--force {pattern}: no job has these words in its name. Names look like:{examples}")
        keys |= matches
    for key, record in found.reused.items():  # a training comes before what follows from it
        if (record.job.parent or record.job.model) in keys:
            keys.add(key)
    return frozenset(keys)


def _whole_words(pattern: str) -> re.Pattern[str]:
    """Return an expression that finds a pattern as whole words, so that `trial 1` does not match `trial 12`.

    Only `*` and `?` are special, since names hold brackets.
    """
    if not pattern.strip():
        raise InputError("--force needs words of a job's name, its key, or '*' for every job")
    single_stars = re.sub(r"\*+", "*", pattern.strip())
    body = re.escape(single_stars).replace(r"\*", ".*").replace(r"\?", ".")
    return re.compile(rf"(?<!\S){body}(?!\S)")
