"""The queue has the jobs that have yet to end, and holds each back until the shards that it reads are written."""

import functools
import math
from collections.abc import Iterator

from pipeline.data.dataset import shard_samples
from pipeline.jobs.specs import Job, ScoreJob, ShardJob, TrainJob
from pipeline.storage.catalog import Split
from pipeline.study.setup import Condition, imports_of

SHARDS_PER_JOB = 16


class JobQueue:
    """The queue knows which jobs can start, and nothing of what they are for."""

    def __init__(self) -> None:
        self.open: dict[str, Job] = {}
        """This has the jobs that wait or run, by key."""
        self._ready: list[Job] = []
        self._needs: dict[str, set[str]] = {}
        """This has the keys of the shard jobs that a blocked job waits for, by its own key."""
        self._readers: dict[str, list[str]] = {}
        """This has the keys of the jobs that wait for a shard job, by its key."""
        self._written: set[str] = set()
        self._writers = functools.cache(_shard_jobs)

    @property
    def blocked(self) -> list[Job]:
        """Return the jobs that wait for shards."""
        return [self.open[key] for key in self._needs]

    def add(self, job: Job) -> None:
        """Queue a job, and ahead of it those that write its shards."""
        self.open[job.key] = job
        writers = (writer for channels in _reads(job) for writer in self._writers(*channels))
        needs = {writer.key: writer for writer in writers if writer.key not in self._written}
        for key, writer in needs.items():
            if key not in self.open:
                self.add(writer)
            self._readers.setdefault(key, []).append(job.key)
        if needs:
            self._needs[job.key] = set(needs)
        else:
            self._ready.append(job)

    def take_ready(self) -> list[Job]:
        """Hand over the jobs that have become able to start since the last call."""
        ready, self._ready = self._ready, []
        return ready

    def remove(self, key: str) -> None:
        """Take out a job that has ended."""
        job = self.open.pop(key)
        if not isinstance(job, ShardJob):
            return
        # Even after a failure: a reader draws what is missing, and reports the error as its own.
        self._written.add(key)
        for reader in self._readers.pop(key):
            self._needs[reader].remove(key)
            if not self._needs[reader]:
                del self._needs[reader]
                self._ready.append(self.open[reader])


def _shard_jobs(condition: Condition, seed: int, split: Split, samples: int) -> list[ShardJob]:
    """Return the jobs that write the shards of a set of channels."""
    if imports_of(condition.channel):  # the import wrote them, and whoever reads a mixture of them writes it
        return []
    count = math.ceil(samples / shard_samples(condition))
    drawn = condition.for_channels()
    return [
        ShardJob(seed=seed, condition=drawn, split=split, start=start, stop=min(start + SHARDS_PER_JOB, count))
        for start in range(0, count, SHARDS_PER_JOB)
    ]


def _reads(job: Job) -> Iterator[tuple[Condition, int, Split, int]]:
    """Yield the condition, the seed, the split and the samples of each set of stored channels that a job reads."""
    if isinstance(job, ScoreJob) and job.ranking:
        for condition in job.ranking.conditions:
            yield condition, job.seed, "validation", job.samples
    elif isinstance(job, ScoreJob):
        yield job.condition, job.seed, "test", job.samples
        yield job.condition, job.seed, "validation", job.validation_samples
    elif isinstance(job, TrainJob):
        setup = job.setup
        if not setup.data.fresh:
            yield setup.condition, job.stored_channel_seed, "train", setup.data.train
        for condition in (setup.condition, *(job.ranking.conditions if job.ranking else ())):
            yield condition, job.seed, "validation", setup.data.validation
