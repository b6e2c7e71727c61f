"""What training added to each model, and how its rate is shared among the users."""

from collections.abc import Sequence

import numpy as np

from pipeline.common.text import show_settings
from pipeline.report.elements import Plot, Section, Table, new_axes, with_legend
from pipeline.report.notation import result_label, settings_label
from pipeline.report.styles import styles_of
from pipeline.results.caveats import starvation_flag
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result
from pipeline.storage.records import Measured, Record

MAX_DISTRIBUTIONS = 4
MAX_SERIES = 10
QUANTILES = 201


def gain_section(results: list[Result]) -> Section:
    """Return each model's validation rate before and after its training."""
    rows = {}
    for result in results:
        trainings = [test.training for test in result.counted if test.training and test.training.added]
        if len(trainings) == len(result.counted) and not result.entry.saved:
            rows[result.model] = (result_label(result), *_before_and_after(trainings))
    return Section(
        "What training added",
        "Validation rates in the training condition. A stage starts from the weights of the one before. "
        "The best epoch is chosen on the same samples, which favours a very small gain.",
        tables=[Table("gain", ["model", "untrained", "trained", "added"], list(rows.values()))],
    )


def _before_and_after(trainings: Sequence[Record]) -> tuple[Estimate, Estimate, Estimate]:
    before = [record.untrained for record in trainings if record.untrained]
    after = [Measured(mean=record.best.validation, ci95=record.best.validation_ci95) for record in trainings]
    added = [record.added for record in trainings if record.added]
    return Estimate.of_repeats(before), Estimate.of_repeats(after), Estimate.of_repeats(added)


def users_section(results: list[Result]) -> Section:
    """Return the rates of the users who fare worst."""
    rows = []
    for result in results:
        shares = [record.users for record in result.records if record.users]
        if len(shares) == len(result.records):
            rows.append(
                (
                    result_label(result),
                    settings_label(result.test),
                    Estimate.of_repeats([share.weakest for share in shares]),
                    Estimate.of_repeats([share.p5 for share in shares]),
                    Estimate.of_repeats([share.fairness for share in shares]),
                    starvation_flag(result),
                )
            )
    return Section(
        "Users",
        "The least of the users' mean rates, the 5th percentile of a user's rate, and Jain's index, which is 1 for "
        "equal rates and 1 / K if one user gets all.",
        _distributions(results),
        [Table("users", ["method", "test", "weakest user", "5th percentile", "fairness", "flag"], rows)],
    )


def _distributions(results: list[Result]) -> list[Plot]:
    """Return the distribution of a user's rate in a few test conditions, spread from the first to the last."""
    styles = styles_of(results)
    by_condition: dict[str, list[Result]] = {}
    for result in results:
        if all(record.users for record in result.records):
            by_condition.setdefault(result.condition, []).append(result)
    panels = list(by_condition.values())
    shares = np.linspace(0, 1, QUANTILES)
    plots: list[Plot] = []
    for index in np.linspace(0, len(panels) - 1, min(len(panels), MAX_DISTRIBUTIONS)).round():
        members = panels[int(index)]
        axes = new_axes("Rate of a user (bit/s/Hz)", "Cumulative distribution")
        axes.set_ylim(0, 1)
        handles: dict[str, object] = {}
        for offset, result in enumerate(members[:MAX_SERIES]):
            rates = np.quantile(result.user_rates(), shares)
            marked = (4 + 4 * offset, QUANTILES // 5)  # staggered, as curves often coincide
            (handles[result_label(result)],) = axes.plot(rates, shares, markevery=marked, **styles[result.model])
        caption = f"Over the users, samples and repeats. {show_settings(members[0].test)}"
        if len(members) > MAX_SERIES:
            caption += f" The first {MAX_SERIES} of {len(members)} series."
        plots.append(Plot(f"user rates {len(plots) + 1}", caption.strip(), with_legend(axes, handles)))
    return plots
