"""Walking through a study without running it."""

from dataclasses import dataclass

from pipeline.jobs.specs import Job, ShardJob
from pipeline.schedule.expansion import Expansion
from pipeline.schedule.queue import Board
from pipeline.storage.folder import Folder
from pipeline.storage.records import Epoch, Record
from pipeline.study.schema import Study

_ANY_EPOCH = Epoch(epoch=0, loss=None, validation=0, validation_ci95=0, objective=0, seconds=0, time=0)


@dataclass(frozen=True)
class Rehearsal:
    """What a run would do if every missing job completed."""

    board: Board
    missing: list[Job]
    """Trials not yet proposed are random draws from the search space."""

    @property
    def total(self) -> int:
        """Trainings and scorings, done or not."""
        return len(self.board.statuses)

    @property
    def to_run(self) -> int:
        """Those of them that have no record."""
        return sum(not isinstance(job, ShardJob) for job in self.missing)


def rehearse(study: Study, folder: Folder) -> Rehearsal:
    """Return the jobs of `study`, given the records in `folder`. Nothing is written."""
    imagined: dict[str, Record] = {}
    board = Board(
        lambda key: imagined.get(key) or folder.record(key), lambda record: imagined.update({record.key: record})
    )
    Expansion(study, board, folder, rehearsal=True)
    missing = []
    while job := board.take():
        missing.append(job)
        board.update(Record(key=job.key, job={}, status="complete", history=[_ANY_EPOCH]))
    return Rehearsal(board, missing)
