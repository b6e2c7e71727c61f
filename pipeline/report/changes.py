"""What a finding changed, in plain words."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from pipeline.common.phrases import SEARCHED, joined, key_words, phrase, phrases
from pipeline.common.text import counted, differing_keys, digest, is_within
from pipeline.results.description import Choice
from pipeline.results.effects import AxisChange, Effect, StageChange, Treatment
from pipeline.results.findings import Answer, Finding
from pipeline.results.names import Namesakes
from pipeline.results.rivals import Rivalry
from pipeline.results.summary import Result

_AXIS_OPENINGS = {"grid": "", "training": "training on ", "testing": "testing with "}


def change_names(answer: Answer) -> dict[Finding, str]:
    """Return the words for each finding. They differ from all others of its method and test condition."""
    namesakes: dict[object, Namesakes] = {}
    names = {}
    for finding in answer.findings:
        in_its_place = namesakes.setdefault((finding.method, digest(finding.test)), Namesakes())
        names[finding] = in_its_place.distinct(describe(finding, answer.evaluated), finding)
    return names


def describe(finding: Finding | Effect, evaluated: Collection[str]) -> str:
    """Return words such as `width 1 instead of width 0.25`. A gain is always that of what comes first."""
    change = finding.change
    if isinstance(change, Rivalry):
        ours, theirs = (side.model.words + own_test(side, change) for side in (change.ours, change.theirs))
        return f"{change.kind}: {ours} instead of {theirs}"
    words = _stage(change) if isinstance(change, StageChange) else _axis(change)
    return f"{words}, for models {models_with(finding.given, evaluated)}" if finding.given else words


def own_test(side: Result, rivalry: Rivalry) -> str:
    """Return in brackets how one side's test differs from the other's, if it does."""
    keys = differing_keys([rivalry.ours.test, rivalry.theirs.test])
    return f" ({phrases({key: side.test.get(key) for key in keys})})" if keys else ""


def models_with(given: Mapping[Choice, Any], evaluated: Collection[str]) -> str:
    """Return `with width 1, trained on 10 dB`."""
    openings: dict[str, list[str]] = {"with": [], "trained on": [], "from": []}
    for choice, value in given.items():
        opening = "from" if choice.stage else "trained on" if is_within(choice.key, evaluated) else "with"
        openings[opening].append(phrase(choice.key, value))
    return ", ".join(f"{opening} {joined(words)}" for opening, words in openings.items() if words)


def axis_words(choice: Choice, evaluated: Collection[str]) -> str:
    """Return the name of an axis, such as `width` or `the training's SNR`."""
    name = "SNR" if choice.key == "system.snr_db" else key_words(choice.key)
    return f"the trained {name}" if choice.stage or is_within(choice.key, evaluated) else name


def _axis(change: AxisChange) -> str:
    values = f"{phrase(change.key, change.value)} instead of {phrase(change.key, change.reference)}"
    searched = f", each with its searched {joined(map(key_words, change.searched))}" if change.searched else ""
    return f"{_AXIS_OPENINGS[change.where]}{values}{searched}"


def _stage(change: StageChange) -> str:
    treatment = change.treatment
    conditions = joined(_conditions(change))
    anew = f", where {joined(treatment.new_parts)} must start anew" if treatment.new_parts else ""
    if change.against == "control":
        return f"{conditions}, both with {_training(treatment)}{anew} (stage {treatment.stage})"
    if change.against == "sibling":
        assert change.other is not None
        shared = joined(phrase(key, new) for key, (_, new) in treatment.conditions.items())
        ours, theirs = (f"stage {side.stage} ({_training(side)})" for side in (treatment, change.other))
        return f"with {shared}: {ours} instead of {theirs}" if shared else f"{ours} instead of {theirs}"
    changed = f"{conditions}, with {_training(treatment)}" if conditions else _training(treatment)
    return f"{changed}{anew} (stage {treatment.stage})"


def _conditions(change: StageChange) -> Iterator[str]:
    for key, (old, new) in change.treatment.conditions.items():
        opening = _AXIS_OPENINGS["training"] if key in change.trained_only else ""
        replaced = "" if new == SEARCHED else f" instead of {phrase(key, old)}"
        yield f"{opening}{phrase(key, new)}{replaced}"


def _training(treatment: Treatment) -> str:
    if treatment.from_scratch:
        words = [f"{counted(treatment.epochs, 'epoch')} from scratch"]
    else:
        words = [counted(treatment.epochs, "more epoch") if treatment.epochs else "no more training"]
    words += [phrase(key, value) for key, value in treatment.recipe.items()]
    if treatment.frozen:
        words.append(f"frozen {joined(treatment.frozen)}")
    return ", ".join(words)
