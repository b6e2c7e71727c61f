"""How the trainings went, and what they added."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pipeline.common.text import digest, grouped, show
from pipeline.report.axes import Axis
from pipeline.report.notation import result_label
from pipeline.report.plots import Plot, with_unit
from pipeline.report.sections import Section
from pipeline.report.series import Panel, Point, series_plot
from pipeline.report.tables import Table
from pipeline.report.view import View
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result, by_model
from pipeline.storage.records import Measured, Record
from pipeline.study.lineage import is_condition
from pipeline.study.schema import LEARNING_RATE


def training_section(view: View) -> Section:
    """Return the validation curves, and each model's validation rate before and after its training."""
    rows = []
    for model in _trained(view):
        trainings = [test.training for test in model.counted if test.training and test.training.added]
        if len(trainings) == len(model.counted):
            rates = _before_and_after(trainings, model.looks)
            rows.append((result_label(model, view.evaluated), *rates, show(model.model.learning_rate or "")))
    return Section(
        "Training",
        f"The {view.metric.name} on validation data of the training condition. A stage starts from the weights of the "
        "one before. The best epoch is chosen on the same samples, which favours a very small gain.",
        training_plots(view),
        [Table("gain", "What training added", ["model", "untrained", "trained", "added", "learning rate"], rows)],
        is_detail=True,
    )


def _trained(view: View) -> list[Result]:
    """Return one result of each model that the study trained."""
    return [tests[0] for tests in by_model(view.results).values() if tests[0].seeds]


def _before_and_after(trainings: Sequence[Record], looks: int) -> list[Estimate]:
    before = [record.untrained for record in trainings if record.untrained]
    after = [Measured(mean=record.best.validation, ci95=record.best.validation_ci95) for record in trainings]
    added = [record.added for record in trainings if record.added]
    return [Estimate.of_repeats(repeats, looks) for repeats in (before, after, added)]


def _trained_at(model: Result) -> dict[str, Any]:
    return {key: value for key, value in model.model.trained.items() if is_condition(key)}


def training_plots(view: View) -> list[Plot]:
    """Return the validation curves over the epochs, and over the learning rates that `auto` tried."""
    models = _trained(view)
    curves = [model for model in models if model.training and len(model.training.history) > 1]
    tuned = [model for model in models if model.model.tried_rates]
    of_epochs = "The first seed of each model. Bands are 95% intervals over the validation samples."
    of_rates = (
        "The short trainings from which each model's learning rate was chosen, on one seed. Bars are 95% intervals "
        "over the validation samples, which all share, so their differences are more precise. A rate that diverged "
        "has no point."
    )
    return [
        *_curves(view, "convergence", of_epochs, curves, Axis("Epoch"), _history),
        *_curves(view, "learning rate", of_rates, tuned, Axis.of(LEARNING_RATE), _tries),
    ]


def _curves(
    view: View, name: str, text: str, models: list[Result], axis: Axis, points: Callable[[Result, Panel], list[Point]]
) -> Iterator[Plot]:
    """Yield a figure if there are models, with a panel for each training condition and its validation channels."""
    shown = [model for model in models if not model.is_fine_tuned] or models
    alike = grouped(shown, lambda model: digest(_trained_at(model))).values()
    if panels := [Panel(_trained_at(members[0]), axis, members) for members in alike]:
        yield series_plot(
            view,
            name,
            text,
            panels,
            points,
            along={key for panel in panels for key in panel.condition},
            y_title=with_unit(view.metric, "Validation"),
            trainings=_trained(view),
            is_dense=points is _history,
        )


def _tries(model: Result, _: Panel) -> list[Point]:
    tried = model.model.tried_rates.items()
    return [Point(rate, reached.mean, reached.ci95) for rate, reached in tried if reached]


def _history(model: Result, _: Panel) -> list[Point]:
    assert model.training is not None
    return [Point(epoch.epoch, epoch.validation, epoch.validation_ci95) for epoch in model.training.history]
