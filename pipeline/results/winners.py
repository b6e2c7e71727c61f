"""The trainings that a study singles out, on validation data."""

from pipeline.results.generalization import by_worst_loss
from pipeline.results.searches import SearchResult
from pipeline.results.summary import Result


def winners(results: list[Result], searches: list[SearchResult]) -> dict[str, str]:
    """Return what each won, by key: its search, or the least worst loss among the models with the same tests."""
    titles: dict[str, list[str]] = {}
    for first, *_ in by_worst_loss(results):
        for key in {str(test.entry.model) for test in first.result.repeats}:
            titles[key] = ["best model"]
    for search in searches:
        if search.winner and not search.all_equal:
            titles.setdefault(search.winner.entry.key, []).append("best trial")
    return {key: ", ".join(dict.fromkeys(won)) for key, won in titles.items()}
