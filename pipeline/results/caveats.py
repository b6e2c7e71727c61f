"""Caveats say what a reader must know before trusting a study's numbers. The terminal and the report show them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from hbf.training.rate_ladder import MAX_TRIES
from pipeline.common.phrases import joined, phrases
from pipeline.common.text import counted, differing_keys, grouped, listed, show_settings
from pipeline.results.findings import Answer
from pipeline.results.rivals import wanted_focus
from pipeline.results.summary import Result, by_model, chosen_on_test, contenders, rivals_by_condition
from pipeline.results.upgrades import notes_on_earlier_work
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import PRINTED, Record


def caveats(manifest: Manifest, records: Mapping[str, Record], answer: Answer) -> list[str]:
    """Return all the caveats of a study, as sentences. What a partial study lacks may yet come, and is not named."""
    results = answer.results
    is_partial = manifest.planned > len(records)
    trainings = {
        str(model.name): [test.training for test in first.counted if test.training]
        for model, (first, *_) in by_model(results).items()
    }
    return [
        *manifest.warnings,
        *_missing_jobs(manifest, records),
        *_other_focus(answer),
        *_keys_without_effect(answer),
        *([] if is_partial else [*_without_results(answer), *_missing_stages(answer), *never_met(answer)]),
        *_bounds(manifest, records, results),
        *_starvation(results),
        *_missing_repeats(manifest, results),
        *_unfound_rates(answer),
        *_site_users(results),
        *notes_on_earlier_work(records, trainings),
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
        elif record.status == "diverged" and entry.trial is None and entry.aside != "learning rate":
            diverged.append(entry.name)
    if failed:
        yield f"The answer lacks {counted(len(failed), 'failed job')}: {listed(failed.values())}."
    if diverged:
        yield f"Diverged: {listed(diverged)}."


def _other_focus(answer: Answer) -> Iterator[str]:
    wanted = wanted_focus(answer.methods, answer.study.focus)
    if wanted and answer.focus and wanted != answer.focus:
        yield f"The answer is about {answer.focus.name}, as {wanted.name} has no result that can be compared."


def _keys_without_effect(answer: Answer) -> Iterator[str]:
    """Name the axes that some networks ignore. The checks of the study warn of one that they all do."""
    ignoring: dict[str, list[str]] = {}
    networks = grouped((model for model in answer.described if model.learned), lambda model: model.method)
    for method, models in networks.items():
        for key in differing_keys(model.axes for model in models):
            if all(key in model.unused for model in models if key in model.axes):
                ignoring.setdefault(key, []).append(method.name)
    for key, names in ignoring.items():
        if len(names) < len(networks):
            yield f"No finding is drawn from {key} for {joined(names)}, on which it has no effect."


def _without_results(answer: Answer) -> Iterator[str]:
    tested = {result.model for result in answer.results}
    if names := [str(model.name) for model in answer.described if model not in tested]:
        yield f"No finding includes these, as none of their seeds gave a result: {listed(names)}."


def _missing_stages(answer: Answer) -> Iterator[str]:
    present = {(start, model.stage) for model in answer.described for start in model.starts}
    tested = {result.model for result in answer.results}
    missing = []
    for model in filter(tested.__contains__, answer.described):
        for stage in model.later_stages:
            if (model, stage.name) not in present and answer.study.seed_counts[-1]:
                lacks_start = stage.search and 0 in model.lost
                cause = (
                    "its search starts from repeat 0, which was lost" if lacks_start else "none of its jobs ended well"
                )
                missing.append(f"{stage.name} after {model.name} ({cause})")
    if missing:
        yield f"These stages have no result: {listed(missing)}."


def never_met(answer: Answer) -> Iterator[str]:
    """Name the rivals and the baselines that the focus is not compared with."""
    if answer.focus is None or not answer.focus.learned:
        return
    met = {result.model.method for gap in answer.gaps for result in gap.pairs[0]}
    if names := [method.name for method in answer.by_method if method not in met and method != answer.focus]:
        yield f"No finding sets {answer.focus.name} against {joined(names, 'or')}, as they share no test condition."


def _bounds(manifest: Manifest, records: Mapping[str, Record], results: list[Result]) -> Iterator[str]:
    """Name the models and the trials that are not ranked with the others, and say why."""
    may_win = set(contenders(results))
    bounds = []
    for result in results:
        if not result.learned or result in may_win:
            continue
        if result.model.leak:
            bounds.append(f"{result.model.name} {result.model.leak}")
        else:
            bounds.append(f"{result.model.name} ({', '.join(result.advantages)})")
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


def _starvation(results: list[Result]) -> Iterator[str]:
    names = []
    for model, tested in by_model(result for result in results if result.learned).items():
        starved = [phrases(result.evaluated) for result in tested if result.starved]
        if starved:
            names.append(f"{model.name} at {' and at '.join(starved)}" if any(starved) else str(model.name))
    if names:
        yield f"A model starves a user, giving it almost no rate or serving one at a time: {listed(names)}."


def starvation_flag(result: Result) -> str:
    """Return a few words if a repeat starves a user, and otherwise an empty string."""
    if not result.starved:
        return ""
    repeats = f" in {len(result.starved)} of {len(result.repeats)} repeats" if len(result.repeats) > 1 else ""
    return f"starves a user{repeats}"


def _missing_repeats(manifest: Manifest, results: list[Result]) -> Iterator[str]:
    """Name the means that lack repeats which have not run. Those that were lost count against their model."""
    asked_for = manifest.study.seed_counts[0]
    short = [
        f"{result.model.name} ({len(result.repeats)} of {asked_for})"
        for result in results
        if result.seeds and len(result.repeats) + len(result.lost) < asked_for
    ]
    if short:
        yield f"Some means have fewer repeats than the study asks for: {listed(short)}."


def _unfound_rates(answer: Answer) -> Iterator[str]:
    if names := [str(model.name) for model in answer.described if len(model.tried_rates) >= MAX_TRIES]:
        yield f"After {MAX_TRIES} tries, the best learning rate may still lie beyond those tried for {listed(names)}."


def _selection(manifest: Manifest, results: list[Result]) -> Iterator[str]:
    """Say where a choice among trials or methods may flatter the figures."""
    searched = [result for result in results if any(test.entry.selected for test in result.repeats)]
    if any(len(result.repeats) > 1 for result in searched):
        yield "Repeat 0 won its search, partly by the luck of its seed, so the means are over the other repeats."
    if any(len(result.repeats) == 1 for result in searched):
        yield "With one repeat, a searched model is the winning trial itself. Raise 'repeats' for unchosen seeds."
    if sentence := not_zero_shot(manifest):
        yield sentence
    if any(chosen_on_test(rivals) for rivals in rivals_by_condition(results).values()):
        without_validation = [result for result in results if result.validation is None]
        names = listed(f"{result.model.name} {show_settings(result.test)}".strip() for result in without_validation)
        yield f"The best method is chosen on test means where one has no validation rate: {names}."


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
