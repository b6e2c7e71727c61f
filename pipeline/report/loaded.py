"""`hbf.load_study`: a study's folder as a notebook sees it."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import pandas
from matplotlib.figure import Figure

from hbf.errors import ArgumentError, InputError
from hbf.networks.base import Network
from hbf.networks.model_file import load_model
from pipeline.common.text import listed, show
from pipeline.report.answer_picture import answer_plots
from pipeline.report.beams import beam_plots
from pipeline.report.changes import change_names
from pipeline.report.cost import cost_plots
from pipeline.report.generalization import generalization_plots
from pipeline.report.plots import Plot, file_name
from pipeline.report.questions import rate_plots
from pipeline.report.search import search_plots
from pipeline.report.subject import Subject
from pipeline.report.summary import answer_section
from pipeline.report.training import training_plots
from pipeline.report.users import user_plots
from pipeline.report.view import View
from pipeline.results.contrasts import difference
from pipeline.results.description import Method
from pipeline.results.effects import AxisChange
from pipeline.results.findings import Finding
from pipeline.results.generalization import standings
from pipeline.results.rivals import against_others
from pipeline.results.summary import Result, by_model, contenders
from pipeline.results.table import as_cell, results_table
from pipeline.storage.folder import Folder, interpreting, model_name
from pipeline.storage.store import Store

Where = Mapping[str, Any] | None

_PLOTS = (
    rate_plots,
    answer_plots,
    generalization_plots,
    training_plots,
    user_plots,
    cost_plots,
    search_plots,
    beam_plots,
)
"""They are tried in turn for a name, so the one that runs a model comes last."""
_MOST_NAMES = 20


class LoadedStudy:
    """The records of a folder as they were when it was opened.

    A method is named as in `.methods`, or one model of it as in the results' column `name`. `where` keeps the results
    with these values in the results' columns `stage`, `train.KEY` and `test.KEY`, or with any value of a list. Results
    that lack a column stay, as baselines do under `train.KEY`.
    """

    def __init__(self, folder: str) -> None:
        self._folder = Folder(Store.at(folder))
        with interpreting(self._folder):
            self._subject = Subject.of(*self._folder.contents(), self._folder.store)
        self._whole = View.of(self._subject)

    def __repr__(self) -> str:
        unfinished = f", {self._subject.missing} jobs to go" if self._subject.missing else ""
        return f"<study {self._subject.manifest.study.name}: {', '.join(self.methods)}{unfinished}>"

    @property
    def methods(self) -> list[str]:
        """The names of the methods that have results, the focus first."""
        return [group[0].model.method.name for group in self._whole.groups]

    @property
    def figures(self) -> list[str]:
        """The names of the report's figures."""
        with interpreting(self._folder):
            return [file_name(plot.name) for plot in _plots(self._whole)]

    @cached_property
    def results(self) -> pandas.DataFrame:
        """The rows of `results.parquet`: one for each method, cell, stage, repeat and test condition."""
        with interpreting(self._folder):
            return results_table(self._subject.manifest, self._subject.records).to_pandas()

    @cached_property
    def findings(self) -> pandas.DataFrame:
        """The rows of `tables/answer.csv`, with their settings as columns.

        `key` has a `value` in place of a `reference` in the effect of an axis, and `against` names another method. A
        finding is about the models with the values in `train.KEY`, tested with those in `test.KEY`.
        """
        with interpreting(self._folder):
            table, *_ = answer_section(self._whole).tables
            settings = list(map(_settings_of, change_names(self._subject.answer)))
        return pandas.concat([pandas.DataFrame(table.columns()), pandas.DataFrame(settings)], axis=1)

    def compare(self, a: str, b: str, *, where: Where = None) -> pandas.DataFrame:
        """Return `a` less `b` in each test condition that both have, each with its best model on validation data.

        `ci95` is half of a plain 95% interval over the paired samples and the seeds. Unlike those of `.findings`, it
        allows neither for other comparisons nor for the choice of the models.
        """
        ours, theirs = (contenders(group) or list(group) for group in self._view([a, b], where).groups)
        first = Method("a", a, ours[0].learned)
        sides = {first: ours, Method("b", b, theirs[0].learned): theirs}
        rows = []
        for rivalry in against_others(first, sides, self._whole.evaluated):
            estimate = difference(rivalry.ours, rivalry.theirs)
            row = _prefixed("test", rivalry.test) | {"difference": estimate.mean, "ci95": estimate.ci95}
            row["percent"] = 100 * estimate.mean / rivalry.theirs.mean if rivalry.theirs.mean > 0 else None
            rows.append(row | {"a": str(rivalry.ours.model.label), "b": str(rivalry.theirs.model.label)})
        if not rows:
            raise InputError(f"'{a}' and '{b}' have no test condition in common")
        return pandas.DataFrame(rows)

    def best_model(self, method: str | None = None, *, where: Where = None, trust_plugin: bool = False) -> Network:
        """Return the most robust model, of one method or of all, with its best seed. Validation data choose both.

        Of models that cannot be ranked together, it takes the one with the highest mean. A model of a user's own
        network carries its code, which runs only with `trust_plugin`.
        """
        results = contenders(self._view(None if method is None else [method], where).results)
        if not results:
            raise InputError(f"{method or self._folder.store.uri} has no tested model")
        rankings = standings(results)
        beaten = {case.result.repeats[0].entry.model for ranking in rankings for case in ranking.cases[1:]}
        beaten -= {ranking.cases[0].result.repeats[0].entry.model for ranking in rankings}
        models = [tests for tests in by_model(results).values() if tests[0].repeats[0].entry.model not in beaten]
        best = max(models, key=lambda tests: sum(result.rate_to_choose_by for result in tests) / len(tests))
        trainings = [test.training for test in best[0].repeats if test.training]
        name = model_name(max(trainings, key=lambda training: training.best.validation).key)
        store = self._folder.store
        if store.local:
            return load_model(store.path(name), trust_plugin=trust_plugin)
        with tempfile.TemporaryDirectory() as scratch:
            copy = Path(scratch, Path(name).name)
            copy.write_bytes(store.read(name) or b"")
            return load_model(copy, trust_plugin=trust_plugin)

    def figure(self, name: str, *, methods: Sequence[str] | None = None, where: Where = None) -> Figure:
        """Return a figure of the report, with these `methods` in this order. Its `get_label()` is its caption."""
        view = self._view(methods, where)
        with interpreting(self._folder):
            plot = next((plot for plot in _plots(view) if file_name(plot.name) == file_name(str(name))), None)
            if plot:
                return plot.figure
        if file_name(str(name)) in self.figures:
            raise InputError(f"the figure '{name}' has nothing to show for this choice of methods and settings")
        raise InputError(f"the study has no figure '{name}'. It has: {listed(self.figures, _MOST_NAMES) or 'none'}")

    def _view(self, methods: Sequence[str] | None, where: Where) -> View:
        if methods is None and where is None:
            return self._whole
        if isinstance(methods, str) or not isinstance(where or {}, Mapping):
            raise ArgumentError("methods must be a list of names, and where a mapping of columns to values")
        kept = self._kept(where or {})
        groups = [self._named(name) for name in methods] if methods is not None else self._whole.groups
        sliced = [[result for result in group if result in kept] for group in groups]
        for name, group in zip(methods or (), sliced, strict=False):
            if not group:
                raise InputError(f"'{name}' has no result with {where}")
        if not any(sliced):
            raise InputError("this choice of methods and settings leaves no result")
        return View(self._subject, list(filter(None, sliced)), is_chosen=methods is not None)

    def _named(self, name: str) -> list[Result]:
        results = self._whole.results
        found = (
            [result for result in results if name == result.model.method.name]
            or [result for result in results if name in (str(result.model.name), str(result.model.label))]
            or [result for result in results if name == result.repeats[0].entry.method]
        )
        if not found:
            raise InputError(f"the study has no method {name!r:.80}. It has: {listed(self.methods, _MOST_NAMES)}")
        return found

    def _kept(self, where: Mapping[str, Any]) -> set[Result]:
        columns = {result: _columns(result) for result in self._whole.results}
        kept = set(columns)
        for column, wanted in where.items():
            having = [result for result in columns if column in columns[result]]
            if not having:
                known = listed(chain.from_iterable(columns.values()), _MOST_NAMES)
                raise InputError(f"the results have no column {column!r:.80}. They have: {known}")
            values = {result: _text(columns[result][column]) for result in having}
            is_several = isinstance(wanted, list | tuple) and _text(wanted) not in values.values()
            texts = [_text(value) for value in (wanted if is_several else [wanted])]
            if unknown := [text for text in texts if text not in values.values()]:
                known = listed(values.values(), _MOST_NAMES)
                raise InputError(f"no result has {column} = {unknown[0]:.80}. They have: {known}")
            kept -= {result for result, text in values.items() if text not in texts}
        return kept


def _plots(view: View) -> Iterator[Plot]:
    """A search's trials are no results, so a choice among those leaves no figure of a search."""
    is_whole = view.results == View.of(view.subject).results
    for plots in _PLOTS:
        if is_whole or plots is not search_plots:
            yield from plots(view)


def _columns(result: Result) -> dict[str, Any]:
    stage = {"stage": result.model.stage} if result.learned else {}
    return stage | _prefixed("train", result.model.trained) | _prefixed("test", result.test)


def _text(value: Any) -> str:
    """Return a setting as the results show it. A DataFrame's numbers serve too."""
    try:
        return show(value.tolist() if hasattr(value, "tolist") else value)
    except TypeError:
        return repr(value)


def _prefixed(prefix: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{key}": as_cell(value) for key, value in settings.items()}


def _settings_of(finding: Finding) -> dict[str, Any]:
    change = finding.change
    _, theirs = finding.pairs[0]
    row = dict.fromkeys(("against", "key", "value", "reference"))
    if theirs.model.method != finding.method:
        row["against"] = theirs.model.method.name
    if isinstance(change, AxisChange):
        row |= {"key": change.key, "value": as_cell(change.value), "reference": as_cell(change.reference)}
    given = {choice.key: value for choice, value in finding.given.items() if not choice.stage}
    return row | _prefixed("train", given) | _prefixed("test", finding.test)
