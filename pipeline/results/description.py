"""What each model and baseline of a study is. It is worked out once, when a folder is read.

Effects, controls, rivals and groups all derive from these descriptions.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from hbf.settings.plugins import name_in
from hbf.settings.training import AUTO
from pipeline.common.phrases import SEARCHED, phrase
from pipeline.common.text import counted, differing_keys, digest, flatten, grouped, is_within, overlaps
from pipeline.results.names import Name, Names, Namesakes, place_of
from pipeline.results.settings import full_settings
from pipeline.storage.manifest import MODEL_AXIS, PRETRAIN, STUDY_AXIS, VARIANT_AXIS, Entry, Values
from pipeline.storage.records import Measured, Record
from pipeline.storage.stored import StoredStage, StoredStudy
from pipeline.study.schema import LEARNING_RATE, SCRATCH

NETWORK_KEYS = ("network", "network.name", "network.label")
METHOD_KEYS = (VARIANT_AXIS, MODEL_AXIS, *NETWORK_KEYS, STUDY_AXIS)
"""Among the values of a grid, these say which method a model belongs to. They are no axes of that method."""
LOST = ("diverged", "failed")


@dataclass(frozen=True)
class Method:
    """What a user sets against others: a variant, a network of the grid, a saved model or a baseline."""

    key: str
    name: str = field(compare=False)
    learned: bool = field(compare=False)
    answers_to: frozenset[str] = field(compare=False, default=frozenset())
    """A study's `focus` may call it by any of these."""


class Choice(NamedTuple):
    """A key of a grid. One whose value a later stage replaced also has the stage that chose it."""

    key: str
    stage: str | None = None


class Budget(NamedTuple):
    """The effort behind a model, with that behind the models that it descends from."""

    trials: int
    """Its searches finished this many trials. Without a search it is 0."""
    samples: int
    """The epochs that it was allowed, times the training samples of each."""


@dataclass(eq=False)
class Description:
    """A model with all its seeds, or a baseline. Plug-ins and sites have their short names in its values."""

    method: Method
    name: Name
    stage: str | None = None
    """A baseline has no stage, and the fields below keep their defaults."""
    choices: dict[Choice, Any] = field(default_factory=dict)
    """These values of the grids tell it from the other models of its method and stage."""
    settings: Values = field(default_factory=dict)
    """Every setting of its training by dotted key, with the defaults."""
    trained: Values = field(default_factory=dict)
    """Its values of all the keys that the study varies, which the results have as `train.KEY`."""
    searched: tuple[str, ...] = ()
    """Searches chose the values of these keys, in its own stage or before."""
    unused: tuple[str, ...] = ()
    """These varied keys have no effect on it."""
    step: StoredStage | None = None
    """What its stage asks for. A first training has none."""
    parent: "Description | None" = None
    """It starts from the weights of this model."""
    starts: tuple["Description", ...] = ()
    """Its stage changes these models: the parent or, from scratch, the first model of each cell that it serves."""
    luck: str = ""
    """A digest of the first training that leads to it. Models with the same one share the luck of each seed."""
    new_parts: tuple[str, ...] = ()
    frozen: tuple[str, ...] = ()
    is_saved: bool = False
    """Whether it is one of the study's `models`, which a rerun does not train."""
    budget: Budget | None = None
    """A saved model and what descends from it have none."""
    learning_rate: float | None = None
    """The number that it trained with, where `settings` may have `auto`. None if its stage trains nothing."""
    tried_rates: dict[float, Measured | None] = field(default_factory=dict)
    """What a short training reached on validation data with each rate that `auto` tried. None if it was lost."""
    lost: frozenset[int] = frozenset()
    """The training of these repeats diverged or failed, here or in a stage before."""
    leak: str | None = None
    """How it used more than its link, in any of its tests."""
    later_stages: tuple[StoredStage, ...] = ()
    """The study asks for these stages to follow it."""
    words: str = ""
    """Its name for a sentence, which leaves out what the models of its method have in common."""
    warnings: tuple[str, ...] = ()
    """What a reader must know wherever it is shown."""

    @property
    def label(self) -> Name:
        """Its name with its warnings."""
        return self.name.marked(*self.warnings)

    @property
    def learned(self) -> bool:
        """Whether it is a model, and no baseline."""
        return self.method.learned

    @property
    def has_one_rate(self) -> bool:
        """Whether it was trained with a learning rate that neither `auto`, a search nor a grid chose among others."""
        is_varied = overlaps(LEARNING_RATE, [*self.searched, *(choice.key for choice in self.choices)])
        if self.learning_rate is None:
            return self.parent is not None and self.parent.has_one_rate
        return not is_varied and self.settings[LEARNING_RATE] != AUTO

    def choices_besides(self, keys: Collection[str]) -> dict[Choice, Any]:
        """Return its values of the grids, without its own values of `keys`."""
        return {choice: value for choice, value in self.choices.items() if choice.stage or choice.key not in keys}

    @cached_property
    def axes(self) -> Values:
        """Its own values of the grids' keys."""
        return {choice.key: value for choice, value in self.choices.items() if choice.stage is None}


def describe(
    study: StoredStudy, entries: list[Entry], records: Mapping[str, Record], names: Names
) -> dict[str, Description]:
    """Return each model and baseline of which a job has ended, by `place_of` its entries, in the study's order."""
    described = _Describer(study, entries, records, names).all()
    networks = {model.method for model in described.values() if model.learned}
    is_joined = any(STUDY_AXIS in entry.cell for entry in entries)
    _put_into_words(list(described.values()), study.evaluate, names_methods=len(networks) > 1 or is_joined)
    return described


class _Describer:
    """Describes parents before their stages, so that each can refer to those before it."""

    def __init__(self, study: StoredStudy, entries: list[Entry], records: Mapping[str, Record], names: Names) -> None:
        self._members = {variant: study.variant(variant) for variant in (None, *study.variants)}
        ended = [entry for entry in entries if entry.key in records]
        self._entries = [entry for entry in ended if entry.aside != "learning rate"]
        self._tries = grouped((entry for entry in ended if entry.aside == "learning rate"), place_of)
        self._records = records
        self._names = names
        self._namesakes = Namesakes()
        self._trials = grouped(filter(_is_trial, self._entries), lambda entry: _in_cell(entry.stage, entry))
        self._described: dict[str, list[Description]] = {}
        """By the digest of a stage and a cell, and by that with the key of each of its trainings."""

    def all(self) -> dict[str, Description]:
        entries = [entry for entry in self._entries if entry.trial is None]
        settled = {_in_cell(entry.stage, entry) for entry in entries}
        # A search without a winner leaves a model without results.
        entries += [first for cell, (first, *_) in self._trials.items() if cell not in settled]
        variants = list(self._members)
        entries.sort(key=lambda entry: (entry.stage is None, variants.index(entry.variant), self._depth(entry)))
        described = {}
        for place, own in grouped(entries, place_of).items():
            described[place] = self._baseline(own[0]) if own[0].stage is None else self._model(own)
        return described

    def _stages(self, entry: Entry) -> list[StoredStage]:
        return self._members[entry.variant].stages

    def _depth(self, entry: Entry) -> int:
        return next((number for number, stage in enumerate(self._stages(entry), 1) if stage.name == entry.stage), 0)

    def _baseline(self, entry: Entry) -> Description:
        name = self._names.of(entry)
        key = digest(["baseline", entry.method, entry.axes])
        text = _with_details([entry.method, *(phrase(*item) for item in entry.axes.items())]) + name.ending
        return Description(Method(key, self._namesakes.distinct(text, key), learned=False), name)

    def _model(self, entries: list[Entry]) -> Description:
        """Describe a model from the entries of its trainings and its tests."""
        entry = min(entries, key=lambda entry: ((entry.model or entry.key) not in self._records, entry.repeat))
        training = self._records.get(entry.model or entry.key) or self._records[entry.key]
        settings = self._names.values(full_settings(training.job))
        learning_rate = settings.get(LEARNING_RATE) if settings.get("training.epochs") else None
        if entry.tunes_rate:
            settings[LEARNING_RATE] = AUTO
        step = next((stage for stage in self._stages(entry) if stage.name == entry.stage), None)
        starts = self._starts(entries, step, training)
        parent = starts[0] if starts and training.job.parent else None
        lost = self._lost(entries, parent)
        leaks = (self._records[item.key].leak for item in entries if item.kind == "score")
        leak = next(filter(None, leaks), None)

        warnings = ["bound"] if leak else []
        if lost:
            repeats = {item.repeat for item in entries} | lost
            warnings.append(f"{len(lost)} of {counted(len(repeats), 'seed')} lost")
        model = Description(
            method=self._method(entry, settings, starts),
            name=self._names.of(entry),
            stage=entry.stage,
            choices=self._choices(entry),
            settings=settings,
            trained=self._names.values(entry.train),
            searched=tuple(entry.tuned),
            unused=tuple(entry.unused),
            step=step,
            parent=parent,
            starts=starts,
            luck=parent.luck if parent else digest([training.job.seed, settings, training.job.parent]),
            new_parts=tuple(entry.new_parts),
            frozen=training.job.freeze,
            is_saved=entry.saved,
            budget=self._budget(entry, settings, parent),
            learning_rate=learning_rate,
            tried_rates=self._tried_rates(entry),
            lost=lost,
            leak=leak,
            later_stages=tuple(self._later_stages(entry)),
            warnings=tuple(warnings),
        )
        found_by = {_in_cell(entry.stage, item) for item in entries}
        found_by |= {_in_cell(entry.stage, item) + (item.model or item.key) for item in entries}
        for key in found_by:
            self._described.setdefault(key, []).append(model)
        return model

    def _tried_rates(self, entry: Entry) -> dict[float, Measured | None]:
        tries = (self._records[item.key] for item in self._tries.get(place_of(entry), []))
        reached = {record.job.setup.training.learning_rate: record.reached for record in tries if record.job.setup}
        return dict(sorted(reached.items()))

    def _starts(self, entries: list[Entry], step: StoredStage | None, training: Record) -> tuple[Description, ...]:
        if step is None:
            return ()
        source = step.source if any(stage.name == step.source for stage in self._stages(entries[0])) else PRETRAIN
        keys = dict.fromkeys(_in_cell(source, entry) + (training.job.parent or "") for entry in entries)
        return tuple(self._described[key][0] for key in keys if key in self._described)

    def _later_stages(self, entry: Entry) -> Iterator[StoredStage]:
        sources = (PRETRAIN, SCRATCH, entry.cell.get(MODEL_AXIS)) if entry.stage == PRETRAIN else (entry.stage,)
        return (stage for stage in self._stages(entry) if stage.source in sources)

    def _choices(self, entry: Entry) -> dict[Choice, Any]:
        axes = _without_nested(entry.axes, entry.tuned)
        own = {key: value for key, value in axes.items() if key not in METHOD_KEYS or key not in entry.cell}
        choices = {Choice(key): value for key, value in self._names.values(own).items()}
        for stage, values in entry.origin.items():
            choices |= {Choice(key, stage): value for key, value in self._names.values(values).items()}
        return choices

    def _method(self, entry: Entry, settings: Values, starts: tuple[Description, ...]) -> Method:
        """A stage belongs to the method of its cell, unless it takes another network."""
        for start in starts:
            if is_same_network(start.settings, settings):
                return start.method
        cell = self._names.values(_without_nested(entry.cell, {}))
        chosen = {key: cell[key] for key in METHOD_KEYS if key in cell}
        if starts:
            chosen = {key: value for key, value in chosen.items() if key not in NETWORK_KEYS}
            chosen["network.name"] = settings["network.name"]

        words = [chosen[key] for key in (VARIANT_AXIS, MODEL_AXIS) if key in chosen]
        network = flatten({"network": chosen.get("network", {})})
        network |= {key: chosen[key] for key in NETWORK_KEYS[1:] if key in chosen}
        if "network.label" in network:
            words.append(network["network.label"])
        elif network:
            words.append(network.pop("network.name", settings["network.name"]))
            words += [phrase(key, value) for key, value in network.items()]
        elif not words:
            is_searched = any(key in entry.tuned for key in NETWORK_KEYS)
            own_name = entry.method if entry.labelled else settings["network.name"]
            words.append(phrase("network", SEARCHED) if is_searched else own_name)
        if STUDY_AXIS in chosen:
            words.append(phrase(STUDY_AXIS, chosen[STUDY_AXIS]))
        key = digest(chosen)
        answers_to = frozenset({*words, entry.method, name_in(settings["network.name"])})
        return Method(key, self._namesakes.distinct(_with_details(words), key), learned=True, answers_to=answers_to)

    def _lost(self, entries: list[Entry], parent: Description | None) -> frozenset[int]:
        """A parent's lost seed counts if this model would have had that repeat too."""
        trainings = [entry for entry in entries if entry.kind == "train" and entry.trial is None]
        lost = {entry.repeat or 0 for entry in trainings if self._records[entry.key].status in LOST}
        if parent:
            last = max(entry.repeat or 0 for entry in entries)
            granted = next((count for count in self._members[None].seed_counts if count > last), last + 1)
            lost.update(repeat for repeat in parent.lost if repeat < granted)
        return frozenset(lost)

    def _budget(self, entry: Entry, settings: Values, parent: Description | None) -> Budget | None:
        """A model from scratch takes over what its cell's search chose, and so its trials."""
        earlier = parent.budget if parent else Budget(0, 0)
        if entry.saved or earlier is None or "training.epochs" not in settings:
            return None
        stages = {entry.stage} if parent else {entry.stage, PRETRAIN}
        trials = [trial for stage in stages for trial in self._trials.get(_in_cell(stage, entry), [])]
        finished = sum(self._records[trial.key].status not in LOST for trial in trials)
        return Budget(earlier.trials + finished, earlier.samples + settings["training.epochs"] * settings["data.train"])


def is_same_network(first: Values, second: Values) -> bool:
    """Return whether two models' settings choose one built-in network, or one plug-in."""
    return first.get("network.name") == second.get("network.name")


def _is_trial(entry: Entry) -> bool:
    return entry.kind == "train" and entry.trial is not None


def _in_cell(stage: str | None, entry: Entry) -> str:
    return digest([stage, entry.cell])


def _with_details(words: list[str]) -> str:
    first, *details = words
    return f"{first} ({', '.join(details)})" if details else first


def _without_nested(axes: Values, tuned: Values) -> Values:
    """Take out of each whole section the keys that are axes of their own, or that a search chose.

    If `network` and `network.width` are both axes, the value of the first holds the width too. Two widths would then
    differ in both axes, and never make a pair.
    """
    separated = dict(axes)
    for key, value in axes.items():
        if isinstance(value, dict):
            inner_keys = (other.removeprefix(f"{key}.") for other in (*axes, *tuned) if other.startswith(f"{key}."))
            nested = {inner.partition(".")[0] for inner in inner_keys}
            separated[key] = {name: item for name, item in value.items() if name not in nested}
    return separated


def _put_into_words(models: list[Description], evaluated: Collection[str], *, names_methods: bool) -> None:
    """Give each its `words`. A lone network is named only where nothing else would open the name."""
    namesakes = Namesakes()
    for method, own in grouped(models, lambda model: model.method).items():
        varied = differing_keys(model.axes for model in own)
        has_several_networks = "network.name" in differing_keys(model.settings for model in own)
        for model in own:
            settings = {key: value for key, value in model.axes.items() if key in varied}
            if has_several_networks:
                settings = {"network.name": model.settings["network.name"]} | settings
            is_named = names_methods or not model.learned or all(is_within(key, evaluated) for key in settings)
            name = model.name._replace(method=method.name if is_named else "", settings=settings, marks=model.warnings)
            model.words = namesakes.distinct(name.in_words(evaluated), model)
