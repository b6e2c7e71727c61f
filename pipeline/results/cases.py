"""How a model's training stands to its test, in the manner of the generalization cases of 3GPP's TR 38.843."""

from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

from pipeline.common.text import digest, flatten, grouped, is_within
from pipeline.results.description import Description
from pipeline.results.generalization import DESIGN_SECTIONS, trained_for_condition, varied_conditions
from pipeline.results.settings import defaults_of
from pipeline.results.summary import Result, best_of
from pipeline.storage.manifest import Values

Kind = Literal["trained there", "trained elsewhere", "trained on a mix", "fine-tuned"]


class Case(NamedTuple):
    """Where a result's model learned, and the result that it is measured by."""

    kind: Kind | None
    """It is unknown for a saved model. One that was `fine-tuned` there was first trained elsewhere or on a mix."""
    reference: Result | None
    """The same design, trained for this test condition from its start, if the study has that."""


def cases_of(models: list[Result]) -> dict[Result, Case]:
    """Return the case of each result. Only the keys count that differ between trainings or between tests."""
    keys = varied_conditions(models)
    kinds = {result: _kind(result, keys) for result in models}
    of_same_stage = trained_for_condition(models)
    firsts = grouped((item for item in models if kinds[item] == "trained there" and not item.is_fine_tuned), _origin)
    cases = {}
    for result, kind in kinds.items():
        reference = result if kind == "trained there" else of_same_stage.get(result)
        if reference is None or kinds[reference] != "trained there":
            reference = best_of(firsts[_origin(result)]) if _origin(result) in firsts else None
        cases[result] = Case(kind, reference)
    return cases


def _kind(result: Result, keys: Collection[str]) -> Kind | None:
    line = [result.model]
    while line[-1].parent:
        line.append(line[-1].parent)
    trainings = [model for model in line if model.is_saved or model.settings.get("training.epochs")]
    if not trainings or trainings[0].is_saved:
        return None
    tested = {key: value for key, value in result.settings.items() if key in keys}

    def is_there(model: Description) -> bool:
        return not model.is_saved and all(model.settings.get(key) == value for key, value in tested.items())

    if is_there(trainings[0]):
        return "trained there" if all(map(is_there, trainings)) else "fine-tuned"
    return "trained on a mix" if _includes(trainings[0].settings, tested, result.settings) else "trained elsewhere"


def _includes(trained: Values, tested: Values, whole_test: Values) -> bool:
    """Return whether a training draws the `tested` values, or a part of its mixture does the whole tested channel."""
    if trained["channel.model"] == "mixture" and whole_test["channel.model"] != "mixture":
        parts = (flatten({"channel": defaults_of("channel", part["model"]) | part}) for part in trained["channel.of"])
        channel = {key: value for key, value in whole_test.items() if is_within(key, ["channel"])}
        channel.pop("channel.label", None)
        return any(_includes(trained | part, tested | channel, whole_test) for part in parts)
    return all(_draws(trained.get(key), value) for key, value in tested.items())


def _draws(mix: Any, value: Any) -> bool:
    """Return whether a setting, which may be a mix, can take a value or all that another mix takes."""
    if mix == value or not isinstance(mix, Mapping):
        return bool(mix == value)
    if isinstance(value, Mapping):
        ends = [value["min"], value["max"]] if "min" in mix and "min" in value else value.get("values", [])
        return bool(ends) and all(_draws(mix, item) for item in ends)
    if "min" in mix:
        return isinstance(value, int | float) and mix["min"] <= value <= mix["max"]
    return value in mix.get("values", ())


def _origin(result: Result) -> object:
    """Identify a test condition, with a model's method, its network and the recipe of its cell."""
    first = result.model
    while first.starts:
        first = first.starts[0]
    axes = {key: value for key, value in first.axes.items() if is_within(key, DESIGN_SECTIONS)}
    axes |= {key: value for key, value in result.model.axes.items() if is_within(key, ["network"])}
    return result.condition, result.model.method, digest(axes)
