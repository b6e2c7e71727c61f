"""The queue of jobs. It knows what is done and what waits, and nothing of how jobs run."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from pipeline.data.dataset import geometry, shard_samples
from pipeline.jobs.specs import Job, ScoreJob, ShardJob, TrainJob
from pipeline.storage.catalog import Split
from pipeline.storage.records import Entry, Record, Status
from pipeline.study.setup import Condition, File

SHARDS_PER_JOB = 16

Then = Callable[[Record], None]
Listener = Callable[[Entry, Record], None]


@dataclass
class _Open:
    job: Job
    wanted: list[tuple[Entry, Then | None]] = field(default_factory=list)
    prune: Callable[[Record], bool] | None = None
    needs: set[str] = field(default_factory=set)


class Board:
    """Hands out the jobs that have no usable record, and calls back as each one ends."""

    def __init__(self, lookup: Callable[[str], Record | None], save: Then) -> None:
        self.entries: list[Entry] = []
        self.statuses: dict[str, Status] = {}
        """How each ended job ended."""
        self.reused: set[str] = set()
        self.running: dict[str, int] = {}
        """Epochs done, by key."""
        self.listeners: list[Listener] = []
        """Told of every epoch and every end, reused records included."""
        self.sources: deque[Callable[[], bool]] = deque()
        """Asked for more when the queue is empty; each says whether it had any."""
        self._lookup, self._save = lookup, save
        self._open: dict[str, _Open] = {}
        self._ready: deque[str] = deque()
        self._blocked: dict[str, list[str]] = {}
        self._written: set[str] = set()

    def want(
        self,
        job: TrainJob | ScoreJob,
        entry: Entry,
        then: Then | None = None,
        prune: Callable[[Record], bool] | None = None,
    ) -> None:
        """Have `job` done, and call `then` with its record. A job that failed in an earlier run is tried again."""
        key = job.key
        entry = entry.model_copy(update={"key": key})
        self.entries.append(entry)
        if key not in self._open:
            record = self._lookup(key)
            if record and (record.status != "failed" or key in self.statuses):
                if key not in self.statuses:
                    self.reused.add(key)
                self._announce(record, [(entry, then)])
                return
            self._add(job, prune)
        self._open[key].wanted.append((entry, then))

    def _add(self, job: Job, prune: Callable[[Record], bool] | None = None) -> None:
        item = self._open[job.key] = _Open(job, prune=prune)
        for shards in shard_jobs(job):
            if shards.key not in self._written and shards.key not in item.needs:
                if shards.key not in self._open:
                    self._add(shards)
                item.needs.add(shards.key)
                self._blocked.setdefault(shards.key, []).append(job.key)
        if not item.needs:
            self._ready.append(job.key)

    def has_work(self) -> bool:
        """Return whether a job is open, asking the sources for one if need be."""
        # A search is asked as late as it can be, so that it knows the most.
        refusals = 0
        while not self._ready and not self._blocked and refusals < len(self.sources):
            self.sources.rotate(-1)
            refusals = 0 if self.sources[-1]() else refusals + 1
        return bool(self._open)

    def take(self) -> Job | None:
        """Return a job that can start now, if there is one."""
        if not self.has_work() or not self._ready:
            return None
        key = self._ready.popleft()
        self.running[key] = 0
        return self._open[key].job

    def put_back(self, key: str) -> None:
        """Have a running job taken again, ahead of the others."""
        del self.running[key]
        self._ready.appendleft(key)

    def update(self, record: Record) -> bool:
        """Take a running job's news, and return whether the job has ended."""
        item = self._open[record.key]
        if record.status == "running":
            self.running[record.key] = record.history[-1].epoch
            if not (item.prune and item.prune(record)):
                self._announce(record, [(entry, None) for entry, _ in item.wanted])
                return False
            record.status = "pruned"
        if not isinstance(item.job, ShardJob):
            self._save(record)
        del self._open[record.key], self.running[record.key]
        if isinstance(item.job, ShardJob):
            self._release(record.key)
        else:
            self._announce(record, item.wanted)
        return True

    def _release(self, shards: str) -> None:
        # Even after a failure: a reader draws what is missing, and reports the error as its own.
        self._written.add(shards)
        for key in self._blocked.pop(shards):
            self._open[key].needs.remove(shards)
            if not self._open[key].needs:
                self._ready.append(key)

    def _announce(self, record: Record, wanted: list[tuple[Entry, Then | None]]) -> None:
        if record.status != "running":
            self.statuses[record.key] = record.status
        for entry, then in wanted:
            for listener in self.listeners:
                listener(entry, record)
            if then:
                then(record)


def shard_jobs(job: Job) -> Iterator[ShardJob]:
    """Yield the jobs that write the shards that `job` reads."""
    reads: list[tuple[Condition, Split, int]] = []
    if isinstance(job, TrainJob):
        setup, ranked = job.setup, job.ranking.conditions if job.ranking else ()
        reads += [] if setup.data.fresh else [(setup.condition, "train", setup.data.train)]
        reads += [(condition, "validation", setup.data.validation) for condition in (setup.condition, *ranked)]
    elif isinstance(job, ScoreJob):
        reads.append((job.condition, "test", job.samples))
    for condition, split, samples in reads:
        shards = 0 if isinstance(condition.channel, File) else -(-samples // shard_samples(condition))
        for start in range(0, shards, SHARDS_PER_JOB):
            stop = min(shards, start + SHARDS_PER_JOB)
            yield ShardJob(seed=job.seed, condition=geometry(condition), split=split, start=start, stop=stop)
