"""Checks of everything that a study would run, made before anything starts."""

import contextlib
from collections.abc import Mapping

from pydantic import ValidationError

from hbf.errors import InputError, suggest
from hbf.settings.baseline import Best, Classical
from hbf.settings.plugins import name_in
from pipeline.common.text import show, show_settings
from pipeline.storage.catalog import Split, read_catalog
from pipeline.storage.manifest import PRETRAIN
from pipeline.storage.store import Store
from pipeline.study.document import Document, Location
from pipeline.study.lineage import Branch, models_per_cell
from pipeline.study.saved import model_names, read_saved
from pipeline.study.schema import Axes, Study, count, cross
from pipeline.study.setup import Changes, Setup, imports_of
from pipeline.study.space import Space, applying, chooses_kind, is_trained

MAX_CELLS = 1000
MAX_JOBS = 100_000

Places = Mapping[str, Location]
"""Where in the study each dotted key of some changes was written."""


def explain(error: ValidationError) -> list[tuple[Location, str]]:
    """Return the location and a plain sentence for each of pydantic's complaints."""
    problems = []
    for problem in error.errors():
        message, given = problem["msg"].removeprefix("Value error, "), problem["input"]
        if problem["type"] == "literal_error" and isinstance(given, str) and " or " in message:
            valid = problem["ctx"]["expected"].split("'")[1::2]
            message = f"'{given}' is unknown. {suggest(given, valid)}"
        elif problem["type"] in ("model_type", "dict_type"):
            message = f"expected a mapping, not {show(given):.60}"
        elif problem["type"] == "missing":
            message = "this value is missing"
        elif problem["type"] not in ("setting", "value_error"):
            message = f"{message[0].lower()}{message[1:]}, not {show(given):.60}"
        # pydantic names the members of a union in the location.
        location = tuple(part for part in problem["loc"] if not any(mark in str(part) for mark in ("[", "constrained")))
        problems.append((location, message))
    return problems


def check_study(study: Study, document: Document) -> None:
    """Raise InputError at the first cell, trial, stage, test or baseline that could not run."""
    _check_keys(study, document)
    _check_models(study, document)
    tests = []
    roots = Branch.roots(study)
    for root in roots:
        places = _places(("grid",), study.grid, root.cell)
        if root.saved:
            places = dict.fromkeys(("system", "network"), ("models", study.models.index(root.saved.path))) | places
        cell = _attempt(document, study, root.first_changes, places, is_trained(root))
        tests += _check_branch(root, cell, document)
    for stage, search in study.searches.items():
        cells = [branch.setup() for root in roots for branch in root.walk() if branch.stage_name == stage]
        _check_space(search.space, space_location(study, stage), cells, document, bool(study.repeats))
    _check_baselines(study, document, tests)


def check_focus(study: Study, document: Document) -> None:
    """Raise InputError unless the focus is a variant, a saved model, or a network by its label or its name."""
    if study.focus is None:
        return
    names = []
    for root in Branch.roots(study):
        network = root.setup().network
        names += [*root.source.values(), network.label or name_in(network.name)]
    if study.focus not in names:
        hint = suggest(study.focus, dict.fromkeys(names))
        raise document.error(("focus",), f"'{study.focus}' is no variant, network or saved model of the study. {hint}")


def _check_models(study: Study, document: Document) -> None:
    for index, (path, name) in enumerate(zip(study.models, model_names(study.models), strict=True)):
        try:
            read_saved(path, name).network_section(study.network)
        except InputError as error:
            raise document.error(("models", index), str(error)) from error


def space_location(study: Study, stage: str) -> Location:
    """Return where the study has the space of a stage's search."""
    names = [item.name for item in study.stages]
    return ("stages", names.index(stage), "search", "space") if stage in names else ("search", "space")


def _check_space(space: Space, at: Location, cells: list[Setup], document: Document, trained: bool) -> None:
    """Raise unless each value of the search suits every cell that has its key, and some cell has."""
    places: Places = {key: (*at, key) for key in space}
    # The keys that choose a network or a channel model first, since the others are tried with each choice.
    for key in sorted(space, key=lambda key: not chooses_kind(key)):
        dimension = space[key]
        for value in dimension.extremes:
            if chooses_kind(key):
                cases = [(cell, [{key: value}]) for cell in cells]
            else:
                cases = [(cell, points) for cell in cells if (points := applying(cell, space, key, value))]
            for cell, points in cases or [(cells[0], [{key: value}])]:
                trial = _first_valid(document, cell, points, places, trained)
                if dimension.step and isinstance(trial.value(key), int) and not dimension.step.is_integer():
                    raise document.error((*places[key], "step"), "this key takes whole numbers")


def _first_valid(document: Document, setup: Setup, points: list[Changes], places: Places, trained: bool) -> Setup:
    for point in points[:-1]:
        with contextlib.suppress(ValidationError):
            return setup.changed(point).with_batches(trained)
    return _attempt(document, setup, points[-1], places, trained)


def check_sizes(variants: list[Study], documents: list[Document], whole: Document) -> None:
    """Raise InputError if the variants of a study have too many jobs, each or together. No cell is built for this."""
    for study, document in zip(variants, documents, strict=True):
        _check_size(study, document)
    if (jobs := sum(map(_most_jobs, variants))) > MAX_JOBS:
        raise whole.error(("variants",), f"together they make {jobs:,} jobs; the limit is {MAX_JOBS:,}")


def _cells(study: Study) -> int:
    return count(study.grid) * max(1, len(study.models))


def _most_jobs(study: Study) -> int:
    tests = count(study.evaluate)
    models = models_per_cell(study)
    trials = sum(search.trials * (1 if stage == PRETRAIN else models) for stage, search in study.searches.items())
    trainings = study.most_seeds * (1 + len(study.checks))
    return _cells(study) * (trials + models * (trainings * (1 + tests) + len(study.baselines) * tests))


def _check_size(study: Study, document: Document) -> None:
    cells = _cells(study)
    if cells > MAX_CELLS:
        raise document.error(("grid",), f"{cells:,} cells are over the limit of {MAX_CELLS:,}")
    tests = count(study.evaluate)
    models = models_per_cell(study)
    if (jobs := _most_jobs(study)) > MAX_JOBS:
        message = f"{cells:,} cells x {models:,} models x {tests:,} tests make {jobs:,} jobs; the limit is {MAX_JOBS:,}"
        raise document.error(("evaluate" if tests > models else "stages" if study.stages else "grid",), message)
    if not (study.repeats or study.baselines or study.models):
        raise document.error(("repeats",), "with 0 repeats and no baselines there is nothing to run")


def _check_keys(study: Study, document: Document) -> None:
    axes: dict[Location, Axes] = {("grid",): study.grid, ("evaluate",): study.evaluate}
    axes |= {("stages", index, "grid"): stage.grid for index, stage in enumerate(study.stages)}
    spaces = {space_location(study, stage): search.space for stage, search in study.searches.items()}
    for at, space in spaces.items():
        axes[at] = {key: dimension.values or [] for key, dimension in space.items()}
    for section, values_by_key in axes.items():
        for key, values in values_by_key.items():
            for index, value in enumerate(values):
                if value in values[:index]:
                    raise document.error((*section, key, index), f"{show(value)} is listed twice")
        labels = [value.get("label") for value in values_by_key.get("network", []) if isinstance(value, dict)]
        for index, label in enumerate(labels):
            if label and label in labels[:index]:
                raise document.error((*section, "network", index), f"two networks are called '{label}'")
    for key in study.evaluate:
        if key.partition(".")[0] in ("data", "network", "training"):
            raise document.error(
                ("evaluate", key), "a test condition can change only 'system', 'channel' and 'impairments' keys"
            )
    for at, space in spaces.items():
        for key in space:
            _check_searched_key(study, (*at, key), key, document)


def _check_searched_key(study: Study, at: Location, key: str, document: Document) -> None:
    if key in study.grid:
        raise document.error(at, "this key is in 'grid' too; report it or tune it")
    changes_problem = key.partition(".")[0] == "system" and key.split(".")[1:2] != ["snr_db"]
    if changes_problem or key in ("data", "data.validation", "data.test", "data.calibration"):
        raise document.error(at, "trials must solve the same problem; move this to 'grid'")


def _check_branch(branch: Branch, setup: Setup, document: Document) -> list[Setup]:
    """Check the tests of a branch and of all after it, and return them."""
    study = branch.study
    tests = [
        _attempt(document, setup, changes, _places(("evaluate",), study.evaluate, changes))
        for changes in cross(study.evaluate)
    ]
    if branch.saved and not branch.stage:
        _check_splits(document, setup, "validation")
    elif study.repeats:
        _check_splits(document, setup, "train", "validation")
    chains = [baseline for baseline in study.baselines if isinstance(baseline, Classical)]
    has_best = any(isinstance(baseline, Best) for baseline in study.baselines)
    for test in tests:
        calibrated = has_best or any(chain.on_channel(test.channel).is_fitted for chain in chains)
        _check_splits(document, test, "test", "validation" if branch.search or calibrated else "test")
    for child in branch.children:
        stage, changes = child.steps[-1]
        at = ("stages", study.stages.index(stage))
        places = {key: (*at, "set", key) for key in stage.set} | _places((*at, "grid"), stage.grid, changes)
        tests += _check_branch(child, _attempt(document, setup, changes, places, is_trained(child)), document)
    return tests


def _check_splits(document: Document, setup: Setup, *splits: Split) -> None:
    for imported in imports_of(setup.channel):
        shards = read_catalog(Store.at(imported.path)).shards
        for split in splits:
            if not shards[split]:
                message = f"{imported.path} has no {split} users; import it again with another --split"
                raise document.error((), message)


def _check_baselines(study: Study, document: Document, tests: list[Setup]) -> None:
    systems = list(dict.fromkeys(test.system for test in tests))
    names: list[str] = []
    for index, baseline in enumerate(study.baselines):
        names.append(baseline.label or baseline.describe())
        if names.count(names[-1]) > 1:
            raise document.error(("baselines", index), f"two baselines are called '{names[-1]}'")
        try:
            for system in [system for system in systems if baseline.applies(system)] or systems:
                baseline.check(system)
        except InputError as error:
            raise document.error(("baselines", index), str(error)) from error


def _places(section: Location, axes: Axes, changes: Changes) -> dict[str, Location]:
    return {key: (*section, key, values.index(changes[key])) for key, values in axes.items()}


def _attempt(document: Document, setup: Setup, changes: Changes, places: Places, trained: bool = False) -> Setup:
    """Return `setup` with `changes`, or raise at the line that is to blame."""
    try:
        return setup.changed(changes).with_batches(trained)
    except ValidationError as error:
        location, message = explain(error)[0]
    failed = ".".join(map(str, location))
    for key in changes:
        if failed.startswith(f"{key}."):
            raise document.error(places[key], f"{failed.removeprefix(f'{key}.')}: {message}")
        if f"{key}.".startswith(f"{failed}."):
            raise document.error(places[key], message)
    raise document.error(location, f"{message} (with {show_settings(changes)})" if changes else message)
