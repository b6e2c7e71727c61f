"""How each method's rate is shared among the users."""

import numpy as np

from pipeline.report.axes import Axis
from pipeline.report.notation import result_label, settings_label
from pipeline.report.plots import Plot
from pipeline.report.sections import Section
from pipeline.report.selection import evenly
from pipeline.report.series import Panel, Point, series_plot
from pipeline.report.tables import PAGE_LINES, Block, Table, by_condition
from pipeline.report.view import View
from pipeline.results.caveats import starvation_flag
from pipeline.results.statistics import Estimate, Samples, measure
from pipeline.results.summary import Result, rivals_by_condition
from pipeline.storage.rates import Rates
from pipeline.storage.records import Measured

MAX_PANELS = 4
SHARES = np.linspace(0, 1, 101)
_MEASURES = {"weakest user": "weakest", "5th percentile": "p5", "fairness": "fairness", "least rate": "least"}
"""By column, the field of `UserRates`."""
_SHOWN = ("least rate", "5th percentile", "fairness")


def users_section(view: View) -> Section:
    """Return the rates of the users who fare worst."""
    measured = _measured(view)
    estimates = {result: {title: _estimate(result, field) for title, field in _MEASURES.items()} for result in measured}
    rows = [
        (result_label(result), settings_label(result.test), *estimates[result].values(), starvation_flag(result))
        for result in measured
    ]
    blocks: list[Block] = []
    note = ""
    for title in _SHOWN:
        cells = [(result, estimates[result][title]) for result in _without_stages(measured)]
        longer = blocks + by_condition(cells, view.evaluated, title.capitalize())
        if blocks and sum(block.lines for block in longer) > PAGE_LINES:
            note = "The CSV file also has the measures that do not fit on a page."
            break
        blocks = longer
    return Section(
        "Users",
        "The mean of each sample's least rate, the 5th percentile of a user's rate, and Jain's index, which is 1 for "
        "equal rates and 1 / K if one user gets all. The CSV file has the fine-tuned models too, and as the weakest "
        "user the least of the users' means.",
        user_plots(view),
        [Table("users", "The users who fare worst", ["method", "test", *_MEASURES, "flag"], rows, blocks, note)],
        is_detail=True,
    )


def _measured(view: View) -> list[Result]:
    return [result for result in view.results if all(record.users for record in result.records)]


def _without_stages(results: list[Result]) -> list[Result]:
    """Return the models that were not fine-tuned, and the baselines in their test conditions."""
    conditions = {result.condition for result in results if result.learned and not result.is_fine_tuned}
    return [result for result in results if result.condition in conditions and not result.is_fine_tuned] or results


def _estimate(result: Result, field: str) -> Estimate:
    """A record from before format 4 lacks the least rate, which its stored rates then give."""
    measured = [getattr(test.record.users, field) or _least_rate(result.stored_rates(test)) for test in result.counted]
    return Estimate.of_repeats(measured, result.looks)


def _least_rate(stored: Rates) -> Measured:
    assert stored.user_rates is not None
    return measure(Samples(stored.user_rates.min(1), stored.site_users))


def user_plots(view: View) -> list[Plot]:
    """Return the distribution of a user's rate in a few test conditions, spread from the first to the last."""
    by_test = list(rivals_by_condition(_without_stages(_measured(view))).values())
    if not by_test:
        return []
    axis = Axis("Rate of a user (bit/s/Hz)")
    panels = [Panel(results[0].test, axis, results) for results in evenly(by_test, MAX_PANELS)]
    along = {key for panel in panels for key in panel.condition if key not in view.evaluated}
    text = "The distribution of a user's rate over the users, the samples and the seeds."
    y_title = "Cumulative distribution"
    return [series_plot(view, "user rates", text, panels, _quantiles, along=along, y_title=y_title, is_dense=True)]


def _quantiles(result: Result, _: Panel) -> list[Point]:
    return list(map(Point, np.quantile(result.user_rates(), SHARES).tolist(), SHARES.round(2).tolist()))
