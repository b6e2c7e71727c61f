"""What a study's searches found, in plain words."""

from collections import Counter
from collections.abc import Iterator

from pipeline.common.phrases import joined, key_words, phrase, phrases
from pipeline.common.text import counted, listed
from pipeline.results.findings import Answer
from pipeline.results.search_findings import MIN_TRIALS_FOR_IMPORTANCE, edges, importances, ties
from pipeline.results.searches import SearchResult, TrialResult

MAX_SEARCHES = 2
"""Those that get sentences of their own. The report's tables have the rest."""
FEW_TRIALS = 24
"""With fewer than a search has by default, its importances are only a hint."""


def search_results(answer: Answer) -> Iterator[str]:
    """Yield a paragraph for each of the first searches."""
    for search in answer.searches[:MAX_SEARCHES]:
        title = "The search" if len(answer.searches) == 1 else f"The search of {_cell(search)}"
        yield " ".join(_outcome(search, title, answer))
    if more := len(answer.searches[MAX_SEARCHES:]):
        yield f"tables/search.csv has the {'winners' if more > 1 else 'winner'} of {more} more."


def _cell(search: SearchResult) -> str:
    entry = search.trials[0].entry
    return ", ".join(filter(None, [phrases(search.cell), entry.search and f"stage {entry.stage}"])) or search.name


def _outcome(search: SearchResult, title: str, answer: Answer) -> Iterator[str]:
    statuses = Counter(trial.record.status for trial in search.trials)
    counts = joined(f"{statuses[status]} {status}" for status in ("pruned", "diverged", "failed") if statuses[status])
    completed = f"{title} completed {counted(statuses['complete'], 'trial')}" + (f", with {counts}" if counts else "")
    winner = search.winner
    if winner is None:
        yield f"{completed}, so it has no winner."
        return
    if search.all_equal:
        yield f"{completed}. It found nothing: they all gave the same rate."
        return
    yield f"{completed}. Trial {winner.entry.trial} wins, with {_tried(winner)}."
    close = ties(search, winner, answer.results)
    if close.trials:
        yield f"Chance could put {counted(len(close.trials), 'other')} ahead, within ± {close.margin:.2f}."
    if len(search.ranked) > 1 and not close.covers_seeds:
        yield "One seed cannot confirm its lead."
    if len(search.settings.space) > 1:
        yield from _key_that_matters(search)
    if search.settings.cost:
        front = search.front
        ends = dict.fromkeys(f"{search.cost(trial):,}" for trial in (front[0], front[-1]))
        unit = "FLOPs" if search.settings.cost == "flops" else "parameters"
        members = counted(len(front), "trial")
        yield f"With one seed each, its Pareto front holds {members}, of {' to '.join(ends)} {unit}."


def _tried(trial: TrialResult) -> str:
    rounded = {
        key: float(f"{value:.3g}") if isinstance(value, float) else value for key, value in trial.shown_settings.items()
    }
    return joined(phrase(key, value) for key, value in rounded.items()) or "the settings as given"


def _key_that_matters(search: SearchResult) -> Iterator[str]:
    if shares := importances(search):
        doubt = f", though {len(search.finished)} trials are few to tell" if len(search.finished) < FEW_TRIALS else ""
        yield f"The key that seems to matter most is {next(iter(shares))}{doubt}."
    elif len(search.finished) < MIN_TRIALS_FOR_IMPORTANCE:
        yield f"Under {MIN_TRIALS_FOR_IMPORTANCE} trials are too few to say which key matters."


def search_advice(answer: Answer) -> Iterator[str]:
    """Yield what to change about the searches."""
    at_edge = [
        f"{key_words(key)} at the {edge} edge"
        for search in answer.searches
        if search.winner and not search.all_equal
        for key, edge in edges(search, search.winner).items()
    ]
    if at_edge:
        yield f"A better value may lie beyond the search's range, as a winner has {listed(at_edge)}."
    if any(all(trial.entry.kept for trial in search.trials) for search in answer.searches):
        yield "All the trials are kept from before the study was edited. Raise 'trials' to try new settings."
