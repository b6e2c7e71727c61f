"""The channels that a study finds in storage: warnings about them, and drawing those of plug-ins anew."""

import contextlib

from hbf.settings.channel import parts_of
from hbf.settings.plugins import name_in
from pipeline.data.dataset import Dataset
from pipeline.data.import_checks import import_warnings
from pipeline.data.shards import DamagedShardError
from pipeline.jobs.specs import ShardJob, repeat_channel_seed
from pipeline.schedule.preview import Preview
from pipeline.storage.store import Store
from pipeline.study.channel_checks import examine, trained_and_tested
from pipeline.study.references import plugins_in
from pipeline.study.schema import Study
from pipeline.study.setup import Condition


def stored_channel_warnings(study: Study, planned: Preview, shards: Store) -> list[str]:
    """Return a sentence for each slip with imports, and each plug-in that no longer draws what is stored of it."""
    warnings: list[str] = []
    for member in study.members().values():
        with contextlib.suppress(DamagedShardError):  # the job that reads it says so
            warnings += import_warnings(member)
    redrawn = _to_draw_anew(study, planned)
    for condition in _plugin_conditions(study):
        if condition in redrawn or examine(condition)[0] == "unseeded":
            continue
        if Dataset(shards, condition, study.seed, "validation", 1).is_outdated():
            warnings.append(
                f"The channel model {', '.join(sorted(_classes(condition)))} now draws other channels than the stored "
                "ones, which are still used. If a file that it reads has changed, run with --force '*'."
            )
    return list(dict.fromkeys(warnings))


def discard_forced_channels(study: Study, planned: Preview, shards: Store) -> None:
    """Delete the shards of each plug-in if `--force` leaves no result on them, since its key cannot see its files."""
    training_seeds = [study.seed, *(repeat_channel_seed(study.seed, repeat) for repeat in range(1, study.most_seeds))]
    for condition in _to_draw_anew(study, planned):
        datasets = [Dataset(shards, condition, seed, "train", 1) for seed in training_seeds]
        datasets += [Dataset(shards, condition, study.seed, split, 1) for split in ("validation", "test")]
        for dataset in datasets:
            for name in dataset.folder.names():
                dataset.folder.delete(name)


def _to_draw_anew(study: Study, planned: Preview) -> list[Condition]:
    if not planned.forced:
        return []
    kept = _class_names([record.job.as_written() for record in planned.reused.values()])
    of_trials = [job.condition for job in planned.missing if isinstance(job, ShardJob)]
    conditions = dict.fromkeys([*_plugin_conditions(study), *of_trials])
    return [condition for condition in conditions if _classes(condition) and _classes(condition).isdisjoint(kept)]


def _plugin_conditions(study: Study) -> list[Condition]:
    setups = (setup for member in study.members().values() for group in trained_and_tested(member) for setup in group)
    with_plugins = (setup for setup in setups if any(part.plugin for part in parts_of(setup.channel)))
    return list(dict.fromkeys(setup.for_channels() for setup in with_plugins))


def _classes(condition: Condition) -> set[str]:
    return _class_names(condition.model_dump(mode="json"))


def _class_names(data: object) -> set[str]:
    """Return the plug-ins in JSON data without their paths, which change when a folder moves."""
    return {name_in(reference) for reference in plugins_in(data)}
