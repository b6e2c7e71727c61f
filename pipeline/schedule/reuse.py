"""Whether the record of an earlier run still stands for a task."""

from pipeline.jobs.specs import ScoreJob
from pipeline.results.upgrades import still_stands
from pipeline.schedule.expansion import Task
from pipeline.storage.folder import Folder
from pipeline.storage.records import Record


def reusable_record(task: Task, folder: Folder) -> Record | None:
    """Return the task's record, unless it has none, it failed, or what it was made from has changed."""
    record = folder.record(task.job.key)
    if record is None or record.status == "failed" or record.inputs.weights != task.inputs.weights:
        return None
    network = task.job.network if isinstance(task.job, ScoreJob) else None
    tests_plugin = network is not None and network.plugin is not None
    return record if still_stands(record, task.inputs, folder, tests_plugin=tests_plugin) else None
