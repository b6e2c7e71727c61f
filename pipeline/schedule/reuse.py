"""This module decides whether the record of an earlier run still stands for a task."""

from pipeline.jobs.specs import ScoreJob
from pipeline.schedule.expansion import Task
from pipeline.storage.folder import Folder
from pipeline.storage.records import Record

CLOCK_SKEW_SECONDS = 5
"""The clocks of two nodes may differ by this much. Starting a new run takes longer."""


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
    """Return whether this is a plug-in network's test from before format 3, which did not check for leaks."""
    network = task.job.network if isinstance(task.job, ScoreJob) else None
    return record.format < 3 and network is not None and network.plugin is not None


def _format_1_stands(record: Record, folder: Folder) -> bool:
    """Return whether a record of format 1, which names no weights, can be reused.

    A test cannot: it may be of weights that are gone, and it lacks the validation rate. A training can, unless its
    parent was trained after it.
    """
    if record.job.kind == "score":
        return False
    parent = folder.record(record.job.parent) if record.job.parent else None
    if not (parent and parent.history and record.history):
        return True
    return parent.history[-1].time < record.history[0].time + CLOCK_SKEW_SECONDS
