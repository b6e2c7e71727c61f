"""The models that need more seeds before an answer is as precise as its study asks.

Without a margin, the rule looks only at the widths of intervals. With one, it also leaves alone what is settled.
"""

from collections.abc import Iterator

from pipeline.results.findings import Answer, Finding
from pipeline.results.summary import Result

WORTH_MORE_SEEDS = 0.5
"""Once the seeds' part of an interval is under this share of the target, the rest is nearly all the test samples'."""
NEGLIGIBLE = 0.02
"""A model adds nothing to an interval if its variance is under this share of the mean over the interval's models."""


def imprecise_findings(answer: Answer, ci95: float) -> list[Finding]:
    """Return the findings with a model of one seed, and those still open whose half-width is over `ci95` bit/s/Hz.

    With a margin, a gain, a loss and `level` are all settled. No number of seeds makes up for one that was lost.
    """
    imprecise = []
    for finding in answer.findings:
        comparison = finding.comparison
        is_settled = answer.study.margin is not None and comparison.verdict != "undecided"
        is_open = not is_settled and "diverged seeds" not in finding.caveats
        if comparison.verdict == "one seed" or (is_open and comparison.difference.ci95 > ci95):
            imprecise.append(finding)
    return imprecise


def seeds_would_help(finding: Finding, ci95: float) -> bool:
    """Return whether more seeds, and not more test samples, are what an imprecise finding lacks."""
    comparison = finding.comparison
    return comparison.verdict == "one seed" or comparison.over_seeds > WORTH_MORE_SEEDS * ci95


def in_need_of_seeds(answer: Answer, ci95: float) -> list[Result]:
    """Return the results whose luck keeps a finding from the precision `ci95`.

    Nearly all the models of such a finding count, and not just the one that spreads most. Otherwise those that look
    steady by chance would never be put to the test, and the interval would be too narrow.
    """
    needy: list[Result] = []
    for finding in imprecise_findings(answer, ci95):
        if seeds_would_help(finding, ci95):
            needy += _uncertain_models(finding.comparison.contrast.variances)
    return list(dict.fromkeys(needy))


def _uncertain_models(variances: dict[Result, float]) -> Iterator[Result]:
    """Yield the models that have one seed, or whose variance is not negligible.

    Relatives are compared on the seeds that they share, so of them only those with the fewest need more.
    """
    negligible = NEGLIGIBLE * sum(variances.values()) / len(variances)
    for result, variance in variances.items():
        fewest_seeds = min(len(other.seeds) for other in variances if other.model.luck == result.model.luck)
        if len(result.seeds) == fewest_seeds and (fewest_seeds == 1 or variance >= negligible):
            yield result
