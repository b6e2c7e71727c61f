"""What a reader must know before trusting a study's numbers. The terminal and the report both say it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pipeline.common.text import counted, listed, show_settings
from pipeline.results.summary import Result, chosen_on_test, contenders
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import PRINTED, Record


def caveats(manifest: Manifest, records: Mapping[str, Record], results: list[Result]) -> list[str]:
    """Return them as sentences."""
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
    """A diverged trial is an outcome of its search, which counts it. A failed one is missing."""
    failed = {
        entry.key: f"{entry.name} ({record.error})"
        for entry in manifest.entries
        if (record := records.get(entry.key)) and record.status == "failed"
    }
    if failed:
        yield f"The answer lacks {counted(len(failed), 'failed job')}: {listed(failed.values())}."
    diverged = [
        entry.name
        for entry in manifest.entries
        if entry.trial is None and (record := records.get(entry.key)) and record.status == "diverged"
    ]
    if diverged:
        yield f"Diverged, and left out: {listed(diverged)}."


def _bounds(manifest: Manifest, records: Mapping[str, Record], results: list[Result]) -> Iterator[str]:
    """Name the models that are not ranked with the others, and say why."""
    ranked = set(contenders(results))
    bounds = [
        f"{result.entry.label()} {result.leak}" if result.leak else f"{result.model} ({', '.join(result.advantages)})"
        for result in results
        if result.learned and result not in ranked
    ]
    trials = [entry for entry in manifest.entries if entry.trial is not None and entry.key in records]
    bounds += [f"{entry.name} {leak}" for entry in trials if (leak := records[entry.key].leak)]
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
    names = [
        result.model
        for result in results
        for test in result.counted
        if test.training and test.entry.repeat and not test.training.job.own_draws
    ]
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
    """Return a few words if a repeat starves a user."""
    if not result.starved:
        return ""
    repeats = f" in {len(result.starved)} of {len(result.repeats)} repeats" if len(result.repeats) > 1 else ""
    return f"starves a user{repeats}"


def _missing_repeats(manifest: Manifest, results: list[Result]) -> Iterator[str]:
    """A mean over the seeds that survived is too high, so say which means are."""
    fewest = manifest.study.seed_counts[0]
    short = [
        f"{result.model} ({len(result.repeats)} of {fewest})"
        for result in results
        if result.seeds and len(result.repeats) < fewest
    ]
    if short:
        yield f"Some means have fewer repeats than the study asks for: {listed(short)}."


def _selection(manifest: Manifest, results: list[Result]) -> Iterator[str]:
    searched = [result for result in results if any(test.entry.selected for test in result.repeats)]
    if any(len(result.repeats) > 1 for result in searched):
        yield "Repeat 0 won its search, partly by the luck of its seed, so the means are over the other repeats."
    if any(len(result.repeats) == 1 for result in searched):
        yield "With one repeat, a searched model is the winning trial itself. Raise 'repeats' for unchosen seeds."
    if ranked_in := not_zero_shot(manifest):
        yield ranked_in
    blind = [result for result in results if result.validation is None]
    if any(chosen_on_test([other for other in results if other.condition == result.condition]) for result in blind):
        tests = listed(f"{result.model} {show_settings(result.test)}".strip() for result in blind)
        yield f"The best method is chosen on test means where one has no validation rate: {tests}."


def not_zero_shot(manifest: Manifest) -> str | None:
    """Return how the test conditions helped to choose the models, if they did."""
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
    automatic = (record for record in records if record.job.setup and record.job.setup.training.precision == "auto")
    return list(dict.fromkeys(record.environment["precision"] for record in automatic if record.history))
