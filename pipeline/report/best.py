"""`best.yaml`: the study with each search replaced by its winner."""

import io
from collections.abc import Iterable, Mapping
from typing import Any

from ruamel.yaml import YAML

from pipeline.common.text import digest, show_settings
from pipeline.results.searches import SearchResult, TrialResult
from pipeline.storage.manifest import MODEL_AXIS, PRETRAIN, VARIANT_AXIS
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredStudy
from pipeline.study.lineage import is_condition
from pipeline.study.plugin_imports import copy_plugins
from pipeline.study.setup import TEST_SIZES, Setup
from pipeline.study.space import chooses_kind

MAX_NAME = 100


def to_yaml(data: Mapping[str, Any]) -> str:
    """Return a study file, with its keys in the order given."""
    text = io.StringIO()
    yaml = YAML(typ="safe", pure=True)
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.representer.ignore_aliases = lambda data: True
    yaml.dump(dict(data), text)
    return text.getvalue()


def best_study_files(study: StoredStudy, searches: list[SearchResult], records: Iterable[Record]) -> dict[str, bytes]:
    """Return `best.yaml`, if a search has a winner, and a copy of the plug-in files that it names.

    It is the study of the cell with the highest objective, with a profile for each cell if there are several.
    """
    cells: dict[str, list[TrialResult]] = {}
    for search in searches:
        if winner := search.winner:
            cells.setdefault(digest([winner.entry.variant, _grid_of(winner)]), []).append(winner)
    if not cells:
        return {}
    ranked = sorted(cells.values(), key=lambda winners: (bool(winners[0].record.leak), -(winners[0].objective or 0)))
    given = study.variant(ranked[0][0].entry.variant).as_written()
    given = {key: value for key, value in given.items() if key not in ("search", "grid", "profiles", "focus")}
    suffix = "-best"
    document = given | {"name": study.name[: MAX_NAME - len(suffix)] + suffix} | _cell_sections(study, ranked[0])
    notes = ["The study with the winner of its search. Repeat 0 trains the winning trial again."]
    if len(ranked) > 1:
        document["profiles"] = {f"cell-{rank}": _cell_sections(study, cell) for rank, cell in enumerate(ranked, 1)}
        notes.append("The cells, by their objective. Without --profile it is the first.")
        notes += [f"  cell-{rank}: {show_settings(cell[0].entry.cell)!r}" for rank, cell in enumerate(ranked, 1)]
    code = copy_plugins(document, {name: text for record in records for name, text in record.sources.items()})
    files = {"best.yaml": "".join(f"# {note}\n" for note in notes) + to_yaml(document)} | code
    return {name: text.encode() for name, text in files.items()}


def _grid_of(winner: TrialResult) -> dict[str, list[Any]]:
    return {key: [value] for key, value in winner.entry.cell.items() if key not in (MODEL_AXIS, VARIANT_AXIS)}


def _cell_sections(study: StoredStudy, winners: list[TrialResult]) -> dict[str, Any]:
    """Return the sections that one cell and the winners of its searches change."""
    first = winners[0]
    written = study.variant(first.entry.variant).as_written()
    of_variant = {key: written[key] for key in Setup.model_fields if first.entry.variant}
    sections: dict[str, Any] = of_variant | {"grid": _grid_of(first)}
    if first.entry.stage == PRETRAIN:
        sections = _trained_sections(written, first) | {"evaluate": _tests_as_ranked(study.evaluate, first)}
    sections["stages"] = [
        _settled_stage(stage, [winner for winner in winners if winner.entry.stage == stage["name"]])
        for stage in written.get("stages", [])
    ]
    return sections


def _trained_sections(written: dict[str, Any], winner: TrialResult) -> dict[str, Any]:
    """Return the winner's setup, with the study's test sizes, and without what the recipe supplies."""
    sections = winner.record.job.setting.as_written()
    changes = winner.entry.cell | winner.entry.tuned
    sizes = written["data"] | changes.get("data", {})
    sections["data"] |= {key: changes.get(f"data.{key}", sizes[key]) for key in sorted(TEST_SIZES)}
    given = {*written["training"], *changes.get("training", {})}
    sections["training"] = {
        key: value for key, value in sections["training"].items() if key in given or f"training.{key}" in changes
    }
    return sections


def _tests_as_ranked(evaluate: dict[str, list[Any]], winner: TrialResult) -> dict[str, list[Any]]:
    """Tests follow the training's condition, so where the search chose that, they have to name the cell's."""
    condition = winner.with_objective.job.as_written()["ranking"]["conditions"][0]
    pinned = {}
    for key in filter(is_condition, winner.entry.tuned):
        section, field, *_ = *key.split("."), ""
        if section in evaluate:
            continue
        if chooses_kind(key) or field not in condition[section]:
            pinned[section] = [condition[section]]
        else:
            pinned[f"{section}.{field}"] = [condition[section][field]]
    return pinned | evaluate


def _settled_stage(stage: dict[str, Any], winners: list[TrialResult]) -> dict[str, Any]:
    """A stage keeps its search if it has several models, or if the choice would change its tests."""
    if len(winners) != 1 or any(map(is_condition, winners[0].entry.tuned)):
        return stage
    return stage | {"search": None, "set": stage["set"] | winners[0].entry.tuned}
