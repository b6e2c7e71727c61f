"""What training added to each model, and how its rate is shared among the users."""

from collections.abc import Sequence

from pipeline.common.text import show_settings
from pipeline.report.elements import Section, Table
from pipeline.results.caveats import starvation_flag
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result
from pipeline.storage.records import Measured, Record


def gain_section(results: list[Result]) -> Section:
    """Return each model's validation rate before and after its training."""
    rows = {}
    for result in results:
        trainings = [test.training for test in result.counted if test.training and test.training.added]
        if len(trainings) == len(result.counted):
            rows[result.model] = (result.model, *_before_and_after(trainings))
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
                    result.model,
                    show_settings(result.test),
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
        tables=[Table("users", ["method", "test", "weakest user", "5th percentile", "fairness", "flag"], rows)],
    )
