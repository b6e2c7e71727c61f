"""Several studies in one report. Their results meet wherever the test conditions are the same."""

from dataclasses import replace
from typing import Any

from hbf.errors import InputError
from pipeline.common.text import digest, flatten
from pipeline.report.outputs import replace_outputs
from pipeline.report.page import report_files
from pipeline.report.subject import Subject
from pipeline.results.findings import Answer
from pipeline.results.generalization import differing_keys
from pipeline.results.summary import Result
from pipeline.results.table import result_files, result_row, table_of
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Manifest
from pipeline.storage.stored import StoredBaseline, StoredStudy
from pipeline.study.setup import Condition


def write_joined(studies: list[Folder], target: Folder) -> None:
    """Write the results, the findings and the report of `studies` together. Their own folders are only read."""
    if target.manifest():
        raise InputError(f"{target.store.uri} holds a study, whose report would be replaced; choose another --out")
    subjects = [Subject.of(*folder.contents(), folder.store) for folder in studies]
    named = dict(zip(_names(studies, subjects), subjects, strict=True))
    tested = _test_conditions(subjects)
    rows = [
        result_row(test._replace(entry=test.entry.model_copy(update={"test": tested[result]})), subject.manifest)
        | {"study": name, "folder": result.store.uri}
        for name, subject in named.items()
        for result in subject.answer.results
        for test in result.repeats
    ]
    replace_outputs(target, result_files(table_of(rows)) | report_files(_joined(named, tested)))


def _names(studies: list[Folder], subjects: list[Subject]) -> list[str]:
    """Return the studies' names if they all differ, else the folders' names, else their paths."""
    paths = [folder.store.uri for folder in studies]
    choices = ([subject.manifest.study.name for subject in subjects], [path.rpartition("/")[2] for path in paths])
    return next((names for names in choices if len(set(names)) == len(names)), paths)


def _condition(result: Result, study: StoredStudy) -> dict[str, Any]:
    """Return all sections of a result's test condition."""
    sections = result.records[0].job.setting.as_written()
    sections.setdefault("impairments", Condition().impairments.model_dump(mode="json"))  # older records have none
    if not result.learned:  # its job has only the keys of the system that matter to it
        system = study.as_written().get("system", {})
        if "system" in result.test:
            system = Condition().system.model_dump(mode="json") | result.test["system"]
        varied = {key: result.test[f"system.{key}"] for key in sections["system"] if f"system.{key}" in result.test}
        sections["system"] |= system | varied
    return sections


def _test_conditions(subjects: list[Subject]) -> dict[Result, dict[str, Any]]:
    """Return each result's values of the keys that differ between any two tests."""
    conditions = {}
    for subject in subjects:
        firsts: dict[str, Result] = {}
        for result in subject.answer.results:  # models come first, and their records have the whole system
            first = firsts.setdefault(result.condition, result)
            conditions[result] = flatten(_condition(first, subject.manifest.study))
    keys = differing_keys(conditions.values())
    by_model: dict[str, list[dict[str, Any]]] = {}
    for condition in conditions.values():
        by_model.setdefault(condition["channel.model"], []).append(condition)
    if len(by_model) == 1:
        return {result: {key: condition.get(key) for key in sorted(keys)} for result, condition in conditions.items()}
    # Channel models have different keys, so the section is one value.
    channel_keys = {model: {"channel.model", *differing_keys(group)} for model, group in by_model.items()}
    tested = {}
    for result, condition in conditions.items():
        own = sorted(channel_keys[condition["channel.model"]], key=lambda key: (key != "channel.model", key))
        channel = {key.partition(".")[2]: condition.get(key) for key in own if key.startswith("channel.")}
        others = {key: condition.get(key) for key in sorted(keys) if not key.startswith("channel.")}
        tested[result] = {"channel": channel} | others
    return tested


def _joined(named: dict[str, Subject], tested: dict[Result, dict[str, Any]]) -> Subject:
    subjects = named.values()
    # A key that a grid or a stage varies moves the training with it, so its curve runs across the models.
    trained = {
        key
        for subject in subjects
        for result in subject.answer.results
        for key in result.test.keys() - subject.manifest.study.evaluate.keys()
    }
    keys = dict.fromkeys(key for values in tested.values() for key in values if key not in trained)
    study = StoredStudy.model_validate(
        {
            "name": " + ".join(named),
            "description": "Results are compared where their test conditions and numbers of samples are the same.",
            "evaluate": {key: [] for key in keys},
            "studies": {name: subject.manifest.study.as_written() for name, subject in named.items()},
        }
    )
    records = {key: record for subject in subjects for key, record in subject.records.items()}
    missing = sum(subject.missing for subject in subjects)
    entries = [entry for subject in subjects for entry in subject.manifest.entries]
    manifest = Manifest(id="", study=study, shards="", tracking_uri="", planned=len(records) + missing, entries=entries)
    caveats = [f"{name}: {caveat}" for name, subject in named.items() for caveat in subject.caveats]
    return Subject(manifest, records, Answer(_results(named, tested), study.evaluate), caveats)


def _meaning(baseline: StoredBaseline) -> str:
    """`prior` follows the channel unless it is given, so it does not tell two chains apart."""
    return digest({key: value for key, value in baseline.as_written().items() if key != "prior"})


def _results(named: dict[str, Subject], tested: dict[Result, dict[str, Any]]) -> list[Result]:
    """Name each model after its study too. Studies share a baseline if its name means the same in all of them."""
    meanings: dict[str, set[str]] = {}
    for result in tested:
        if baseline := result.records[0].job.baseline:
            meanings.setdefault(result.model, set()).add(_meaning(baseline))
    results: dict[tuple[str, str], Result] = {}
    for name, subject in named.items():
        for result in subject.answer.results:
            entry = result.entry
            place: dict[str, Any] = {"test": tested[result]}
            if result.learned or len(meanings[result.model]) > 1:
                place |= {"axes": {"study": name} | entry.axes, "cell": {"study": name} | (entry.cell or entry.axes)}
            repeats = [test._replace(entry=test.entry.model_copy(update=place)) for test in result.repeats]
            moved = replace(result, repeats=repeats)
            results.setdefault((moved.model, moved.condition), moved)
    return sorted(results.values(), key=lambda result: not result.learned)
