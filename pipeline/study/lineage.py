"""The models that a study asks for, as a tree from each cell through its stages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pipeline.common.text import differing_keys, digest
from pipeline.storage.manifest import MODEL_AXIS, PRETRAIN, VARIANT_AXIS
from pipeline.study.saved import SavedModel, model_names, read_saved
from pipeline.study.schema import SCRATCH, Search, Stage, Study, count, cross
from pipeline.study.setup import FAMILIES, Changes, Condition, Setup


@dataclass(frozen=True, eq=False)
class Branch:
    """One cell of the grid, followed through zero or more stages. It works out its settings only once."""

    study: Study
    cell: Changes
    steps: tuple[tuple[Stage, Changes], ...] = ()
    saved: SavedModel | None = None
    """The model that stands for the cell's pre-training."""
    variant: str | None = None
    """The name of its variant, of which `study` has the changes."""

    @classmethod
    def roots(cls, study: Study) -> list["Branch"]:
        """Return the cells of the grid, for each variant and each saved model if there are any."""
        members = study.members().items()
        cells = [cls(member, cell, variant=name) for name, member in members for cell in cross(member.grid)]
        return [replace(cell, saved=saved) for saved in saved_models(study) for cell in cells] or cells

    @classmethod
    def all_of(cls, study: Study) -> list["Branch"]:
        """Return the roots and all that follow from them, parents first."""
        return [branch for root in cls.roots(study) for branch in root.walk()]

    @property
    def source(self) -> Changes:
        """The names of its variant and of its saved model, as values of axes, as far as it has them."""
        names = {VARIANT_AXIS: self.variant, MODEL_AXIS: self.saved and self.saved.name}
        return {axis: name for axis, name in names.items() if name}

    @property
    def first_changes(self) -> Changes:
        """Those of its saved model and its cell. The keys of `system` that the study gives replace the model's."""
        if self.saved is None:
            return self.cell
        system = self.saved.system | self.study.system.model_dump(mode="json", exclude_unset=True)
        return {"system": system, "network": self.saved.network_section(self.study.network)} | self.cell

    @property
    def stage(self) -> Stage | None:
        """The last stage; None for pre-training."""
        return self.steps[-1][0] if self.steps else None

    @property
    def stage_name(self) -> str:
        """The name of the last stage."""
        return self.stage.name if self.stage else PRETRAIN

    @cached_property
    def root(self) -> "Branch":
        """The branch of its pre-training."""
        return replace(self, steps=()) if self.steps else self

    @property
    def search(self) -> Search | None:
        """The search of the last stage."""
        return self.stage.search if self.stage else self.study.search

    @property
    def axes(self) -> list[str]:
        """The keys of the grids that led here."""
        return list(dict.fromkeys([*self.cell, *(key for stage, _ in self.steps for key in stage.grid)]))

    @property
    def choices(self) -> dict[str, Changes]:
        """By stage, the value that it took from each grid. Branches with the same are the same model."""
        later = {stage.name: {key: changes[key] for key in stage.grid} for stage, changes in self.steps}
        cell = {key: value for key, value in self.cell.items() if not self._forgets(key)}
        return {PRETRAIN: self.source | cell} | later

    @cached_property
    def place(self) -> str:
        """A digest of its choices, which all of its repeats share."""
        return digest(self.choices)

    def _forgets(self, key: str) -> bool:
        """Return whether a stage from scratch replaced a key of the cell, and no search's choice remains of it."""
        if not self.steps or self.study.search:
            return False
        stage, changes = self.steps[0]
        replaced = key in changes or key.partition(".")[0] in changes
        return stage.source == SCRATCH and replaced

    @cached_property
    def parent(self) -> "Branch | None":
        """The branch whose weights it starts from."""
        if self.stage is None or self.stage.source == SCRATCH:
            return None
        return replace(self, steps=self.steps[:-1])

    @cached_property
    def children(self) -> list["Branch"]:
        """The branches one stage further."""
        other_models = set(model_names(self.study.models)) - {self.source.get(MODEL_AXIS)}
        stages = [stage for stage in self.study.children(self.stage_name) if stage.source not in other_models]
        return [replace(self, steps=(*self.steps, (stage, cell))) for stage in stages for cell in stage.cells]

    def walk(self) -> Iterator["Branch"]:
        """Yield this branch and all that follow from it, parents first."""
        yield self
        for child in self.children:
            yield from child.walk()

    def setup(self, tuned: Changes | None = None) -> Setup:
        """Return the settings to train with. Stages inherit what a search `tuned`, unless they set it."""
        return self._setup_with(tuned) if tuned else self._untuned

    @cached_property
    def _untuned(self) -> Setup:
        return self._setup_with({})

    def _setup_with(self, tuned: Changes) -> Setup:
        setup = self.study.changed(self.first_changes | tuned)
        for _, changes in self.steps:
            setup = setup.changed(changes)
        return setup

    @cached_property
    def tests(self) -> list[Setup]:
        """The settings of each test condition, which never depend on what a search chose."""
        setup = self.setup()
        return [setup.changed(changes) for changes in cross(self.study.evaluate)]

    def unused_keys(self, tuned: Changes) -> dict[str, str]:
        """Return the keys that have no effect on this model or on those it starts from, with the reasons."""
        unused = self.setup(tuned).keys_without_effect()
        if self.parent:
            earlier = self.parent.unused_keys(tuned)
            varied_here = self.steps[-1][0].grid.keys() - self.parent.axes
            return {key: reason for key, reason in unused.items() if key in earlier or key in varied_here}
        return unused


def saved_models(study: Study) -> list[SavedModel]:
    """Return the study's `models`."""
    return list(map(read_saved, study.models, model_names(study.models)))


def models_per_cell(study: Study, stage: str = PRETRAIN) -> int:
    """Return the length of `walk` without building it."""
    return 1 + sum(count(child.grid) * models_per_cell(study, child.name) for child in study.children(stage))


def is_condition(key: str) -> bool:
    """Return whether a dotted key describes the system, the channel or the impairments."""
    return key.partition(".")[0] in Condition.model_fields


def varied_keys(study: Study) -> tuple[list[str], list[str]]:
    """Return the keys that differ between trainings, and those that differ between tests.

    Both have the study's own impairments too, so that results say what was on.
    """
    roots = Branch.roots(study)
    members = study.members().values()
    stages = [stage for member in members for stage in member.stages]
    fixed = [key for member in members for key in member.grid]
    fixed += [key for stage in stages for key in (*stage.grid, *stage.set)]
    fixed += _varied_between([root.setup() for root in roots if root.saved], ["system"])
    fixed += _varied_between(list(members), list(Setup.model_fields))
    trained = [*fixed, *(key for member in members for search in member.searches.values() for key in search.space)]
    tested = [*study.evaluate, *filter(is_condition, fixed)]
    impaired = [key for member in members for key in member.impairments.model_dump(exclude_defaults=True)]
    for keys in (trained, tested):
        if "impairments" not in keys:
            keys += [f"impairments.{key}" for key in impaired]
    return list(dict.fromkeys(trained)), list(dict.fromkeys(tested))


def _varied_between(setups: Sequence[Setup], sections: list[str]) -> list[str]:
    """Return the dotted keys in which the setups differ. Where they choose other models, it is the whole section."""
    found = []
    for section in sections if setups else ():
        keys = [f"{section}.{key}" for key in getattr(setups[0], section).key_names()]
        differing = differing_keys({key: setup.value(key) for key in keys} for setup in setups)
        has_other_kinds = section in FAMILIES and f"{section}.{FAMILIES[section].base.tag}" in differing
        found += [section] if has_other_kinds else differing
    return found
