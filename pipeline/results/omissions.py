"""What a study asked for and its answer lacks, with the reason."""

from collections.abc import Iterator

from pipeline.common.phrases import joined
from pipeline.common.text import differing_keys, grouped, listed
from pipeline.results.findings import Answer
from pipeline.results.rivals import wanted_focus


def omissions(answer: Answer, *, is_partial: bool) -> Iterator[str]:
    """Yield a sentence for each kind of gap in the answer. A partial study says only that jobs have not ended."""
    yield from _other_focus(answer)
    yield from _keys_without_effect(answer)
    if not is_partial:
        yield from _without_results(answer)
        yield from _missing_stages(answer)
        yield from never_met(answer)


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
