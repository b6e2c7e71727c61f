"""Whether the record of an earlier run still stands for a task."""

from pipeline.jobs.specs import ScoreJob
from pipeline.schedule.expansion import Task
from pipeline.storage.folder import Folder
from pipeline.storage.records import Record

CLOCK_SKEW_SECONDS = 5
"""How far the clocks of two nodes may differ. Starting a new run takes longer."""


def reusable_record(task: Task, folder: Folder) -> Record | None:
    """Return the task's record, unless it has none, it failed, or what it was made from has changed."""
    record = folder.record(task.job.key)
    if record is None or record.status == "failed" or record.inputs.weights != task.inputs.weights:
        return None
    if record.lacks_site_users or _lacks_proof(task, record):
        return None
    if record.format == 1:
        return record if _format_1_stands(record, folder) else None
    return record if record.inputs.imports == task.inputs.imports else None


def _lacks_proof(task: Task, record: Record) -> bool:
    """Before format 3, the test of a user's own network did not show that it kept to its link."""
    network = task.job.network if isinstance(task.job, ScoreJob) else None
    return record.format < 3 and network is not None and network.plugin is not None


def _format_1_stands(record: Record, folder: Folder) -> bool:
    """Format 1 names no weights, so a test may be of weights that are gone. It also lacks the validation rate.

    Tests are therefore done again. A stage stands unless its parent was trained after it.
    """
    if record.job.kind == "score":
        return False
    parent = folder.record(record.job.parent) if record.job.parent else None
    if not (parent and parent.history and record.history):
        return True
    return parent.history[-1].time < record.history[0].time + CLOCK_SKEW_SECONDS
