"""Several studies in one report. Their results meet wherever the test conditions are the same."""

from dataclasses import replace
from typing import Any, NamedTuple

from hbf.errors import InputError
from pipeline.common.text import differing_keys, digest, flatten, grouped
from pipeline.report.outputs import replace_outputs
from pipeline.report.page import report_files
from pipeline.report.subject import Subject
from pipeline.results.caveats import never_met
from pipeline.results.description import Description, Method
from pipeline.results.findings import Answer
from pipeline.results.names import Names, short_references
from pipeline.results.settings import defaults_of, full_settings
from pipeline.results.summary import TEST_SIZE, Result, summarize
from pipeline.results.table import Test, read_contents, result_files, result_row, table_of
from pipeline.results.upgrades import entries_of
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import STUDY_AXIS, Entry, Manifest, Values
from pipeline.storage.stored import StoredStudy
from pipeline.study.lineage import is_condition

DESCRIPTION = "Results are compared where their test conditions are the same."


class _Member(NamedTuple):
    """One of the joined studies, as it is by itself."""

    name: str
    folder: Folder
    subject: Subject

    @property
    def tests(self) -> list[Test]:
        return [test for result in self.subject.answer.results for test in result.repeats]


def write_joined(studies: list[Folder], target: Folder) -> None:
    """Write the results, the findings and the report of `studies` together. Their own folders are only read."""
    if target.manifest():
        raise InputError(f"{target.store.uri} holds a study, whose report would be replaced; choose another --out")
    subject, rows = join(studies)
    replace_outputs(target, result_files(table_of(rows)) | report_files(subject))


def join(studies: list[Folder]) -> tuple[Subject, list[dict[str, Any]]]:
    """Return several studies as if they were one, and the rows of their results."""
    members = _members(studies)
    tested = _test_conditions(members)
    rows = []
    for member in members:
        for test in member.tests:
            entry = test.entry.model_copy(update={"test": tested[member.name, digest(test.entry.test)]})
            row = result_row(test._replace(entry=entry), member.subject.manifest)
            rows.append(row | {"study": member.name, "folder": member.folder.store.uri})
    return _joined(members, tested), rows


def _members(studies: list[Folder]) -> list[_Member]:
    """Call the studies by their names if those all differ, and else by as much of their paths as does."""
    subjects = [Subject.of(*folder.contents(), folder.store) for folder in studies]
    names = [subject.manifest.study.name for subject in subjects]
    if len(set(names)) < len(names):
        short = short_references(dict.fromkeys((folder.store.uri for folder in studies), "data"))
        names = [short[folder.store.uri] for folder in studies]
    metrics = [subject.manifest.study.metric for subject in subjects]
    for name, metric in zip(names, metrics, strict=True):
        if (metric.function, metric.parameters) != (metrics[0].function, metrics[0].parameters):
            raise InputError(f"{names[0]} and {name} differ in 'metric', so their results cannot be compared")
    return list(map(_Member, names, studies, subjects))


def _whole_condition(test: Test, study: StoredStudy) -> Values:
    """Return every setting of a test's condition. A baseline's job has only the keys of the system that it reads."""
    condition = {key: value for key, value in full_settings(test.record.job).items() if is_condition(key)}
    if not test.model.learned:
        varied = test.entry.test
        system = study.as_written().get("system", {})
        if "system" in varied:
            system = defaults_of("system", None) | varied["system"]
        condition |= flatten({"system": system})
        condition |= {key: value for key, value in varied.items() if key in condition and key.startswith("system.")}
    return condition


def _test_conditions(members: list[_Member]) -> dict[tuple[str, str], Values]:
    """Return the values of the keys that differ between any two tests, by a study and a digest of its own values."""
    conditions = {}
    for member in members:
        for own, (first, *_) in grouped(member.tests, lambda test: digest(test.entry.test)).items():
            conditions[member.name, own] = _whole_condition(first, member.subject.manifest.study)  # a model's, if any
    keys = sorted(differing_keys(conditions.values()))
    if "channel.model" not in keys:
        return {place: {key: condition.get(key) for key in keys} for place, condition in conditions.items()}
    # Channel models have different keys, so the section is one value.
    by_model = grouped(conditions.values(), lambda condition: condition["channel.model"])
    channel_keys = {model: ["channel.model", *sorted(differing_keys(alike))] for model, alike in by_model.items()}
    tested = {}
    for place, condition in conditions.items():
        own_keys = (key for key in channel_keys[condition["channel.model"]] if key.startswith("channel."))
        channel = {key.partition(".")[2]: condition.get(key) for key in own_keys}
        tested[place] = {"channel": channel} | {
            key: condition.get(key) for key in keys if not key.startswith("channel.")
        }
    return tested


def _joined(members: list[_Member], tested: dict[tuple[str, str], Values]) -> Subject:
    study = _joined_study(members, tested)
    answer = _joined_answer(study, members, tested)
    subjects = [member.subject for member in members]
    records = {key: record for subject in subjects for key, record in subject.records.items()}
    planned = len(records) + sum(subject.missing for subject in subjects)
    entries = [entry for subject in subjects for entry in subject.manifest.entries]
    manifest = Manifest(id="", study=study, shards="", tracking_uri="", planned=planned, entries=entries)
    caveats = [f"{member.name}: {caveat}" for member in members for caveat in member.subject.caveats]
    return Subject(manifest, records, answer, [*never_met(answer), *caveats])


def _joined_study(members: list[_Member], tested: dict[tuple[str, str], Values]) -> StoredStudy:
    """Return a study that evaluates the keys in which the tests differ. It has the first one's focus and margin."""
    studies = {member.name: member.subject.manifest.study for member in members}
    # A key that a grid or a stage varies moves the training with it, so its curve runs across the models.
    trained: set[str] = set()
    for member in members:
        trained.update(
            key for test in member.tests for key in test.entry.test if key not in studies[member.name].evaluate
        )
    first = studies[members[0].name]
    return StoredStudy.model_validate(
        {
            "name": " + ".join(studies),
            "description": DESCRIPTION,
            "focus": first.focus,
            "margin": first.margin,
            "metric": first.metric,
            "evaluate": {key: [] for values in tested.values() for key in values if key not in trained},
            "studies": {name: study.as_written() for name, study in studies.items()},
        }
    )


def _joined_answer(study: StoredStudy, members: list[_Member], tested: dict[tuple[str, str], Values]) -> Answer:
    """Describe each study anew, as one value of the axis `study`. A baseline that several share is kept once."""
    names = Names(*(member.subject.manifest.study for member in members))
    shared = _shared_baselines(members)
    has_sizes = len({test.record.job.samples for member in members for test in member.tests}) > 1
    models: list[Description] = []
    baselines: dict[Method, Description] = {}
    results: dict[tuple[Description, str], Result] = {}
    for name, folder, subject in members:
        entries = [_moved(entry, name, shared) for entry in entries_of(subject.manifest, subject.records)]
        own_study = subject.manifest.study
        moved = Manifest(id="", study=own_study, shards="", tracking_uri="", entries=entries)
        contents = read_contents(moved, subject.records, names)
        models += [model for model in contents.models if model.learned]
        for baseline in (model for model in contents.models if not model.learned):
            baselines.setdefault(baseline.method, baseline)
        for result in summarize(own_study, contents, subject.records, folder.store):
            test = names.values(tested[name, digest(result.repeats[0].entry.test)])
            test |= {TEST_SIZE: result.samples} if has_sizes else {}
            result = replace(result, model=baselines.get(result.model.method, result.model), test=test)
            results.setdefault((result.model, result.condition), result)
    return Answer(study, [*models, *baselines.values()], sorted(results.values(), key=lambda item: not item.learned))


def _moved(entry: Entry, study: str, shared: set[str]) -> Entry:
    """Return an entry with the name of its study, unless it is of a baseline that the studies share."""
    if entry.stage is None and entry.method in shared:
        return entry
    named = {STUDY_AXIS: study}
    return entry.model_copy(update={"axes": named | entry.axes, "cell": named | entry.cell})


def _shared_baselines(members: list[_Member]) -> set[str]:
    """Return the names that stand for the same baseline in every study, but for `prior`, which follows the channel."""
    meanings: dict[str, set[str]] = {}
    for test in (test for member in members for test in member.tests):
        if baseline := test.record.job.baseline:
            settings = defaults_of("baseline", baseline.name) | baseline.as_written() | {"prior": None}
            meanings.setdefault(test.entry.method, set()).add(digest(settings))
    return {method for method, digests in meanings.items() if len(digests) == 1}
