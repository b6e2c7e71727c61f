"""Caveats say what a reader must know before trusting a study's numbers. The terminal and the report show them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pipeline.common.text import counted, listed, show_settings
from pipeline.results.summary import Result, chosen_on_test, contenders, rivals_by_condition
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import PRINTED, Record


def caveats(manifest: Manifest, records: Mapping[str, Record], results: list[Result]) -> list[str]:
    """Return all the caveats of a study, as sentences."""
    return [
        *manifest.warnings,
        *_missing_jobs(manifest, records),
        *_bounds(manifest, records, results),
        *_starvation(results),
        *_missing_repeats(manifest, results),
        *_site_users(results),
        *_shared_draws(results),
        *_selection(manifest, results),
        *_mixed_origins(records),
        *_printed(records),
    ]


def _missing_jobs(manifest: Manifest, records: Mapping[str, Record]) -> Iterator[str]:
    """Name the jobs that failed or diverged. A diverged trial is not named, as it is an outcome of its search."""
    failed: dict[str, str] = {}
    diverged = []
    for entry in manifest.entries:
        record = records.get(entry.key)
        if record is None:
            continue
        if record.status == "failed":
            failed[entry.key] = f"{entry.name} ({record.error})"
        elif record.status == "diverged" and entry.trial is None:
            diverged.append(entry.name)
    if failed:
        yield f"The answer lacks {counted(len(failed), 'failed job')}: {listed(failed.values())}."
    if diverged:
        yield f"Diverged, and left out: {listed(diverged)}."


def _bounds(manifest: Manifest, records: Mapping[str, Record], results: list[Result]) -> Iterator[str]:
    """Name the models and the trials that are not ranked with the others, and say why."""
    may_win = set(contenders(results))
    bounds = []
    for result in results:
        if not result.learned or result in may_win:
            continue
        if result.leak:
            bounds.append(f"{result.entry.label()} {result.leak}")
        else:
            bounds.append(f"{result.model} ({', '.join(result.advantages)})")
    for entry in manifest.entries:
        record = records.get(entry.key)
        if entry.trial is not None and record and record.leak:
            bounds.append(f"{entry.name} {record.leak}")
    if bounds:
        yield f"These are only bounds, and cannot win: {listed(bounds)}."


def _printed(records: Mapping[str, Record]) -> Iterator[str]:
    if count := sum(record.printed for record in records.values()):
        yield f"What plug-ins printed in {counted(count, 'job')} is in the study's folder, under {PRINTED}/."


def _site_users(results: list[Result]) -> Iterator[str]:
    records = [result.records[0] for result in results]
    if counts := sorted({record.site_users for record in records if record.site_users}):
        number = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
        yield f"The samples are groups of {number} test users, and the intervals cover the choice of those."
    if any(record.lacks_site_users for record in records):
        yield (
            "An earlier release tested on the imported channels, with intervals that leave out their users, so nothing "
            "is decided there. 'hbf run' does those tests again."
        )


def _shared_draws(results: list[Result]) -> Iterator[str]:
    """Name the models whose later repeats did not draw their own training channels."""
    names = []
    for result in results:
        for test in result.counted:
            if test.training and test.entry.repeat and not test.training.job.own_draws:
                names.append(result.model)
    if names:
        yield (
            "An earlier release trained these models' repeats on the same channels, so their intervals may be too "
            f"narrow. --force trains them again: {listed(names)}."
        )


def _starvation(results: list[Result]) -> Iterator[str]:
    names = [result.model for result in results if result.learned and result.starved]
    if names:
        yield f"A model starves a user, giving it almost no rate or serving one at a time: {listed(names)}."


def starvation_flag(result: Result) -> str:
    """Return a few words if a repeat starves a user, and otherwise an empty string."""
    if not result.starved:
        return ""
    repeats = f" in {len(result.starved)} of {len(result.repeats)} repeats" if len(result.repeats) > 1 else ""
    return f"starves a user{repeats}"


def _missing_repeats(manifest: Manifest, results: list[Result]) -> Iterator[str]:
    """Name the means that lack repeats, since a mean over the seeds that survived is too high."""
    asked_for = manifest.study.seed_counts[0]
    short = [
        f"{result.model} ({len(result.repeats)} of {asked_for})"
        for result in results
        if result.seeds and len(result.repeats) < asked_for
    ]
    if short:
        yield f"Some means have fewer repeats than the study asks for: {listed(short)}."


def _selection(manifest: Manifest, results: list[Result]) -> Iterator[str]:
    """Say where a choice among trials or methods may flatter the figures."""
    searched = [result for result in results if _won_a_search(result)]
    if any(len(result.repeats) > 1 for result in searched):
        yield "Repeat 0 won its search, partly by the luck of its seed, so the means are over the other repeats."
    if any(len(result.repeats) == 1 for result in searched):
        yield "With one repeat, a searched model is the winning trial itself. Raise 'repeats' for unchosen seeds."
    if sentence := not_zero_shot(manifest):
        yield sentence
    if any(chosen_on_test(rivals) for rivals in rivals_by_condition(results).values()):
        without_validation = [result for result in results if result.validation is None]
        names = listed(f"{result.model} {show_settings(result.test)}".strip() for result in without_validation)
        yield f"The best method is chosen on test means where one has no validation rate: {names}."


def _won_a_search(result: Result) -> bool:
    return any(test.entry.selected for test in result.repeats)


def not_zero_shot(manifest: Manifest) -> str | None:
    """Return a sentence on how the test conditions helped to choose the models, if they did."""
    if manifest.study.has_search and manifest.study.evaluate:
        return (
            "These results are not zero-shot: the search ranked its trials on validation data of each test condition."
        )
    return None


def _mixed_origins(records: Mapping[str, Record]) -> Iterator[str]:
    codes = {code_of(record.environment) for record in records.values() if record.environment}
    if len(codes) > 1:
        yield f"The results come from different code with the same numerics: {listed(sorted(codes))}."
    if len(auto_precisions(records.values())) > 1:
        yield "With 'precision: auto', some of these models trained in bf16 and others in fp32."


def code_of(environment: Mapping[str, Any]) -> str:
    """Return the release and the digest of the source in a record's environment."""
    return f"{environment.get('hbf')} ({environment.get('code')})"


def auto_precisions(records: Iterable[Record]) -> list[str]:
    """Return the precisions that trainings with `precision: auto` ran in, in the order of `records`."""
    precisions = []
    for record in records:
        setup = record.job.setup
        if setup and setup.training.precision == "auto" and record.history:
            precisions.append(record.environment["precision"])
    return list(dict.fromkeys(precisions))
