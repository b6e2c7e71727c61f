"""Short names for the models of one study."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from pipeline.common.phrases import joined, phrase, phrases
from pipeline.results.generalization import differing_keys
from pipeline.results.summary import Result
from pipeline.storage.manifest import PRETRAIN


class Names:
    """Short names for the methods and the test conditions of one study. They leave out what all have in common."""

    def __init__(self, results: Iterable[Result], evaluated: Collection[str]) -> None:
        results = list(results)
        self._evaluated = evaluated
        self._has_one_network = len({result.entry.method for result in results if result.learned}) == 1
        self._varied_in_tests = differing_keys(result.test for result in results)
        self._varied_in_training = differing_keys(_axes(result) for result in results if result.learned)

    def method(self, result: Result) -> str:
        """Return a baseline's name, or a model's, such as `width 1, trained on 1 to 8 paths`."""
        entry = result.entry
        axes = {key: value for key, value in _axes(result).items() if key in self._varied_in_training}
        if not result.learned:
            return ", ".join(filter(None, [entry.method, phrases(entry.axes)]))
        trained_on = [phrase(key, value) for key, value in axes.items() if key in self._evaluated]
        words = [phrase(key, value) for key, value in axes.items() if key not in self._evaluated]
        if not (self._has_one_network and words):
            words.insert(0, entry.method)
        if entry.stage != PRETRAIN:
            words.append(f"stage {entry.stage}")
        if trained_on:
            words.append(f"trained on {joined(trained_on)}")
        words += [f"from {phrases(values)}" for values in entry.origin.values()]
        return " ".join([", ".join(words), *result.marks])

    def condition(self, test: Mapping[str, Any]) -> str:
        """Return a test condition, or nothing if the study has only one."""
        return phrases({key: value for key, value in test.items() if key in self._varied_in_tests})


def _axes(result: Result) -> dict[str, Any]:
    """Return the settings in a model's label."""
    entry = result.entry.model_copy(update={"origin": {}})
    return next((part for part in entry.label_parts() if isinstance(part, dict)), {})
